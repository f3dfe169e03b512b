"""What every channel does, whatever its live source."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Any

from ittod.channel.dialer import Dialer
from ittod.channel.ladder import RebuildPace
from ittod.channel.ledger import Ledger
from ittod.channel.limits import Limits
from ittod.channel.ports import Audience, Level, Network, State
from ittod.channel.spin import Spin
from ittod.entries import Entry, Gap, Rewind, Run, Session, SpinEnd
from ittod.feeds.table import Feed
from ittod.transport.runs import cut

RUNGS = ("line", "requests", "replay", "snapshot", "none")
IDLE_TICK = 0.05
BUSY_TICK = 0.002


@dataclass
class Saved:
    """Books from local disk, kept aside until the exchange shows that they are of its present session."""

    ledger: Ledger
    adopted: Callable[[], None]


class Reporter:
    """A named ledger and the state that subscribers are told."""

    def __init__(self, name: str, ledger: Ledger) -> None:
        self.name = name
        self.ledger = ledger
        self.state = State.WAITING
        self.stale = True
        self.reason = "nothing heard yet"
        self.audience: Audience | None = None
        self._told_session: str | None = None

    def report(self, state: State, reason: str) -> bool:
        """Tells the audience, and says whether there was any change."""
        stale = state is not State.LIVE and (state is not State.ENDED or self.ledger.doubt is not None)
        changed = (state, stale, self.ledger.session) != (self.state, self.stale, self._told_session)
        self.state, self.stale, self.reason, self._told_session = state, stale, reason, self.ledger.session
        if changed and self.audience:
            self.audience.changed()
        return changed

    def publish(self) -> None:
        if self.audience:
            self.audience.advanced()

    def record(self) -> dict[str, Any]:
        ledger = self.ledger
        return {
            "type": "channel", "channel": self.name, "state": self.state.value, "stale": self.stale,
            "session": ledger.session, "seq": ledger.next_seq - 1, "feed": ledger.feed.name, "reason": self.reason,
        }  # fmt: skip

    def status(self, now: float) -> dict[str, Any]:
        books = self.ledger.books
        sizes = {"ts": books.ts, "instruments": books.instruments, "sides": books.sides}
        return self.record() | sizes | {"counters": self.ledger.counters()}


class Channel(Reporter, ABC):
    """Each input takes the time, and `deadline` says when to `poll` next."""

    def __init__(
        self,
        name: str,
        feed: Feed,
        limits: Limits,
        network: Network,
        glimpse: Dialer | None = None,
        soup: Dialer | None = None,
        spin_layout: Feed | None = None,
    ) -> None:
        super().__init__(name, Ledger(feed, limits.remembered_trades, trusting=limits.on_fault == "count"))
        self.limits = limits
        self.network = network
        self.soup = soup
        self.spin = Spin(glimpse, self.ledger, spin_layout, limits.soup_timeout) if glimpse else None
        self.dialers = [dialer for dialer in (glimpse, soup) if dialer]
        self.saved: Saved | None = None
        self.rebuilds = RebuildPace(limits)
        self.deadline = -inf
        self.messages = 0
        self.gaps: Counter[str] = Counter(dict.fromkeys(RUNGS, 0))
        self._synced = False  # whether it has been in step since the books were last replaced
        self._stale_seconds = 0.0
        self._judged_at: float | None = None

    @abstractmethod
    def poll(self, now: float) -> None: ...

    @property
    def unread(self) -> bool:
        """Whether a Soup connection has brought more than one poll takes."""
        return any(dialer.client and dialer.client.behind for dialer in self.dialers)

    def close(self, now: float) -> None:
        for dialer in self.dialers:
            dialer.hang_up(now)

    def status(self, now: float) -> dict[str, Any]:
        stale_seconds = self._stale_seconds + (now - self._judged_at if self.stale and self._judged_at else 0)
        services = {
            dialer.service: {
                "logged_in": dialer.logged_in, "logins": dialer.logins, "rejected": dialer.rejected,
                "problem": dialer.problem,
            }
            for dialer in self.dialers
        }  # fmt: skip
        totals = {"messages": self.messages, "stale_seconds": round(stale_seconds, 3), "gaps": dict(self.gaps)}
        return super().status(now) | totals | {"lag": 0, "lines": [], "services": services}

    def _enter(self, state: State, reason: str, now: float) -> None:
        if self.stale and self._judged_at is not None:
            self._stale_seconds += now - self._judged_at
        self._judged_at, was = now, self.state
        self._synced |= state is State.LIVE
        if self.report(state, reason):
            bad = state is State.DEGRADED or (state is State.ENDED and self.stale)
            facts = {"state": state.value, "was": was.value, "cause": reason, "session": self.ledger.session}
            level: Level = "error" if bad else "warning" if was is State.LIVE and self.stale else "info"
            self.network.note(level, "channel_state", **facts, seq=self.ledger.next_seq - 1)

    def _problems(self, reason: str) -> str:
        return "; ".join([reason, *(dialer.problem for dialer in self.dialers if dialer.problem)])

    def apply(self, run: Run) -> None:
        """Applies what is new in a run that starts no later than the next message."""
        first, end = self.ledger.next_seq, run.seq + run.count
        if end > first:
            self.ledger.apply_run(cut(run, first, end))
            self.messages += end - first

    def _replace(self, entry: Entry, why: str, reason: str, now: float) -> None:
        """Applies an entry that brings other books. Subscribers hear that they are stale before they see any."""
        self._settle(now)
        self.ledger.apply(entry)
        self._replaced(why, reason, now)

    def _replaced(self, why: str, reason: str, now: float) -> None:
        self._synced = False
        self.rebuilds.cancel()
        self._enter(State.SYNCING, reason, now)
        if self.audience:
            self.audience.reset(why)

    def _settle(self, now: float) -> None:
        if self.ledger.doubt and not self.stale:
            self._enter(State.DEGRADED, self.ledger.doubt.text, now)
        self.publish()

    def begin_session(self, name: str, now: float) -> None:
        if self.ledger.session is None:
            self.ledger.apply(Session(name))
            return
        if self.spin:
            self.spin.drop(now)
        self.rebuilds = RebuildPace(self.limits)
        self._replace(Session(name), "session", f"session {name} has begun", now)

    def rewind(self, now: float, reason: str = "building the books again from message 1") -> None:
        if self.spin:
            self.spin.drop(now)
        self._replace(Rewind(), "replay", reason, now)

    def install(self, spin: Spin, next_seq: int, now: float) -> None:
        self._replace(SpinEnd(next_seq), "snapshot", f"snapshot loaded; going on from message {next_seq}", now)
        spin.drop(now)
        spin.dialer.succeed()

    def skip(self, next_seq: int, now: float) -> None:
        first = self.ledger.next_seq
        self._settle(now)
        self.ledger.apply(Gap(next_seq))
        self._settle(now)
        self.network.note("error", "gap_abandoned", first=first, last=next_seq - 1)
        if self.audience:
            self.audience.missed(first, next_seq - 1)

    def _adopt(self, saved: Saved, now: float) -> None:
        self.saved = None
        saved.adopted()
        self.ledger.adopt(saved.ledger)
        self._replaced("restored", f"restored from disk up to message {self.ledger.next_seq - 1}", now)

    def _distrust(self, reason: str) -> None:
        self.saved = None
        self.network.note("warning", "saved_state_ignored", reason=reason)
