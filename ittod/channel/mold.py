"""A channel whose live source is Mold."""

from math import inf
from typing import Any

from ittod.channel.base import BUSY_TICK, IDLE_TICK, Channel
from ittod.channel.dialer import Dialer
from ittod.channel.limits import Limits
from ittod.channel.ports import Network, State
from ittod.channel.recovery import Recovery
from ittod.entries import Tainted
from ittod.feeds import CHANNEL_FEEDS
from ittod.feeds.table import Feed
from ittod.transport.arbiter import Arbiter
from ittod.transport.framing import read_mold
from ittod.transport.lines import session_name
from ittod.transport.samples import DISAGREEMENT

_SLICE = 1 << 17  # bytes of backlog applied before the event loop gets a turn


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
        self._recovery = Recovery(self, self.arbiter, request_servers)
        self._first_heard_at = inf
        self._wrong_lines: str | None = None  # It holds until the next session.

    def datagrams(self, line: int, datagrams: list[bytes], now: float) -> None:
        arbiter, ledger = self.arbiter, self.ledger
        runs = arbiter.receive(line, datagrams, now)
        for run in runs:
            ledger.apply_run(run)
            self.messages += run.count
        in_step = ledger.next_seq >= arbiter.horizon and arbiter.final_seq is None and not ledger.doubt
        if in_step and self.state is State.LIVE and not arbiter.samples.lines_disagree:
            if runs and self.audience:
                self.audience.advanced()
            return
        if arbiter.session is None and arbiter.lines[line].malformed:
            self._check_dialect(datagrams[-1])
        self.poll(now)

    def answers(self, datagrams: list[bytes], now: float) -> None:
        for datagram in datagrams:  # One by one, so that each is matched with its request.
            for packet in read_mold([datagram], self.ledger.feed.text)[0]:
                self._recovery.answer(packet, now)
        self.poll(now)

    def poll(self, now: float) -> None:
        arbiter, recovery = self.arbiter, self._recovery
        self._follow_session(now)
        self._check_agreement()
        if self.spin:
            recovery.read_spin(self.spin, now)
        if self.soup:
            recovery.read_replay(self.soup, now)
        # A spin may turn out older than the books, and then what was applied meanwhile is needed again.
        arbiter.keep_history = bool(self.saved or (self.spin and (self.spin.active or self.ledger.doubt)))
        for run in arbiter.take(0 if self.saved else _SLICE):
            self.apply(run)
        if not self.saved:
            rung = recovery.ladder.rung
            recovery.count_gaps(arbiter.next_seq, rung if rung in ("requests", "replay") else "line")
            if not self._wrong_lines:
                recovery.act(now)
        self._enter(*self._judge(now), now)
        self.publish()
        self.deadline = now + self._pause()

    def _pause(self) -> float:
        arbiter = self.arbiter
        if self.unread or (not self.saved and arbiter.backlog.first_from(arbiter.next_seq) == arbiter.next_seq):
            return 0
        hurried = arbiter.next_seq < arbiter.horizon and self._recovery.ladder.rung in ("line", "requests")
        return BUSY_TICK if hurried else IDLE_TICK

    def _check_dialect(self, datagram: bytes) -> None:
        text = self.ledger.feed.text
        if read_mold([datagram], not text)[0]:
            fitting = " or ".join(sorted({feed.name for feed in CHANNEL_FEEDS if feed.text != text}))
            carried = "MoldUDP64" if text else "MoldUDP"
            self._wrong_lines = f"wrong feed: the lines carry {carried}, which fits {fitting}"

    def _check_agreement(self) -> None:
        if self.arbiter.samples.lines_disagree and self.limits.on_fault != "count":
            self._wrong_lines, doubt = f"{DISAGREEMENT}; check that each address is this channel's", self.ledger.doubt
            if not self.saved and not (doubt and doubt.text == DISAGREEMENT):
                self.ledger.apply(Tainted(DISAGREEMENT))  # Or a restart would take the journal's books as fresh.

    def _replaced(self, why: str, reason: str, now: float) -> None:
        super()._replaced(why, reason, now)
        self.arbiter.next_seq = self.ledger.next_seq
        self._recovery.start_over()
        if self.soup and why != "replay":
            self.soup.hang_up(now)

    def _follow_session(self, now: float) -> None:
        arbiter, ledger = self.arbiter, self.ledger
        first = arbiter.session is None
        if arbiter.review(now) and arbiter.session is not None:
            name, joining = session_name(arbiter.session), ledger.blank and (first or not self.messages)
            self._first_heard_at, self._wrong_lines = now, None
            if self.saved and self.saved.ledger.session != name:
                self._distrust(f"it is of session {self.saved.ledger.session}, and the lines carry {name}")
            if not self.saved and not (first and name == ledger.session):
                self.begin_session(name, now)
            self._recovery.new_session(joining, now)
            arbiter.next_seq = ledger.next_seq
        if self.saved and arbiter.session is not None:
            if arbiter.horizon >= self.saved.ledger.next_seq:
                self._adopt(self.saved, now)
            elif now - self._first_heard_at > self.limits.line_timeout:
                self._distrust("it is ahead of the lines")
                self.begin_session(session_name(arbiter.session), now)

    def _judge(self, now: float) -> tuple[State, str]:
        arbiter, ledger, doubt = self.arbiter, self.ledger, self.ledger.doubt
        behind = arbiter.horizon - ledger.next_seq
        if wrong_feed := self._wrong_lines or (doubt and doubt.kind == "wrong_feed" and doubt.text):
            return State.DEGRADED, wrong_feed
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
            doing = "joining the day" if ledger.blank else f"catching up from message {ledger.next_seq}"
            return State.SYNCING, self._problems(doing)
        if behind > 0 and (self.state is not State.LIVE or ledger.next_seq < self._recovery.ripe.seq):
            return State.RECOVERING, self._problems(f"no line brought message {ledger.next_seq}")
        return State.LIVE, "in step with the exchange"

    def status(self, now: float) -> dict[str, Any]:
        arbiter, recovery = self.arbiter, self._recovery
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
            "lag": max(arbiter.horizon - self.ledger.next_seq, 0), "lines": lines, "rung": recovery.ladder.rung,
            "held_bytes": arbiter.backlog.size, "requests": recovery.requester.sent,
            "answers": recovery.requester.answers, "lines_disagree": arbiter.samples.lines_disagree,
        }  # fmt: skip
