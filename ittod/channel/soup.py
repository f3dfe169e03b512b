"""A channel whose live source is Soup."""

from math import inf

from ittod.channel.base import IDLE_TICK, Channel
from ittod.channel.dialer import Dialer
from ittod.channel.limits import Limits
from ittod.channel.ports import Network, State
from ittod.channel.spin import Spin
from ittod.entries import Run
from ittod.feeds.table import Feed
from ittod.transport.lines import session_name
from ittod.transport.runs import cut
from ittod.transport.soup import Accepted, Ended, Heartbeat

# Soup never says where a replay ends. A server that has caught up sends heartbeats, or pauses between packets,
# or sends a few whole packets at a time; one that is replaying fills the pipe and is cut anywhere.
_PAUSE = 0.05
_SHORT_READ = 8192
_SHORT_READS = 32


class SoupChannel(Channel):
    def __init__(
        self,
        name: str,
        feed: Feed,
        limits: Limits,
        network: Network,
        soup: Dialer,
        glimpse: Dialer | None = None,
        spin_layout: Feed | None = None,
    ) -> None:
        super().__init__(name, feed, limits, network, glimpse, soup, spin_layout)
        self._soup = soup
        self._ended = False
        self._caught_up = False
        self._short_reads = 0
        self._run_at = inf
        self._moved_at = -inf
        self._spins = 0  # tried for the first join
        self._spin_wasted = False
        self._refusals = 0  # logins in a row accepted past the wanted message
        self._asked = 1
        self._last_run: Run | None = None

    def poll(self, now: float) -> None:
        if self.spin:
            self._read_spin(self.spin, now)
        self._read(now)
        self._connect(now)
        self._enter(*self._judge(), now)
        self.publish()
        self.deadline = now if self.unread else now + IDLE_TICK

    def _read_spin(self, spin: Spin, now: float) -> None:
        """GLIMPSE does not say which session it is of, so Soup must have reached its "M", or soon log in at it."""
        spin.poll(now)
        soup, ledger, next_seq = self._soup, self.ledger, spin.next_seq
        if next_seq is not None and self._ended and next_seq != ledger.next_seq:
            spin.refuse(f'its "M" ({next_seq}) is not where the session ended', now)
        elif next_seq is not None and (ledger.session is None or (next_seq <= ledger.next_seq and self._in_touch)):
            soup.hang_up(now)
            self.install(spin, next_seq, now)
            self._moved_at = now
            soup.ready_at = soup.ready_at if soup.rejected else now
        elif ledger.session is None and not ledger.blank and now - self._moved_at >= self.limits.line_timeout:
            self._waste_spin(now)

    @property
    def _in_touch(self) -> bool:
        return self._ended or self._soup.logged_in

    def _waste_spin(self, now: float) -> None:
        self._soup.hang_up(now)
        self.rewind(now, "Soup did not follow on from the snapshot; it will replay from message 1")
        self._spin_wasted = True

    def _replaced(self, why: str, reason: str, now: float) -> None:
        super()._replaced(why, reason, now)
        self._last_run = None

    def _connect(self, now: float) -> None:
        soup, spin, ledger = self._soup, self.spin, self.ledger
        joining = ledger.session is None and ledger.blank and not self.saved and not self._spin_wasted
        if spin and joining and soup.client is None and self._spins <= len(spin.dialer.servers):
            if spin.dialer.ready(now) and not spin.active:
                self._spins += 1
                spin.start(now)
            if spin.active or spin.dialer.ready_at - now <= self.limits.request_timeout:
                return
        if ledger.doubt and not self._ended and soup.logged_in and not (spin and spin.active):
            self._rebuild(now)
        if soup.ready(now) and not (spin and spin.active and joining):
            known = self.saved.ledger if self.saved else ledger
            self._dial(None if self._ended else known.session, 1 if self._ended else known.next_seq, now)
            self._spins = 0

    def _dial(self, session: str | None, seq: int, now: float) -> None:
        self._asked, self._caught_up, self._short_reads, self._run_at = seq, False, 0, inf
        self._soup.dial(session, seq, now)

    def _rebuild(self, now: float) -> None:
        spin = self.spin
        way = self.rebuilds.choose(self.ledger.doubt, spin.dialer if spin else None, ["replay"], now)
        if way == "snapshot" and spin:
            spin.start(now)
        elif way == "replay":
            self._soup.hang_up(now)
            self._dial(self.ledger.session, 1, now)

    def _read(self, now: float) -> None:
        soup, ledger = self._soup, self.ledger
        for event in soup.poll(now):
            match event:
                case Accepted(session, seq):
                    self._moved_at = now
                    if not self._accept(session_name(session), seq, now):
                        return
                case Run() if self._contradicts(event):
                    soup.hang_up(now)
                    self.begin_session(ledger.session or "", now)
                    return
                case Run():
                    if event.seq + event.count > ledger.next_seq:
                        soup.succeed()
                        self.apply(event)
                        self._last_run = event
                    short = soup.client is not None and soup.client.between_packets and len(event.body) < _SHORT_READ
                    self._short_reads = self._short_reads + 1 if short else 0
                    self._run_at = self._moved_at = now
                case Heartbeat():
                    self._caught_up = True
                case Ended():
                    self._ended = True
                    soup.hang_up(now)
        client = soup.client
        if client is None or not client.accepted:
            self._caught_up = False
        elif client.next_seq < ledger.next_seq:
            self._caught_up = False
            if now - self._moved_at >= self.limits.soup_timeout:
                soup.fail(f"it stops at message {client.next_seq - 1}, short of the books", now)
                if soup.failures >= len(soup.servers):  # The numbers have started again under the same name.
                    self.begin_session(ledger.session or "", now)
        else:
            paused = client.between_packets and now - self._run_at >= _PAUSE
            self._caught_up |= paused or self._short_reads >= _SHORT_READS
            if self._caught_up:
                soup.succeed()

    def _contradicts(self, run: Run) -> bool:
        """Whether a server that went back has another message than ours under the last number applied."""
        end = self.ledger.next_seq
        if self._last_run is None or not run.seq < end <= run.seq + run.count:
            return False
        ours = self._last_run
        return ours.seq + ours.count == end and cut(run, end - 1, end).body != cut(ours, end - 1, end).body

    def _accept(self, name: str, seq: int, now: float) -> bool:
        soup, ledger = self._soup, self.ledger
        if ledger.session is None and seq < ledger.next_seq:
            self._waste_spin(now)
            return False
        if self.saved and self.saved.ledger.session == name and seq >= self.saved.ledger.next_seq:
            self._adopt(self.saved, now)
        elif self.saved:
            self._distrust(f"it is of session {self.saved.ledger.session}, or ahead of the server's, {name}")
        if name != ledger.session:
            self._ended = False
            self.begin_session(name, now)
        elif self._ended:
            soup.fail(f"it still serves session {name}, which has ended", now)
            return False
        elif self._asked == 1 and ledger.doubt and ledger.next_seq > 1:
            if seq > 1:
                soup.hang_up(now)
                return False
            self.rewind(now)
        if seq <= ledger.next_seq:
            self._refusals = 0
            return True
        if self._asked > ledger.next_seq:  # The number asked for was another session's.
            soup.hang_up(now)
            return False
        self._refusals += 1
        if self._refusals < len(soup.servers):
            soup.fail(f"it has nothing before message {seq}, and {ledger.next_seq} is wanted", now)
            return False
        self._refusals = 0
        self.gaps["none"] += 1
        self.skip(seq, now)
        return True

    def _judge(self) -> tuple[State, str]:
        doubt = self.ledger.doubt
        if doubt and doubt.kind == "wrong_feed":
            return State.DEGRADED, doubt.text
        if self._ended:
            return State.ENDED, f"the session has ended, and {doubt.text}" if doubt else "the session has ended"
        if self.spin and self.spin.loading:
            return State.SYNCING, "loading a snapshot"
        if not self._soup.logged_in:
            fresh_spin = self.state is State.SYNCING and not self._soup.failures
            return (State.SYNCING, self.reason) if fresh_spin else (State.WAITING, self._problems("not logged in"))
        if doubt:
            return State.DEGRADED, self._problems(doubt.text)
        if not self._caught_up:
            return State.SYNCING, f"replaying from message {self._asked}"
        return State.LIVE, "in step with the exchange"
