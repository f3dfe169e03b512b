"""Searches every order of events on `Trust` itself for a way to a wrong fresh book.

Each address has one channel for good, and a day that only goes forward (A1). The search reports to the trust as the
arbiter and the checks do, and any report may be that nothing could be compared. Timers may ring at any moment, except
where assumption A2 holds them back. A position fits only for the same stream (A3).

    python -m tests.simulation.exhaustive
"""

import sys
from collections import deque
from dataclasses import replace
from itertools import product
from typing import NamedTuple

from ittod.channel.trust import Member, Role, Stage, Standing, Trust, Verdict

RIGHT, WRONG = "right", "wrong"
YESTERDAY, TODAY = 0, 1

# What is assumed at the start. The first two are the halves of A2. Under the third, the right line turns up at any
# time and no server is wrong, and the promise holds from when that line has been compared.
ASSUMPTIONS = ("a right live source advances", "a right server answers", "a right live source turns up")


class Stream(NamedTuple):
    channel: str
    day: int


class World(NamedTuple):
    trust: int  # its number in `Search.trusts`
    streams: tuple  # what each address has now
    shown: tuple  # what each has last been seen to have
    followed: Stream | None = None
    is_mixed: bool = False  # The books have had messages of another stream than the one that is followed.
    has_left: bool = False  # A source in use has shown a later day, and this one has not advanced since.
    has_spoken: bool = False  # The source that the assumption is about has done as it says.


class Search:
    def __init__(self, trust_type, roles, last_day, assumption):
        self.trusts = []
        self._numbers = {}
        self._events = {}
        self._roles = roles
        self._last_day = last_day
        self._assumption = assumption
        self._live = [source for source, role in enumerate(roles) if role is not Role.WITNESS]
        self._witnesses = [source for source, role in enumerate(roles) if role is Role.WITNESS]
        self._anchor = (self._witnesses if assumption == ASSUMPTIONS[1] else self._live)[-1]
        self._start = self._number(trust_type(tuple(Member(role) for role in roles)))

    def _number(self, trust):
        trust = _essence(trust)
        if trust not in self._numbers:
            self._numbers[trust] = len(self.trusts)
            self.trusts.append(trust)
        return self._numbers[trust]

    def _report(self, world, *event):
        key = world.trust, event
        if key not in self._events:
            name, *arguments = event
            self._events[key] = self._number(getattr(self.trusts[world.trust], name)(*arguments))
        return world._replace(trust=self._events[key])

    def run(self):
        """The number of states, and the shortest story that ends in a wrong fresh book, if there is one."""
        came_from = dict.fromkeys(self._first_worlds())
        queue = deque(came_from)
        while queue:
            world = queue.popleft()
            if self._is_wrong_and_fresh(world):
                return len(came_from), self._story(world, came_from)
            for step, after in self._steps(world):
                if after not in came_from:
                    came_from[after] = world, step
                    queue.append(after)
        return len(came_from), None

    @staticmethod
    def _story(world, came_from):
        steps = []
        while came_from[world]:
            world, step = came_from[world]
            steps.append(step)
        return [world.streams, *reversed(steps)]

    def _first_worlds(self):
        right = Stream(RIGHT, TODAY)
        for streams in product([right, Stream(RIGHT, YESTERDAY), Stream(WRONG, TODAY)], repeat=len(self._roles)):
            has_wrong_server = any(streams[source] != right for source in self._witnesses)
            if self._roles[0] is Role.LIVE_SERVER and self._assumption != ASSUMPTIONS[0]:
                has_wrong_server = has_wrong_server or sum(stream != right for stream in streams) > 1
            if streams[self._anchor] == right and (self._assumption == ASSUMPTIONS[0] or not has_wrong_server):
                yield World(self._start, streams, streams)

    def _is_wrong_and_fresh(self, world):
        if not self.trusts[world.trust].may_be_fresh:
            return False
        if world.is_mixed or world.has_left:
            return True
        is_wrong = world.followed.channel == WRONG or world.followed.day == YESTERDAY
        return is_wrong and (self._assumption != ASSUMPTIONS[2] or world.has_spoken)

    def _steps(self, world):
        trust = self.trusts[world.trust]
        for source, stream in enumerate(world.streams):
            if stream.day < self._last_day and world.has_spoken and trust.stage is Stage.FOLLOWING:
                streams = _with(world.streams, source, stream._replace(day=stream.day + 1))
                yield (source, "begins its next day"), world._replace(streams=streams)
            if source != self._anchor or world.has_spoken or self._assumption == ASSUMPTIONS[2]:
                yield (source, "fails"), self._report(world, "trouble", source, Verdict.UNREACHABLE)
            if trust.members[source].trouble:
                yield (source, "answers again"), self._report(world, "trouble", source, None)
                continue
            if source in self._live:
                yield from self._live_steps(world, trust, source)
            elif world.followed:
                yield from self._witness_steps(world, trust, source)
        if world.followed:
            yield from self._timers(world, trust)

    def _timers(self, world, trust):
        # Books that need no server have come from lines that advanced, or else are empty.
        if world.has_spoken or trust.has_advanced or self._assumption != ASSUMPTIONS[1]:
            yield "the turn ends", self._report(world, "settle")
        if world.has_spoken or self._assumption != ASSUMPTIONS[0]:
            yield "the roll call's time is up", self._report(world, "stop_waiting")
        if world.has_spoken or self._assumption != ASSUMPTIONS[1]:
            yield "the servers' time is up", self._report(world, "stop_asking")
        yield "the day grows old", self._report(world, "grow_old")
        yield "the day is over", self._report(world, "end")
        for source in range(len(self._roles)):
            yield (source, "lapses"), self._report(world, "lapse", source)
            if source in self._live and world.shown[source] != world.followed and trust.may_begin(source):
                is_heard = trust.members[source].standing is not Standing.UNHEARD
                is_turn = trust.stage is not Stage.ROLL_CALL or (trust.has_waited and trust.absent)
                if is_heard and is_turn and world.shown[source] == world.streams[source]:
                    yield (source, "begins the day"), self._begin(world, source)

    def _begin(self, world, source):
        world = self._report(world, "begin", source)
        return world._replace(followed=world.streams[source], is_mixed=False, has_left=False)

    def _live_steps(self, world, trust, source):
        stream = world.streams[source]
        is_late = world.followed is not None and stream.channel == world.followed.channel and stream < world.followed
        can_advance = stream.day != YESTERDAY and (not is_late or trust.is_young)
        for is_moving, is_comparable in product([False, True][: 1 + can_advance], [False, True]):
            # A source's first packets of a new day have another name, or lower numbers, and so show themselves.
            if not is_comparable and stream != world.shown[source]:
                continue
            # One login is all that a Soup server gets in the roll call, so A2 must hold for that login.
            must_advance = source == self._anchor and not world.has_spoken and self._assumption == ASSUMPTIONS[0]
            if must_advance and not is_moving and self._roles[source] is Role.LIVE_SERVER:
                continue
            after = self._hear_live(world, trust, source, is_moving, is_comparable, is_late)
            has_spoken = source == self._anchor and is_moving and (is_comparable or self._assumption == ASSUMPTIONS[0])
            after = after._replace(shown=_with(world.shown, source, stream), has_spoken=world.has_spoken or has_spoken)
            yield (source, "advances" if is_moving else "stands still", "compared" if is_comparable else ""), after

    def _hear_live(self, world, trust, source, is_moving, is_comparable, is_late):
        stream = world.streams[source]
        is_same = stream == world.followed
        may_take_over = is_moving and trust.stage is Stage.ROLL_CALL and trust.may_begin(source)
        if world.followed is None or (may_take_over and not is_same):
            return self._take(self._begin(world, source), source, is_moving)
        if trust.is_used(source) and (is_same or not is_comparable):
            return self._take(world, source, is_moving)
        if not is_comparable:
            return self._report(world, "hear", source, is_moving)
        if is_same:
            world = self._report(world, "match" if trust.has_messages else "place", source)
            return self._take(world, source, is_moving) if self.trusts[world.trust].is_used(source) else world
        return self._differ(world, trust, source, is_moving, is_late)

    def _take(self, world, source, is_moving):
        """The packet of a source in use."""
        if not is_moving:
            return world
        if not self.trusts[world.trust].has_messages:
            world = self._report(world, "supply", source)
        is_mixed = world.is_mixed or world.streams[source] != world.followed
        return self._report(world, "advance")._replace(is_mixed=is_mixed, has_left=False)

    def _differ(self, world, trust, source, is_moving, is_late):
        if is_late and trust.is_young:
            return self._report(world, "stand_still", source)
        stream = world.streams[source]
        is_later = stream.channel == world.followed.channel and stream.day > world.followed.day
        world = self._report(world, "differ", source, is_moving, is_later or not trust.is_used(source))
        return world._replace(has_left=world.has_left or (is_later and trust.is_used(source)))

    def _witness_steps(self, world, trust, source):
        stream = world.streams[source]
        if trust.stage is Stage.ROLL_CALL and not (trust.has_advanced or trust.has_waited):
            return
        yield (source, "is behind"), self._report(world, "hear", source, False)
        if stream == world.followed:
            after = self._report(world, "match" if trust.has_messages else "place", source)
        else:
            is_late = stream.channel == world.followed.channel and stream < world.followed
            after = self._differ(world, trust, source, False, is_late)
        yield (source, "answers"), after._replace(has_spoken=world.has_spoken or source == self._anchor)


def _essence(trust):
    """Leaves out what only words a verdict, and what no rule reads once the start is over."""
    is_started = trust.stage is Stage.FOLLOWING
    members = tuple(
        member._replace(has_agreed=False, trouble=None if is_started else member.trouble) for member in trust.members
    )
    over = {"has_waited": True, "has_asked": True, "has_advanced": True} if is_started else {}
    return replace(trust, members=members, **over)


def _with(items, index, item):
    return (*items[:index], item, *items[index + 1 :])


def _without(**rules):
    return type("Weakened", (Trust,), rules)


def _also_uses(standing):
    return lambda trust, source: Trust.is_used(trust, source) or trust.members[source].standing is standing


WITHOUT_A_RULE = {
    "2, match before use": _without(is_used=_also_uses(Standing.MOVING)),
    "3, a source that stands still on another stream is not used": _without(is_used=_also_uses(Standing.STILL)),
    "4, the roll call waits for every live source": _without(absent=()),
    "4, a disagreement at the start stops the channel": _without(_objects_at_start=lambda trust, member: False),
    "5, a witness is waited for": _without(awaits_witness=False),
    "5, a witness stops the channel": _without(_objects_as_witness=lambda trust, member: False),
    "6, a newcomer stops a day that no server has matched": _without(_objects_later=lambda trust, member: False),
    "7, only a source that has carried the day begins the next": _without(_may_leave=lambda trust, *facts: True),
    "7, the channel is stale from when a source leaves": _without(leavers=()),
}

LINE, LIVE_SERVER, WITNESS = Role.LINE, Role.LIVE_SERVER, Role.WITNESS
SMALL = [((LINE, WITNESS), TODAY + 1), ((LIVE_SERVER, LIVE_SERVER), TODAY + 1), ((LINE, LINE, WITNESS), TODAY)]
LARGE = [
    ((LINE, LINE, WITNESS), TODAY + 1),
    ((LIVE_SERVER, LIVE_SERVER, WITNESS), TODAY + 1),
    ((LINE, WITNESS, WITNESS), TODAY + 1),
    ((LINE, LINE, LINE), TODAY + 1),
    ((LIVE_SERVER, LIVE_SERVER, LIVE_SERVER), TODAY),
]


def search(trust_type, bounds):
    """The number of states, and the first story that ends in a wrong fresh book."""
    total = 0
    for (roles, last_day), assumption in product(bounds, ASSUMPTIONS):
        if assumption != ASSUMPTIONS[1] or WITNESS in roles:
            states, story = Search(trust_type, roles, last_day, assumption).run()
            total += states
            if story:
                return total, [roles, assumption, *story]
    return total, None


def main():
    states, story = search(Trust, SMALL + LARGE)
    print(f"{states:,} states:", *story or ["no way to a wrong fresh book"], sep="\n  ")
    missed = [rule for rule, weakened in WITHOUT_A_RULE.items() if search(weakened, SMALL)[1] is None]
    print(f"rules whose removal showed nothing: {missed}" if missed else "each rule's removal gives a wrong fresh book")
    return bool(story or missed)


if __name__ == "__main__":
    sys.exit(main())
