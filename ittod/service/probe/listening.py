"""Listens to one live source on its own, so that each can be compared with the others."""

from time import monotonic

from ittod.channel.day.judge import DayJudge
from ittod.channel.limits import Limits
from ittod.channel.mold.line import Line
from ittod.channel.mold.lines import Lines
from ittod.channel.mold.review import Review
from ittod.channel.soup.visits import NEEDS_MOLD
from ittod.channel.sources.servers import Server
from ittod.channel.sources.source import Verdict
from ittod.entries import Marker, Run
from ittod.feeds.table import Feed
from ittod.service.probe.heard import Heard
from ittod.transport.framing import read_mold
from ittod.transport.runs import run_of
from ittod.transport.soup import Accepted, Ended, Heartbeat


class LineListener(Heard):
    def __init__(self, line: Line, feed: Feed, limits: Limits) -> None:
        super().__init__(line)
        self.line = line
        self.judge = DayJudge(limits.backlog_bytes, limits.line_timeout, limits.line_lag)
        self.other_dialect = False
        self._lines = Lines([line], self.judge, feed, limits.line_timeout)
        self._text = feed.text

    def hear(self, datagrams: list[bytes], times: bytes, waited: float) -> None:
        now = monotonic()
        packets, malformed = read_mold(datagrams, self._text)
        self.line.packets += len(datagrams)
        self.line.malformed += malformed
        if malformed and read_mold(datagrams, not self._text)[0]:
            self.other_dialect = True
        for packet in packets:
            if self.day:
                self.day.merger.holding = True  # Nothing is applied, and a snapshot may need the messages.
            self._lines.receive(self.line, packet, 1, now)
            if packet.body:
                self.add(run_of(packet))
            self.day = self.judge.day
        self.poll(now)

    def poll(self, now: float) -> None:
        Review(self._lines).run(1, now)
        if self.day:
            self.day.merger.tidy(1, now)


class SoupListener(Heard):
    """Reads from message 1, since one login must show both what the server has and, on a short day, where it ends."""

    def __init__(self, server: Server, limits: Limits, must_go_live: bool, now: float) -> None:
        super().__init__(server)
        self.server = server
        self.judge = DayJudge(limits.backlog_bytes, limits.line_timeout, limits.line_lag)
        self.is_current = False
        self._must_go_live = must_go_live
        server.log_in(None, 1, now)

    def poll(self, now: float) -> None:
        for event in self.server.poll(now):
            if isinstance(event, Accepted):
                self.day = self.judge.begin(event.session, now)
                self.day.merger.announce(event.seq, event.seq, 1)
            elif isinstance(event, Run) and self.day:
                self.add(event)
                self.day.fingerprints.record(event.seq, event.body)
                self.day.merger.announce(event.seq, event.seq + event.count, 1)
                self.day.merger.backlog.add(event)
                self.day.latest = event
                self.day.heard_at = now
            elif isinstance(event, Marker) and self._must_go_live:
                self.server.fail(Verdict.CONTRADICTED, NEEDS_MOLD, now)
            elif isinstance(event, Heartbeat | Marker | Ended) and self.day:
                self.is_current = True
                self.day.heard_at = now
        if self.day:
            self.day.merger.tidy(1, now)
