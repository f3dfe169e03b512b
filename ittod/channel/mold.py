"""A channel whose live source is Mold."""

from math import inf
from typing import Any

from ittod.channel.base import BUSY_TICK, IDLE_TICK, Channel
from ittod.channel.dialer import Dialer
from ittod.channel.ladder import Aged, Hole, Ladder
from ittod.channel.limits import Limits
from ittod.channel.ports import Network, State
from ittod.channel.spin import Spin
from ittod.entries import Marker, Rewind, Run
from ittod.feeds import CHANNEL_FEEDS
from ittod.feeds.table import Feed
from ittod.transport.arbiter import Arbiter
from ittod.transport.framing import read_mold
from ittod.transport.lines import session_name
from ittod.transport.requester import Requester, request_packet
from ittod.transport.soup import Accepted, Ended, Heartbeat

_SLICE = 1 << 17  # bytes of backlog applied before the event loop gets a turn
_SEED_AFTER = 1.0  # seconds of silence at the start, after which the books are fetched anyway


class MoldChannel(Channel):
    def __init__(
        self,
        name: str,
        feed: Feed,
        limits: Limits,
        network: Network,
        lines: int,
        request_servers: int = 0,
        glimpse: Dialer | None = None,
        soup: Dialer | None = None,
        spin_layout: Feed | None = None,
    ) -> None:
        super().__init__(name, feed, limits, network, glimpse, soup, spin_layout)
        self.arbiter = Arbiter(lines, feed.text, limits.line_timeout, limits.backlog_bytes)
        self.requester = Requester(max(request_servers, 1), feed.text, limits.request_rate, limits.request_retry)
        self._has_requests = request_servers > 0
        self._ladder = Ladder(limits, self._has_requests, soup, glimpse)
        self._ripe = Aged(limits.line_wait)
        self._overdue = Aged(limits.request_timeout)
        self._joining = True  # The day was under way when the channel first heard of it.
        self._seed_at: float | None = None
        self._first_heard_at = inf
        self._requested_at = -inf
        self._rewinding = False  # Soup has been asked for message 1, to build doubted books again.
        self._probed: int | None = None  # The same, with a request for the message that was lost.
        self._rebuilds = 0
        self._replayed_at = -inf
        self._dialect: str | None = None

    def datagrams(self, line: int, datagrams: list[bytes], now: float) -> None:
        arbiter, ledger = self.arbiter, self.ledger
        runs = arbiter.receive(line, datagrams, now)
        for run in runs:
            ledger.apply_run(run)
            self.messages += run.count
        if self.state is State.LIVE and ledger.next_seq >= arbiter.horizon and not ledger.doubt:
            if arbiter.final_seq is None:
                if runs and self.audience:
                    self.audience.advanced()
                return
        elif arbiter.session is None and arbiter.lines[line].malformed:
            self._check_dialect(datagrams[-1])
        self.poll(now)

    def answers(self, datagrams: list[bytes], now: float) -> None:
        for datagram in datagrams:
            for packet in read_mold([datagram], self.ledger.feed.text)[0]:
                if packet.session == self.arbiter.session:
                    if packet.seq == self._probed < packet.end and self.ledger.doubt:
                        self._rewind(now)
                    self.requester.answered(packet.seq, packet.end, now)
                    self.arbiter.fill(packet)
        self.poll(now)

    def poll(self, now: float) -> None:
        arbiter = self.arbiter
        self._follow_session(now)
        if self.spin:
            self._poll_spin(self.spin, now)
        if self.soup:
            self._poll_replay(self.soup, now)
        # A spin may turn out older than the books, and then what was applied meanwhile is needed again.
        arbiter.keep_history = bool(self.saved or (self.spin and (self.spin.active or self.ledger.doubt)))
        if self.saved:
            arbiter.backlog.trim(0)
        else:
            self._drain()
            self._recover(now)
        self._enter(*self._judge(now), now)
        self.publish()
        if (arbiter.backlog.first_from(arbiter.next_seq) == arbiter.next_seq and not self.saved) or any(
            dialer.client and dialer.client.behind for dialer in self.dialers
        ):
            self.deadline = now
        else:
            hurried = arbiter.next_seq < arbiter.horizon and self._ladder.rung in ("line", "requests")
            self.deadline = now + (BUSY_TICK if hurried else IDLE_TICK)

    def _check_dialect(self, datagram: bytes) -> None:
        text = self.ledger.feed.text
        if read_mold([datagram], not text)[0]:
            fitting = " or ".join(sorted({feed.name for feed in CHANNEL_FEEDS if feed.text != text}))
            self._dialect = f"wrong feed: the lines carry {'MoldUDP64' if text else 'MoldUDP'}, which fits {fitting}"

    def _replaced(self, why: str, reason: str, now: float) -> None:
        super()._replaced(why, reason, now)
        self.arbiter.next_seq = self.ledger.next_seq
        self._joining = self._rewinding = False
        self._probed = None
        self._ladder.step_off()
        self.requester.forget()
        if self.soup and why != "replay":
            self.soup.hang_up(now)

    def _rewind(self, now: float) -> None:
        if self.spin:
            self.spin.drop(now)
        self._replace(Rewind(), "replay", "building the books again from message 1", now)

    def _follow_session(self, now: float) -> None:
        arbiter, ledger = self.arbiter, self.ledger
        first = arbiter.session is None
        if arbiter.review(now) and arbiter.session is not None:
            name, joining = session_name(arbiter.session), ledger.blank
            self._ripe.seq = self._overdue.seq = 0
            self._first_heard_at, self._dialect = now, None
            if self.saved and self.saved.ledger.session != name:
                self._distrust(f"it is of session {self.saved.ledger.session}, and the lines carry {name}")
            if not self.saved and not (first and name == ledger.session):
                self._begin_session(name, now)
                self._joining = joining and (first or self.messages == 0)
            arbiter.next_seq = ledger.next_seq
        if self.saved and arbiter.session is not None:
            if arbiter.horizon >= self.saved.ledger.next_seq:
                self._adopt(self.saved, now)
            elif now - self._first_heard_at > self.limits.line_timeout:
                self._distrust("it is ahead of the lines")
                self._begin_session(session_name(arbiter.session), now)

    def _poll_spin(self, spin: Spin, now: float) -> None:
        spin.poll(now)
        arbiter, next_seq = self.arbiter, spin.next_seq
        if next_seq is None or arbiter.contested:
            return
        # GLIMPSE does not say which session it is of. Only lines heard since, and as far on, can vouch for that.
        vouched = any(line.heard_at >= spin.accepted_at and line.last_end >= next_seq for line in arbiter.lines)
        if next_seq == arbiter.final_seq or (vouched and arbiter.final_seq is None and next_seq <= arbiter.horizon):
            if self.ledger.doubt or self.ledger.blank or next_seq > self.ledger.next_seq:
                self._count_gaps(next_seq, "snapshot")
                self._install(spin, next_seq, now)
            else:
                spin.refuse(f'its "M" ({next_seq}) is behind the books', now)
        elif arbiter.final_seq is not None:
            spin.refuse(f'its "M" ({next_seq}) is not where the session ended', now)

    def _poll_replay(self, soup: Dialer, now: float) -> None:
        ledger = self.ledger
        for event in soup.poll(now):
            match event:
                case Accepted(session, seq):
                    if not self._accept_replay(soup, session_name(session), seq, now):
                        return
                    self._replayed_at = now
                case Run():
                    self._replayed_at = now
                    if event.seq + event.count > ledger.next_seq:
                        soup.succeed()
                        self._apply(event)
                        self.arbiter.next_seq = ledger.next_seq
                case Marker() | Ended():
                    soup.hang_up(now)
                    if isinstance(event, Marker) and event.next_seq > ledger.next_seq:
                        soup.fail(f'"M" names message {event.next_seq}, after a replay to {ledger.next_seq - 1}', now)
                case Heartbeat() if self.arbiter.session is None:
                    soup.hang_up(now)  # The seed is whole, and the lines have yet to speak.
        if soup.logged_in and now - self._replayed_at >= self.limits.soup_timeout:
            soup.fail(f"it has not sent message {ledger.next_seq} after {self.limits.soup_timeout:g} s", now)

    def _accept_replay(self, soup: Dialer, name: str, seq: int, now: float) -> bool:
        ledger = self.ledger
        if ledger.session is None:
            self._begin_session(name, now)
        wanted = 1 if self._rewinding else ledger.next_seq
        if name != ledger.session:
            soup.fail(f"it serves session {name}, and the lines carry {ledger.session}", now)
        elif seq > wanted:
            soup.fail(f"it has nothing before message {seq}, and {wanted} is wanted", now)
        else:
            if self._rewinding:
                self._rewind(now)
            return True
        return False

    def _drain(self) -> None:
        arbiter = self.arbiter
        for run in arbiter.take(_SLICE):
            self.ledger.apply_run(run)
            self.messages += run.count
        self._count_gaps(arbiter.next_seq, self._ladder.rung if self._ladder.rung in ("requests", "replay") else "line")

    def _count_gaps(self, next_seq: int, rung: str) -> None:
        ends = self.arbiter.gap_ends
        while ends and ends[0] <= next_seq:
            self.gaps[rung if ends.popleft() <= self._ripe.seq else "line"] += 1

    def _recover(self, now: float) -> None:
        arbiter, ledger, soup, spin = self.arbiter, self.ledger, self.soup, self.spin
        if arbiter.session is None:
            self._seed(now)
            return
        self._ripe.update(arbiter.horizon, now)
        self._overdue.update(arbiter.horizon, now)
        first = ledger.next_seq
        if self._rebuild_is_due(now) and not (spin and spin.active) and not (soup and soup.client):
            self._rebuild(now)
        if first >= arbiter.horizon:
            self._ladder.step_off()
            self._joining = False
            if spin and spin.active and not ledger.doubt:
                spin.drop(now)
            # A replay-only server is heard out to its "M".
            if soup and soup.client and not (self._rewinding and ledger.doubt):
                if not (ledger.feed.replay_only and soup.logged_in and soup.client.next_seq >= first):
                    soup.hang_up(now)
        elif first < self._ripe.seq and (end := arbiter.backlog.first_from(first) or arbiter.horizon) > first:
            if not (spin and spin.active and not ledger.doubt):
                self._climb(first, end, now)

    def _seed(self, now: float) -> None:
        if self._seed_at is None:
            self._seed_at = now + _SEED_AFTER
        elif now >= self._seed_at:
            self._seed_at = inf
            if self.spin:
                self.spin.start(now)
            elif self.soup:
                self.soup.dial(None, 1, now)

    def _climb(self, first: int, end: int, now: float) -> None:
        arbiter, ladder, ledger, soup, spin = self.arbiter, self._ladder, self.ledger, self.soup, self.spin
        if soup and soup.client and not self._rewinding:
            ladder.rung = "replay"
            return
        past = arbiter.lines_past(end, now)
        hole = Hole(first, end, first < self._overdue.seq, not all(past), any(past))
        rung = ladder.climb(hole, self._joining, ledger.doubt is not None, self.requester.answered_at, now)
        if rung == "requests" and now - self._requested_at >= BUSY_TICK / 2 and arbiter.session:
            self._requested_at = now
            for request in self.requester.due(arbiter.session, arbiter.backlog.holes(first, self._ripe.seq), now):
                self.network.request(self.requester.server, request)
        elif rung == "replay" and soup and soup.ready(now):
            ladder.dialed()
            self._rewinding = False
            soup.dial(ledger.session, first, now)
        elif rung == "snapshot" and spin and spin.dialer.ready(now):
            ladder.dialed()
            spin.start(now)
        elif rung == "wait":
            ladder.retry(now)
        elif rung == "none":
            self._count_gaps(end, "none")
            self._skip(end, now)
            arbiter.next_seq, self._joining = end, False
            ladder.step_off()

    def _rebuild(self, now: float) -> None:
        """Takes the ways of getting right books in turn. Only a snapshot can mend a fault in the feed itself."""
        doubt, soup, spin, session = self.ledger.doubt, self.soup, self.spin, self.arbiter.session
        if doubt is None or session is None or now - self.arbiter.current_at > self.limits.line_timeout:
            if doubt is None or session is None or self.arbiter.final_seq is None:
                return
        ways = ["snapshot"] if spin and spin.dialer.ready(now) else []
        if doubt.kind == "gap" and soup and soup.ready(now):
            ways.append("replay")
        if doubt.kind == "gap" and self._has_requests and self.arbiter.horizon <= self.limits.request_gap:
            ways.append("requests")
        if not ways:
            return
        way = ways[self._rebuilds % len(ways) if (spin and spin.dialer.failures) or not spin else 0]
        self._rebuilds += 1
        self._postpone_rebuild(now)
        if way == "snapshot" and spin:
            spin.start(now)
        elif way == "replay" and soup:
            self._rewinding = True
            soup.dial(self.ledger.session, 1, now)
        else:
            self._probed = doubt.seq
            for server in range(self.requester.servers):
                self.network.request(server, request_packet(session, doubt.seq, 1, self.ledger.feed.text))

    def _judge(self, now: float) -> tuple[State, str]:
        arbiter, ledger, doubt = self.arbiter, self.ledger, self.ledger.doubt
        behind = arbiter.horizon - ledger.next_seq
        if self._dialect or (doubt and doubt.kind == "wrong_feed"):
            return State.DEGRADED, self._dialect or (doubt.text if doubt else "")
        if self.spin and self.spin.loading and not (self.state is State.ENDED and doubt):
            return State.SYNCING, "loading a snapshot"
        if arbiter.final_seq is not None and behind <= 0 and not self.saved:
            return State.ENDED, f"the session has ended, and {doubt.text}" if doubt else "the session has ended"
        replaying = self.soup is not None and self.soup.logged_in and (behind > 0 or arbiter.session is None)
        if now - arbiter.current_at >= self.limits.line_timeout and not replaying:
            silence = "no line has brought anything new" if arbiter.session else "nothing heard yet"
            return State.WAITING, self._problems(silence)
        if doubt:
            return State.DEGRADED, self._problems(doubt.text)
        if self.saved or (not self._synced and (behind > 0 or replaying)):
            return State.SYNCING, self._problems(f"catching up from message {ledger.next_seq}")
        if behind > 0 and (self.state is not State.LIVE or ledger.next_seq < self._ripe.seq):
            return State.RECOVERING, self._problems(f"no line brought message {ledger.next_seq}")
        return State.LIVE, "in step with the exchange"

    def status(self, now: float) -> dict[str, Any]:
        arbiter = self.arbiter
        lines = [
            {
                "name": "ABC"[index], "packets": line.packets, "first_arrivals": line.first_arrivals,
                "lost": line.lost, "malformed": line.malformed, "strays": line.strays,
                "silent": not arbiter.is_heard(line, now),
                "silent_seconds": round(now - line.heard_at, 3) if line.heard_at > -inf else None,
            }
            for index, line in enumerate(arbiter.lines)
        ]  # fmt: skip
        return super().status(now) | {
            "lag": max(arbiter.horizon - self.ledger.next_seq, 0), "lines": lines, "rung": self._ladder.rung,
            "held_bytes": arbiter.backlog.size, "requests": self.requester.sent, "answers": self.requester.answers,
        }  # fmt: skip
