"""Soup servers as the live source.

One server is in use. The first to answer is believed, and any other must show the same messages before it is. While one
is in use the others are visited now and then, to learn whether they could take over, or are further on.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from math import inf
from typing import Any

from ittod.channel.day.day import Day
from ittod.channel.day.offer import Offer
from ittod.channel.limits import Limits
from ittod.channel.live import OTHER_MESSAGES, SAME_MESSAGES, SAME_POSITION, Confirmation, LiveSource
from ittod.channel.proof.checks import Checker
from ittod.channel.proof.evidence import Finding
from ittod.channel.recovery.attempt import Attempt, Option
from ittod.channel.soup.backups import Backups
from ittod.channel.soup.next_day import NextDay
from ittod.channel.soup.visit import Stage, Visit
from ittod.channel.soup.visits import Visits
from ittod.channel.sources.servers import Server
from ittod.channel.sources.source import Verdict
from ittod.entries import Entry, Rewind, Session, Tainted
from ittod.ledger.ledger import Ledger
from ittod.transport.sessions import same_session


class SoupSource(LiveSource):
    rung = "replay"

    def __init__(self, servers: Sequence[Server], ledger: Ledger, limits: Limits, joins_by_snapshot: bool) -> None:
        super().__init__(limits, silence=limits.soup_timeout)
        self._servers = servers
        self._ledger = ledger
        self._limits = limits
        self._backups = Backups(servers, limits)
        self._next_day = NextDay(servers, self.judge, self._backups, limits)
        self._visits = Visits(self.judge, ledger, self._backups, limits, joins_by_snapshot)

    @property
    def _in_use(self) -> Visit | None:
        return self._visits.in_use

    def expect(self, books: Ledger, checker: Checker, soup: Sequence[Server], now: float) -> None:
        self._visits.comparer.saved = books
        day = self.judge.begin((books.session or "").encode("latin-1", "replace"), now)
        for run in books.recent:
            day.fingerprints.record(run.seq, run.body)

    def confirm(self, now: float) -> Confirmation | None:
        visit = (
            self._visits.last_used
        )  # The end of the session may have come with the messages that it was compared on.
        if visit is None:
            return None
        books = self._visits.comparer.books
        self._visits.comparer.saved = None
        if visit.agreed:
            return SAME_MESSAGES
        day = self.judge.today
        offers = self._backups.offers
        differing = [server for server, offer in offers.items() if offer.differs and same_session(offer.name, day.name)]
        if not differing:
            return SAME_POSITION
        # One server has other messages than the books, and that outweighs the position of one that has none of them.
        day.discard(1, books.next_seq)
        for server in differing:
            del offers[server]
        return OTHER_MESSAGES

    def poll(self, now: float) -> Iterator[Entry]:
        yield from self._visits.poll(now)
        self.misconfigured = self._visits.misconfigured
        self.waited = self._visits.waited
        day = self.judge.day
        if day and self._backups.offers:
            yield from self._weigh_offers(day, now)
        else:
            self.dispute = self.later_day = self._next_day.delay = None
        self._start_visits(now)
        self.behind = self._why_behind(now)

    def _why_behind(self, now: float) -> str | None:
        day = self.judge.day
        if day is None or self._in_use is None or not self._in_use.is_caught_up:
            return "catching up with the Soup server"
        # A connection must reach any position that was given before it was made, and any later one within max_delay.
        since = max(self._in_use.started_at, now - self._limits.max_delay)
        if ahead := self._backups.ahead(day, since):
            return f"{ahead[0].server} is further on than {self._in_use.server}"
        return None

    def _weigh_offers(self, day: Day, now: float) -> Iterator[Entry]:
        offers = list(self._backups.offers.values())
        is_carried = self._in_use is not None
        undecided = self._backups.weigh_offers(day, self.judge, is_carried, now)
        if successor := self._next_day.choose(day, now):
            yield from self._change_day(day, successor, now)
            return
        if self._is_snapshot_refuted(day, offers, now):
            yield Tainted("the snapshot is further on than any Soup server")
            yield Rewind()
            day.merger.withdraw(day.merger.backlog.end)
        later = next(filter(self.judge.may_be_later_day, offers), None)
        self.later_day = f"{later.source} shows a later day" if later else None
        self.dispute = None
        if undecided and self._in_use:
            advice = "nothing shows which is right, so check both addresses"
            self.dispute = (
                f"{undecided.source} disagrees with {self._in_use.server}: {undecided.describe(day)}; {advice}"
            )

    def _is_snapshot_refuted(self, day: Day, offers: list[Offer], now: float) -> bool:
        """Whether the day goes on short of a snapshot, and the position that vouched for it has been taken back."""
        ledger = self._ledger
        if self._in_use or ledger.blank or ledger.tail():
            return False
        goes_on = any(offer.content is Finding.SAME and offer.advanced for offer in offers)
        return goes_on and all(each.next_seq < ledger.next_seq for each in self._backups.positions_on(day, now))

    def _change_day(self, old: Day, offer: Offer, now: float) -> Iterator[Entry]:
        self._visits.end_all(now)
        day = self.judge.begin(offer.session, now)
        if run := offer.latest:  # These are known of the new day, so any server that takes it up must have them.
            day.fingerprints.record(run.seq, run.body)
            day.merger.announce(run.seq, run.seq + run.count, 1)
            day.latest = run
        self._backups.begin_day(old, offer)
        self._visits.comparer.saved = None
        if self._ledger.session is not None:  # A later day is replayed from its start, so that no trade is missed.
            self._visits.joins_by_snapshot = False
        self.dispute = self.later_day = None
        assert isinstance(offer.source, Server)
        self._visits.start(offer.source, now)
        yield Session(offer.name)

    def _start_visits(self, now: float) -> None:
        day = self.judge.day
        in_use = self._in_use
        if in_use is None:
            self._dial_next(now)
        elif day and (in_use.is_caught_up or in_use.speed.is_due(self._limits.soup_timeout, now)):
            may_be_slow = not in_use.is_caught_up or in_use.speed.slippage > self._limits.max_delay
            for server in self._backups.due(day, may_be_slow, now):
                self._visits.start(server, now)
                in_use.speed.forget_slippage()

    def _dial_next(self, now: float) -> None:
        """Servers are tried one at a time. But once the day has been heard, one that hangs holds up no other."""
        day = self.judge.day
        patience = self._limits.request_timeout if day and day.packets else inf
        if any(now - visit.started_at < patience for visit in self._visits.running):
            return
        visited = {visit.server for visit in self._visits.running}
        ready = [server for server in self._servers if server.ready(now) and server not in visited]
        if server := min(ready, key=self._backups.preference, default=None):
            self._visits.start(server, now)

    def options(self, from_start: bool, now: float) -> list[Option]:
        """To recover a gap, the connection that replays is the one that then goes on live."""
        in_use = self._in_use
        if in_use is None or in_use.stage is not Stage.STREAMING:
            return []
        options = []
        for server in sorted(self._servers, key=lambda server: server is not in_use.server):
            is_ready = server.has_rested(now) and (server is in_use.server or not server.in_use)
            is_contradicted = server.verdict is Verdict.CONTRADICTED
            start = partial(self._replay, server, from_start)
            options.append(Option("replay", server, is_ready, -inf, is_contradicted, start))
        return options

    def _replay(self, server: Server, from_start: bool, now: float) -> Attempt:
        visit = self._in_use
        assert visit is not None
        if visit.server is server:
            visit.log_in(Stage.OPENING, self.judge.today.name, 1 if from_start else self._ledger.next_seq, now)
        else:
            visit = self._visits.start(server, now)
            visit.takes_over = True
        visit.rewinds = from_start
        return _Reopening(visit)

    def begin_day(self) -> None:
        self._visits.begin_day()

    @property
    def is_opening(self) -> bool:
        return any(not visit.is_caught_up for visit in self._visits.running)

    def is_supplying(self, seq: int) -> bool:
        return self._in_use is None or self._in_use.received_to <= seq

    def lose_position(self) -> None:
        for visit in self._visits.running:
            visit.lose_position()

    def silence(self, now: float) -> str | None:
        if self._in_use is None:
            day = self.judge.day
            is_new_day = day is not None and not day.packets and now - day.began_at < self._limits.line_timeout
            if is_new_day and self._visits.running:
                return None
            return f"not logged in; {self._next_day.delay}" if self._next_day.delay else "not logged in"
        is_silent = now - self._in_use.heard_at >= self._limits.line_timeout
        return f"{self._in_use.server} is silent" if is_silent else None

    def passed(self, seq: int, now: float) -> list[bool]:
        return [self._in_use.received_to >= seq] if self._in_use else []

    def status(self, now: float) -> dict[str, Any]:
        return {"lines": []}


class _Reopening(Attempt):
    """The source does the work. This only shows when it is over."""

    rung = "replay"

    def __init__(self, visit: Visit) -> None:
        self._visit = visit

    def poll(self, now: float) -> Iterator[Entry]:
        self.done = self._visit.stage in (Stage.STREAMING, Stage.OVER)
        return iter(())

    def stop(self, now: float) -> None:
        self._visit.rewinds = False
        self.done = True
