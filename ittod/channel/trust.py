"""Rules 3 to 7 of docs/recovery.md: which sources may be used, and when the channel must stop.

A `Trust` is a value. Each event returns the next one, and every verdict is read from it. It knows nothing of messages
or of time, so a test can search every state that it can reach. A source is known here by its place in `members`.
"""

from dataclasses import dataclass, replace
from enum import Enum, StrEnum, auto
from functools import cached_property
from typing import Any, NamedTuple, Self


class Verdict(StrEnum):
    UNPROVEN = "unproven"  # Nothing has been compared yet.
    PROVEN = "proven"  # It has agreed with another source.
    CONTRADICTED = "contradicted"  # It has another stream or another day, or is stuck behind.
    UNREACHABLE = "unreachable"
    REJECTED = "rejected"  # It refuses the username or password.


SET_ASIDE = (Verdict.CONTRADICTED, Verdict.UNREACHABLE, Verdict.REJECTED)


class Role(Enum):
    LINE = auto()
    LIVE_SERVER = auto()  # a Soup server of a channel that has no lines
    WITNESS = auto()  # any other server
    JOURNAL = auto()


class Standing(Enum):
    """What a source has shown today."""

    UNHEARD = auto()
    UNPROVEN = auto()  # It is heard, and nothing could be compared.
    MOVING = auto()  # The same, and it advances.
    PLACED = auto()  # It is at the day's position, and nothing could be compared.
    PROVEN = auto()  # It has the day's messages.
    LEFT = auto()  # It has carried this channel, and now has another stream, which may be the next day.
    OVERTAKEN = auto()  # The same, but the day has advanced since.
    STILL = auto()  # It stands still on another stream.
    OPPOSED = auto()  # It advances on another stream, or is a witness with other messages.


class Stage(Enum):
    LISTENING = auto()  # There is no day yet.
    ROLL_CALL = auto()  # Some live source has yet to answer.
    ASKING = auto()  # They all have, and the servers are being asked.
    FOLLOWING = auto()


_LIVE = (Role.LINE, Role.LIVE_SERVER)
_UNCOMPARED = (Standing.UNHEARD, Standing.UNPROVEN, Standing.MOVING)
_MATCHED = (Standing.PLACED, Standing.PROVEN)
_GONE = (Standing.LEFT, Standing.OVERTAKEN)


class Member(NamedTuple):
    role: Role
    standing: Standing = Standing.UNHEARD
    trouble: Verdict | None = None  # It does not answer, or lags. That says nothing of which stream it has.
    is_on_roll: bool = False  # It was there at the start, and has yet to show the day's messages.
    has_carried: bool = False  # an earlier day
    has_agreed: bool = False  # with another source, today


@dataclass(frozen=True)
class Trust:
    members: tuple[Member, ...]
    stage: Stage = Stage.LISTENING
    has_waited: bool = False  # The roll call's time is up.
    has_asked: bool = False  # So is the time for the servers to answer.
    is_first_day: bool = True
    is_young: bool = False  # A later day has begun, and a source that lags may not have come to it yet.
    has_messages: bool = False  # A live source has brought a distinctive one.
    has_advanced: bool = False
    is_over: bool = False  # The day has ended, or has stood still for long enough since a source left it.
    is_split: bool = False  # Two sources that had agreed now differ, and either may be the one that changed.

    # Events of one source

    def hear(self, source: int, is_moving: bool = False) -> Self:
        """It has shown a stream that cannot be compared yet. Rule 3: that is no fault."""
        member = self.members[source]
        if member.standing not in (*_UNCOMPARED, Standing.STILL):
            return self
        standing = Standing.MOVING if is_moving or self._has_moved(member) else Standing.UNPROVEN
        return self._change(source, standing=standing, is_on_roll=self._is_on_roll(member))

    def place(self, source: int) -> Self:
        """It is at exactly the day's position. Channels can share a name, so that never outweighs a difference."""
        member = self.members[source]
        is_stranger = member.role in _LIVE and not (self.is_first_day or member.has_carried)
        if member.standing in (Standing.PROVEN, Standing.OPPOSED) or is_stranger:
            return self
        is_on_roll = self._is_on_roll(member)
        return self._agree(source, Standing.PLACED, is_on_roll)

    def match(self, source: int) -> Self:
        """It has a distinctive message of the day."""
        trust = self._agree(source, Standing.PROVEN, is_on_roll=False)
        return replace(trust, is_split=self.is_split and bool(trust._gone) and not trust.is_vouched_for)

    def supply(self, source: int) -> Self:
        """It has brought the day's first distinctive message, by which all that were only placed must now match."""
        members = [
            member._replace(standing=Standing.UNHEARD) if member.standing is Standing.PLACED else member
            for member in self.members
        ]
        members[source] = members[source]._replace(standing=Standing.PROVEN, is_on_roll=False)
        return replace(self, members=tuple(members), has_messages=True)

    def differ(self, source: int, is_moving: bool, may_be_next_day: bool) -> Self:
        """It has another stream. That cannot be the next day if it goes straight on from this one's numbers."""
        member = self.members[source]
        if member.standing in (*_GONE, Standing.OPPOSED):
            return self
        is_moving = is_moving or self._has_moved(member)
        if self._may_leave(member, is_moving, may_be_next_day):
            trust = replace(self._change(source, standing=Standing.LEFT), is_over=False)
            return trust if may_be_next_day else trust._split()
        if not (is_moving or member.role is Role.WITNESS):
            return self.stand_still(source)
        return self._change(source, standing=Standing.OPPOSED, is_on_roll=self._is_on_roll(member))

    def stand_still(self, source: int) -> Self:
        """It is left on another stream. Rule 3: it is named and not used, and is no reason to doubt the others."""
        member = self.members[source]
        if member.standing is Standing.OPPOSED:
            return self
        may_be_late = self.is_young and member.role is not Role.JOURNAL
        standing = Standing.UNPROVEN if may_be_late else Standing.STILL
        return self._change(source, standing=standing, is_on_roll=self._is_on_roll(member), has_agreed=False)

    def lapse(self, source: int) -> Self:
        """The day has gone on for longer than a source may lag, so the stream that this one left for is no next day."""
        if self.members[source].standing is not Standing.OVERTAKEN:
            return self
        return self._change(source, standing=Standing.OPPOSED, has_carried=False)

    def trouble(self, source: int, verdict: Verdict | None) -> Self:
        """It is unreachable, rejects the login or stays too far behind. With None, that is over."""
        return self._change(source, trouble=verdict)

    # Events of the day

    def begin(self, source: int) -> Self:
        """The day is now this source's stream. Ask `may_begin` first."""
        is_first_day = self.stage in (Stage.LISTENING, Stage.ROLL_CALL)
        members = [self._on_new_day(member, is_first_day) for member in self.members]
        members[source] = members[source]._replace(standing=Standing.PLACED, trouble=None, is_on_roll=is_first_day)
        stage = Stage.ROLL_CALL if is_first_day else Stage.FOLLOWING
        trust = type(self)(tuple(members), stage, is_first_day=is_first_day, is_young=not is_first_day)
        return replace(trust, has_advanced=self._has_moved(self.members[source]))

    def advance(self) -> Self:
        """A source in use has brought a new message. Rule 7: one that has left the day is then ignored."""
        members = tuple(
            member._replace(standing=Standing.OVERTAKEN) if member.standing is Standing.LEFT else member
            for member in self.members
        )
        return replace(self, members=members, has_advanced=True, is_over=False)

    def end(self) -> Self:
        return replace(self, is_over=True)

    def stop_waiting(self) -> Self:
        """A line that has not been heard by now is silent, and one that has not advanced stands still."""
        return replace(self, has_waited=True)

    def stop_asking(self) -> Self:
        return replace(self, has_asked=True)

    def grow_old(self) -> Self:
        return replace(self, is_young=False)

    def settle(self) -> Self:
        """Moves on through the start, as far as the answers allow. Call it once all that has come has been reported."""
        if self.stage is Stage.ROLL_CALL and not self.absent:
            return replace(self, stage=Stage.ASKING).settle()
        if self.stage is Stage.ASKING and (self.has_asked or not self.awaits_witness):
            return replace(self, stage=Stage.FOLLOWING)
        return self

    # The rules

    def is_used(self, source: int) -> bool:
        """Rules 2 and 3."""
        return self.members[source].standing in _MATCHED

    @cached_property
    def absent(self) -> tuple[int, ...]:
        """Rule 4: the live sources that the roll call is waiting for."""
        return tuple(source for source, member in enumerate(self.members) if not self._has_answered(member))

    def _objects_at_start(self, member: Member) -> bool:
        """Rule 4. No server settles this, because addresses are copied by the row."""
        return member.role in _LIVE and member.standing is Standing.OPPOSED and member.is_on_roll

    def _objects_as_witness(self, member: Member) -> bool:
        """Rule 5."""
        return member.role is Role.WITNESS and member.standing is Standing.OPPOSED and not self.is_vouched_for

    def _objects_later(self, member: Member) -> bool:
        """Rule 6."""
        disagrees = member.standing is Standing.OPPOSED or (self.is_split and member.standing in _GONE)
        return member.role in _LIVE and disagrees and not self.is_vouched_for

    def _may_leave(self, member: Member, is_moving: bool, may_be_next_day: bool) -> bool:
        """Rule 7: only a source that has carried this channel may be on its next day."""
        if member.standing is Standing.PROVEN:
            return True
        if member.standing is Standing.PLACED:
            return may_be_next_day
        return member.has_carried and member.role in _LIVE and is_moving

    @cached_property
    def leavers(self) -> tuple[int, ...]:
        """Rule 7: the channel is stale while there are any."""
        doubting = _GONE if self.is_over else (Standing.LEFT,)
        return tuple(source for source, member in enumerate(self.members) if member.standing in doubting)

    def may_begin(self, source: int) -> bool:
        """Until the first day has advanced or a server has matched it, the roll call may take another in its place."""
        member = self.members[source]
        if self.stage in (Stage.LISTENING, Stage.ROLL_CALL):
            return member.role in _LIVE and not (self.has_advanced or self.is_vouched_for or self.objectors)
        return member.role in _LIVE and member.standing in _GONE and self.is_over

    # What follows from them

    @cached_property
    def objectors(self) -> tuple[int, ...]:
        """The sources whose disagreement stops the channel."""
        rules = self._objects_at_start, self._objects_as_witness, self._objects_later
        return tuple(source for source, member in enumerate(self.members) if any(rule(member) for rule in rules))

    @cached_property
    def is_disputed(self) -> bool:
        """Whether the channel is stopped, and no server that is still to answer can change that."""
        if any(map(self._objects_at_start, self.members)):
            return True
        return bool(self.objectors) and not self._has_witness(Standing.UNHEARD)

    @cached_property
    def is_vouched_for(self) -> bool:
        """Whether a server has matched the day, or carried the day before and has not differed since."""
        witnesses = [member for member in self.members if member.role is Role.WITNESS]
        if any(member.standing in (Standing.PROVEN, *_GONE) for member in witnesses):
            return True
        if any(member.standing is Standing.PLACED for member in witnesses) and not self.has_messages:
            return True
        if any(member.has_carried and member.standing in _UNCOMPARED for member in witnesses):
            return True
        live_servers = [member for member in self.members if member.role is Role.LIVE_SERVER]
        return sum(member.standing is Standing.PROVEN for member in live_servers) > 1

    @cached_property
    def awaits_witness(self) -> bool:
        """Whether there are messages that no server has matched, and one still could."""
        has_messages = self.has_messages or self.has_advanced
        return has_messages and not self.is_vouched_for and self._has_witness(*_UNCOMPARED)

    @cached_property
    def may_apply(self) -> bool:
        """Whether the day's messages may reach the books."""
        return self.stage in (Stage.ASKING, Stage.FOLLOWING) and not self.objectors

    @cached_property
    def may_be_fresh(self) -> bool:
        return self.stage is Stage.FOLLOWING and not self.objectors and not self.leavers

    def verdict(self, source: int) -> Verdict:
        member = self.members[source]
        if member.trouble is Verdict.REJECTED:
            return Verdict.REJECTED
        if member.standing in (Standing.STILL, Standing.OPPOSED) or self.is_party(source):
            return Verdict.CONTRADICTED
        if member.trouble:
            return member.trouble
        has_partner = member.standing in _MATCHED and any(other.has_agreed for other in self.members)
        is_proven = has_partner or (member.has_agreed and member.standing not in _GONE)
        return Verdict.PROVEN if is_proven else Verdict.UNPROVEN

    def is_party(self, source: int) -> bool:
        """Whether it is a live source on either side of a dispute. The channel takes no side."""
        is_live = self.members[source].role in _LIVE
        return self.is_disputed and is_live and (self.is_used(source) or source in self.objectors)

    # Parts of the above

    def _change(self, source: int, **changes: Any) -> Self:
        member = self.members[source]._replace(**changes)
        if member == self.members[source]:
            return self
        return replace(self, members=(*self.members[:source], member, *self.members[source + 1 :]))

    def _agree(self, source: int, standing: Standing, is_on_roll: bool) -> Self:
        """If it advanced before it could be compared, then the day has been heard to advance."""
        trust = self._change(source, standing=standing, trouble=None, is_on_roll=is_on_roll, has_agreed=True)
        return replace(trust, has_advanced=True) if self._has_moved(self.members[source]) else trust

    def _has_moved(self, member: Member) -> bool:
        """A source that has advanced during the roll call does not stand still because it then falls quiet."""
        return member.standing is Standing.MOVING and self.stage is Stage.ROLL_CALL

    def _is_on_roll(self, member: Member) -> bool:
        return member.is_on_roll or (member.role in _LIVE and self.stage is Stage.ROLL_CALL)

    @property
    def _gone(self) -> list[Member]:
        return [member for member in self.members if member.role in _LIVE and member.standing in _GONE]

    def _split(self) -> Self:
        """What the servers said before the two sources parted does not show which of them has changed."""
        members = tuple(
            Member(member.role, trouble=member.trouble) if member.role is Role.WITNESS else member
            for member in self.members
        )
        return replace(self, members=members, is_split=True)

    def _has_answered(self, member: Member) -> bool:
        if member.role not in _LIVE or member.standing in (*_MATCHED, *_GONE, Standing.OPPOSED):
            return True
        if member.standing is Standing.MOVING:
            return False
        if member.role is Role.LIVE_SERVER:
            return member.trouble is not None or (member.standing is not Standing.UNHEARD and self.has_waited)
        # Of two lines that both stand still, the first to be heard is no likelier to be right.
        is_decided = member.standing is Standing.UNHEARD or self.has_advanced or self.is_vouched_for
        return self.has_waited and is_decided

    def _has_witness(self, *standings: Standing) -> bool:
        witnesses = (member for member in self.members if member.role is Role.WITNESS)
        return any(member.standing in standings and not member.trouble for member in witnesses)

    @staticmethod
    def _on_new_day(member: Member, is_first_day: bool) -> Member:
        if member.role is Role.JOURNAL or (member.standing is Standing.OPPOSED and not is_first_day):
            return member._replace(has_agreed=False)
        if is_first_day and member.standing is Standing.MOVING:
            return member  # The roll call still has to compare it, whichever stream is now followed.
        has_carried = not is_first_day and (member.has_carried or member.standing in (*_MATCHED, *_GONE))
        trouble = member.trouble if member.trouble is Verdict.REJECTED else None
        return Member(member.role, trouble=trouble, is_on_roll=member.is_on_roll, has_carried=has_carried)
