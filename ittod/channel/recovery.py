"""Fetches what a Mold channel's lines did not bring: by requests, by Soup replay, or by a snapshot."""

from math import inf

from ittod.channel.base import BUSY_TICK, Channel
from ittod.channel.dialer import Dialer
from ittod.channel.ladder import Aged, Hole, Ladder
from ittod.channel.spin import Spin
from ittod.entries import Marker, Run
from ittod.transport.arbiter import Arbiter
from ittod.transport.framing import Packet
from ittod.transport.lines import session_name
from ittod.transport.requester import Requester, request_packet
from ittod.transport.soup import Accepted, Ended, Heartbeat

_SEED_AFTER = 1.0  # seconds of silence at the start, after which the books are fetched anyway
_UNCONTESTED = 1.5  # seconds in which a newer session's heartbeat would have come


class Recovery:
    def __init__(self, channel: Channel, arbiter: Arbiter, request_servers: int) -> None:
        limits, spin = channel.limits, channel.spin
        self.requester = Requester(request_servers, channel.ledger.feed.text, limits.request_rate, limits.request_retry)
        self.ladder = Ladder(limits, request_servers > 0, channel.soup, spin.dialer if spin else None)
        self.ripe = Aged(limits.line_wait)  # No line is expected to bring what is missing before this.
        self.joining = True  # The day was under way when the channel first heard of it.
        self._overdue = Aged(limits.request_timeout)
        self._channel = channel
        self._ledger = channel.ledger
        self._arbiter = arbiter
        self._seed_at: float | None = None
        self._requested_at = self._replayed_at = -inf
        self._rewinding = False  # Soup has been asked for message 1, to build doubted books again.
        self._probed = 0  # The same, with a request for the message that was lost.

    def start_over(self) -> None:
        """The books have been replaced."""
        self.joining = self._rewinding = False
        self._probed = 0
        self.ladder.step_off()
        self.requester.forget()

    def new_session(self, joining: bool, now: float) -> None:
        spin = self._channel.spin
        if spin and spin.loading and now - spin.accepted_at > self._channel.limits.line_timeout:
            spin.drop(now)  # It was taken in a silence, so it may be of the day before.
        self.joining = joining
        self.ripe, self._overdue = Aged(self.ripe.wait), Aged(self._overdue.wait)

    def answer(self, packet: Packet, now: float) -> None:
        if packet.session == self._arbiter.session:
            if packet.seq == self._probed and packet.body and self._ledger.doubt:
                self._channel.rewind(now)
            self.requester.answered(packet.seq, packet.end, now)
            self._arbiter.fill(packet)

    def count_gaps(self, next_seq: int, rung: str) -> None:
        ends = self._arbiter.gap_ends
        while ends and ends[0] <= next_seq:
            self._channel.gaps[rung if ends.popleft() <= self.ripe.seq else "line"] += 1

    def read_spin(self, spin: Spin, now: float) -> None:
        spin.poll(now)
        arbiter, ledger, next_seq = self._arbiter, self._ledger, spin.next_seq
        if next_seq is None or arbiter.contested:
            return
        if arbiter.final_seq not in (None, next_seq):
            spin.refuse(f'its "M" ({next_seq}) is not where the session ended', now)
        elif next_seq == arbiter.final_seq or self._is_vouched_for(spin, next_seq, now):
            if ledger.doubt or ledger.blank or next_seq > ledger.next_seq:
                self.count_gaps(next_seq, "snapshot")
                self._channel.install(spin, next_seq, now)
            else:
                spin.refuse(f'its "M" ({next_seq}) is behind the books', now)

    def _is_vouched_for(self, spin: Spin, next_seq: int, now: float) -> bool:
        """GLIMPSE does not say which session it is of. Only a line of the same moment, and as far on, shows that."""
        arbiter, uncontested = self._arbiter, now - spin.accepted_at >= _UNCONTESTED
        return next_seq <= arbiter.horizon and any(
            line.last_end >= next_seq
            and arbiter.is_heard(line, now)
            and (uncontested or line.heard_at >= spin.accepted_at)
            for line in arbiter.lines
        )

    def read_replay(self, soup: Dialer, now: float) -> None:
        ledger, timeout = self._ledger, self._channel.limits.soup_timeout
        for event in soup.poll(now):
            match event:
                case Accepted(session, seq):
                    self._replayed_at = now
                    if not self._accept_replay(soup, session_name(session), seq, now):
                        return
                case Run():
                    self._replayed_at = now
                    if event.seq + event.count > ledger.next_seq:
                        soup.succeed()
                        self._channel.apply(event)
                        self._arbiter.next_seq = ledger.next_seq
                case Marker(next_seq) if next_seq > ledger.next_seq:
                    soup.fail(f'"M" names message {next_seq}, after a replay to {ledger.next_seq - 1}', now)
                case Marker() | Ended():
                    soup.hang_up(now)
                case Heartbeat() if self._arbiter.session is None and not ledger.feed.replay_only:
                    soup.hang_up(now)  # The seed is whole, and the lines have yet to speak.
                    return
        if soup.logged_in and now - self._replayed_at >= timeout:
            soup.fail(f"it has not sent message {ledger.next_seq} after {timeout:g} s", now)

    def _accept_replay(self, soup: Dialer, name: str, seq: int, now: float) -> bool:
        ledger = self._ledger
        if ledger.session is None:
            self._channel.begin_session(name, now)
        wanted = 1 if self._rewinding else ledger.next_seq
        if name != ledger.session:
            soup.fail(f"it serves session {name}, and the lines carry {ledger.session}", now)
        elif seq > wanted:
            soup.fail(f"it has nothing before message {seq}, and {wanted} is wanted", now)
        else:
            if self._rewinding:
                self._channel.rewind(now)
            return True
        return False

    def act(self, now: float) -> None:
        """Call it once all that is in order has been applied."""
        arbiter, ledger, soup, spin = self._arbiter, self._ledger, self._channel.soup, self._channel.spin
        if arbiter.session is None:
            self._seed(now)
            return
        self.ripe.update(arbiter.horizon, now)
        self._overdue.update(arbiter.horizon, now)
        if ledger.doubt and not (spin and spin.active) and not (soup and soup.client):
            self._rebuild(arbiter.session, now)
        first = ledger.next_seq
        if first >= arbiter.horizon:
            self._stand_down(now)
        elif first < self.ripe.seq and not (spin and spin.active and not ledger.doubt):
            end = arbiter.backlog.first_from(first) or arbiter.horizon
            if end > first:
                self._climb(arbiter.session, first, end, now)

    def _seed(self, now: float) -> None:
        if self._seed_at is None:
            self._seed_at = now + _SEED_AFTER
        elif now >= self._seed_at:
            self._seed_at = inf
            if self._channel.spin:
                self._channel.spin.start(now)
            elif self._channel.soup:
                self._channel.soup.dial(None, 1, now)

    def _stand_down(self, now: float) -> None:
        ledger, soup, spin = self._ledger, self._channel.soup, self._channel.spin
        self.ladder.step_off()
        self.joining = False
        if spin and spin.active and not ledger.doubt:
            spin.drop(now)
        if soup and soup.client and not (self._rewinding and ledger.doubt):
            awaiting_marker = ledger.feed.replay_only and soup.logged_in and soup.client.next_seq >= ledger.next_seq
            if not awaiting_marker:
                soup.hang_up(now)

    def _climb(self, session: bytes, first: int, end: int, now: float) -> None:
        channel, arbiter, ladder = self._channel, self._arbiter, self.ladder
        soup, spin = channel.soup, channel.spin
        if soup and soup.client and not self._rewinding:
            ladder.rung = "replay"
            return
        past = arbiter.lines_past(end, now)
        hole = Hole(first, end, overdue=first < self._overdue.seq, awaited=not all(past), confirmed=any(past))
        rung = ladder.climb(hole, self.joining, self._ledger.doubt is not None, self.requester.answered_at, now)
        if rung == "requests" and now - self._requested_at >= BUSY_TICK / 2:
            self._requested_at = now
            for request in self.requester.due(session, arbiter.backlog.holes(first, self.ripe.seq), now):
                channel.network.request(self.requester.server, request)
        elif rung == "replay" and soup and soup.ready(now):
            ladder.dialed()
            self._rewinding = False
            soup.dial(self._ledger.session, first, now)
        elif rung == "snapshot" and spin and spin.dialer.ready(now):
            ladder.dialed()
            spin.start(now)
        elif rung == "wait":
            ladder.retry(now)
        elif rung == "none":
            self.count_gaps(end, "none")
            channel.skip(end, now)
            arbiter.next_seq, self.joining = end, False
            ladder.step_off()

    def _rebuild(self, session: bytes, now: float) -> None:
        """The doubted books stay in use until a source has shown that it can do better."""
        channel, arbiter, doubt = self._channel, self._arbiter, self._ledger.doubt
        soup, spin = channel.soup, channel.spin
        if doubt is None or (now - arbiter.current_at > channel.limits.line_timeout and arbiter.final_seq is None):
            return
        from_start = ["replay"] if soup and soup.ready(now) else []
        if self.requester.servers and arbiter.horizon <= channel.limits.request_gap:
            from_start.append("requests")
        way = channel.rebuilds.choose(doubt, spin.dialer if spin else None, from_start, now)
        if way == "snapshot" and spin:
            spin.start(now)
        elif way == "replay" and soup:
            self._rewinding = True
            soup.dial(self._ledger.session, 1, now)
        elif way == "requests":
            self._probed = doubt.seq
            for server in range(self.requester.servers):
                channel.network.request(server, request_packet(session, doubt.seq, 1, self._ledger.feed.text))
