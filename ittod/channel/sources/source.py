"""An address that a channel takes messages from. It reports what it sees to the trust, which gives its verdict."""

from math import inf
from typing import Literal

from ittod.channel.ports import Level, Note
from ittod.channel.sources.heard import Heard
from ittod.channel.trust import SET_ASIDE, Member, Role, Standing, Trust, Verdict

Kind = Literal["line", "request", "soup", "glimpse", "journal"]

# What the log calls it when a source of each kind is set aside.
_EVENTS: dict[Kind, str] = {
    "line": "line_set_aside",
    "request": "request_server_failed",
    "soup": "soup_failed",
    "glimpse": "glimpse_failed",
    "journal": "saved_state_ignored",
}


class Roll:
    """A channel's sources, and the present trust in them."""

    def __init__(self, note: Note) -> None:
        self.trust = Trust(())
        self.sources: list[Source] = []
        self.note = note

    def add(self, source: "Source", role: Role) -> int:
        self.sources.append(source)
        self.trust = Trust((*self.trust.members, Member(role)))
        return len(self.sources) - 1

    def update(self, trust: Trust) -> None:
        if trust != self.trust:
            self.trust = trust
            for source in self.sources:
                source.take_verdict()

    def named(self, numbers: tuple[int, ...]) -> list["Source"]:
        return [self.sources[number] for number in numbers]


class Source:
    def __init__(self, kind: Kind, address: str, roll: Roll, role: Role) -> None:
        self.kind = kind
        self.address = address
        self.number = roll.add(self, role)
        self.verdict = Verdict.UNPROVEN
        self.standing = Standing.UNHEARD
        self.is_used = False
        self.position = 0  # as a live source, how far it has carried the day
        self.heard: Heard | None = None  # as a live source, what it brings that is not known to be the day's
        self.left_at = inf  # when it left the day
        self.may_be_on_next_day = False  # as its last difference showed
        self._roll = roll
        self._finding = "not needed yet"
        self._trouble = ""

    def __str__(self) -> str:
        return f"{'request server' if self.kind == 'request' else self.kind} {self.address}"

    @property
    def trouble(self) -> Verdict | None:
        return self._roll.trust.members[self.number].trouble

    @property
    def reason(self) -> str:
        if self.is_used and self._roll.trust.is_party(self.number):
            return "another source disagrees with it, and nothing shows which is right"
        has_other_stream = self.standing in (Standing.STILL, Standing.OPPOSED) and self.verdict is not Verdict.REJECTED
        return self._trouble if self.trouble and not has_other_stream else self._finding

    def hear(self, reason: str, is_moving: bool = False) -> None:
        trust = self._roll.trust.hear(self.number, is_moving)
        if trust != self._roll.trust:
            self._report(trust, reason)

    def place(self, reason: str = "it is at the day's position, and there is no message to compare") -> None:
        trust = self._roll.trust.place(self.number)
        if trust != self._roll.trust:
            self._report(trust, reason)

    def match(self, reason: str = "it has the same messages as another source") -> None:
        self._report(self._roll.trust.match(self.number), reason)

    def supply(self) -> None:
        self._report(self._roll.trust.supply(self.number), "it brings the day")

    def differ(self, reason: str, *, is_moving: bool = False, may_be_next_day: bool) -> None:
        if self.standing not in (Standing.LEFT, Standing.OVERTAKEN):
            self.may_be_on_next_day = may_be_next_day
        self._report(self._roll.trust.differ(self.number, is_moving, may_be_next_day), reason)

    def stand_still(self, reason: str) -> None:
        self._report(self._roll.trust.stand_still(self.number), reason)

    def fail(self, verdict: Verdict, reason: str) -> None:
        """It is unreachable, rejects the login, or is contradicted for staying behind."""
        self._trouble = reason
        was = self.verdict
        self._roll.update(self._roll.trust.trouble(self.number, verdict))
        if self.verdict is was and self.kind != "line":
            self._log("error" if verdict is Verdict.REJECTED else "debug")

    def recover(self) -> None:
        """Its trouble is over."""
        self._roll.update(self._roll.trust.trouble(self.number, None))

    def begin_day(self) -> None:
        self.position = 0
        self.left_at = inf
        if self.standing is Standing.UNHEARD:
            self._finding = "not compared today"
        elif self.is_used:
            self._finding = "it brings the day"

    def _report(self, trust: Trust, finding: str) -> None:
        self._finding = finding
        self._roll.update(trust)

    def take_verdict(self) -> None:
        trust = self._roll.trust
        was = self.verdict
        self.verdict = trust.verdict(self.number)
        self.standing = trust.members[self.number].standing
        self.is_used = trust.is_used(self.number)
        if self.verdict is not was and self.verdict in SET_ASIDE:
            self._log("error" if self.verdict is Verdict.REJECTED else "warning")

    def _log(self, level: Level) -> None:
        key = {"line": "address", "journal": "journal"}.get(self.kind, "server")
        facts = {key: self.address, "verdict": self.verdict.value, "reason": self.reason}
        self._roll.note(level, _EVENTS[self.kind], **facts)

    def status(self) -> dict[str, str]:
        return {"source": self.kind, "address": self.address, "verdict": self.verdict.value, "reason": self.reason}
