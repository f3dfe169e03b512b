"""The facts that `ittod info` gives of one day of one channel."""

import datetime
from bisect import bisect_right
from collections import Counter, deque
from typing import Any

from ittod.dates import SECOND
from ittod.entries import Entry, Gap, Marker, Run, SpinEnd
from ittod.feeds.table import Feed
from ittod.files.arrivals import LineComparison, Peak
from ittod.files.capture.passed_over import address_name
from ittod.files.capture.soup.connections import Flow
from ittod.files.receive_times import first_time, last_time
from ittod.files.sample import date_received
from ittod.files.scan import add_shapes
from ittod.files.summary.clock import ExchangeClock
from ittod.transport.framing import Packet
from ittod.transport.runs import cut

_MOST_GAPS = 10_000  # that are listed, and that are remembered of each line; the counts go on
_MOST_LINES = 1024


class _Line:
    def __init__(self, number: int) -> None:
        self.number = number
        self.packets = 0
        self.malformed = 0
        self.messages = 0  # each counted once
        self.position = 1
        self._holes: list[range] = []

    def add(self, packet: Packet) -> None:
        self.packets += packet.datagrams
        if packet.seq > self.position:
            self._holes.append(range(self.position, packet.seq))
            del self._holes[:-_MOST_GAPS]
        elif packet.seq < self.position:
            self._fill(packet.seq, packet.end)
        self.messages += max(packet.end - max(packet.seq, self.position), 0)
        self.position = max(self.position, packet.end)

    def _fill(self, first: int, end: int) -> None:
        """A packet that was overtaken is not lost."""
        index = bisect_right(self._holes, first, key=lambda hole: hole.stop)
        while index < len(self._holes) and self._holes[index].start < end:
            hole = self._holes[index]
            rest = [part for part in (range(hole.start, first), range(end, hole.stop)) if part]
            self.messages += len(hole) - sum(map(len, rest))
            self._holes[index : index + 1] = rest
            index += len(rest)


class _Span:
    """The range of some times, and the busiest second and millisecond in them."""

    def __init__(self) -> None:
        self.first: int | None = None
        self.last: int | None = None
        self.peaks = {"second": Peak(SECOND), "millisecond": Peak(SECOND // 1000)}

    def add(self, times: bytes, end: int) -> None:
        if not times:
            return
        self.first = first_time(times) if self.first is None else min(self.first, first_time(times))
        self.last = max(self.last or 0, last_time(times))
        for peak in self.peaks.values():
            peak.add(times, end)


class DaySummary:
    def __init__(self, feed: Feed | None, session: str | None, date: datetime.date | None) -> None:
        self.session = session
        self.shapes: Counter[tuple[str, int]] = Counter()
        self._date = date
        self._clock = ExchangeClock(feed) if feed else None
        self._feed = feed
        self._next_seq = 0
        self._counted: list[range] = []  # the numbers so far, since a journal can go back over them
        self._snapshots: deque[int] = deque(maxlen=_MOST_GAPS)
        self._exchange = _Span()
        self._received = _Span()
        self._lines: dict[Flow, _Line] = {}
        self._line_comparison: LineComparison | None = None

    def add(self, entry: Entry) -> None:
        match entry:
            case Run():
                self._add_run(entry)
            case SpinEnd(next_seq):
                self._snapshots.append(next_seq)
            case Marker(next_seq) if next_seq != self._next_seq:  # The messages so far had a snapshot's own numbers.
                self._snapshots.append(next_seq)
                self._counted = []
                self._next_seq = 0
            case Gap(next_seq):
                self._next_seq = max(self._next_seq, next_seq) if self._counted else 0

    def _add_run(self, run: Run) -> None:
        end = run.seq + run.count
        start = bisect_right(self._counted, run.seq, key=lambda known: known.stop + 1)
        stop = bisect_right(self._counted, end, key=lambda known: known.start)
        first = run.seq
        for known in [*self._counted[start:stop], range(end, end)]:
            if first < min(known.start, end):
                self._count(cut(run, first, known.start))
            first = max(first, known.stop)
        joined = [range(run.seq, end), *self._counted[start:stop]]
        self._counted[start:stop] = [range(min(part.start for part in joined), max(part.stop for part in joined))]
        if len(self._counted) > _MOST_GAPS:  # The latest two are joined, and the gap between them goes unlisted.
            earlier, later = self._counted[-2:]
            self._counted[-2:] = [range(earlier.start, later.stop)]
        self._next_seq = max(self._next_seq, end)

    def _count(self, run: Run) -> None:
        end = run.seq + run.count
        add_shapes(self.shapes, run.body)
        self._received.add(run.times, end)
        if self._clock and self._feed:
            self._exchange.add(self._clock.times(run.body, run.seq), end)
            self._date = self._date or date_received(run, self._feed)

    def add_packet(self, flow: Flow, packet: Packet) -> None:
        line = self._line(flow)
        line.add(packet)
        if flow.kind == "mold" and packet.body and line.number < _MOST_LINES:
            self._line_comparison = self._line_comparison or LineComparison(_MOST_LINES)
            self._line_comparison.add(line.number, packet.times, packet.end)

    def add_malformed(self, flow: Flow, count: int) -> None:
        self._line(flow).malformed += count

    def _line(self, flow: Flow) -> _Line:
        if flow not in self._lines:
            self._lines[flow] = _Line(len(self._lines))
        return self._lines[flow]

    @property
    def is_empty(self) -> bool:
        return not self.shapes and not self._snapshots

    def facts(self) -> dict[str, Any]:
        types: Counter[str] = Counter()
        for (letter, _), count in self.shapes.items():
            types[letter] += count
        first_seq = self._counted[0].start if self._counted else None
        ends = [*self._counted[1:], range(self._next_seq, self._next_seq)]
        gaps = [[before.stop, after.start - 1] for before, after in zip(self._counted, ends, strict=False)]
        expected = self._next_seq - first_seq if first_seq else 0
        span = self._received if self._received.first is not None else self._exchange
        return {
            "session": self.session,
            "date": self._date.isoformat() if self._date else None,
            "messages": types.total(),
            "first_seq": first_seq,
            "last_seq": self._counted[-1].stop - 1 if self._counted else None,
            "gaps": [gap for gap in gaps if gap[0] <= gap[1]],
            "missing": max(expected - types.total(), 0),
            "snapshots": list(self._snapshots),
            "first_ts": self._exchange.first,
            "last_ts": self._exchange.last,
            "first_recv_ts": self._received.first,
            "last_recv_ts": self._received.last,
            "types": dict(types.most_common()),
            "peaks": {
                "by": "recv_ts" if span is self._received else "ts",
                **{name: {"messages": peak.most, "at": peak.at} for name, peak in span.peaks.items()},
            },
            "lines": self._line_facts(expected),
        }

    def _line_facts(self, expected: int) -> list[dict[str, Any]]:
        scores = self._line_comparison.settle() if self._line_comparison else []
        compared = sum(wins for wins, _, _ in scores)
        lines = []
        for flow, line in sorted(self._lines.items()):
            wins, leads, largest = scores[line.number] if line.number < len(scores) else (0, 0, 0)
            lines.append(
                {
                    "source": "line" if flow.kind == "mold" else "soup",
                    "address": address_name(flow.address) if flow.address else None,
                    "packets": line.packets if flow.kind == "mold" else None,
                    "messages": line.messages,
                    "lost": max(expected - line.messages, 0) if flow.kind == "mold" else None,
                    "malformed": line.malformed,
                    "ahead": wins,
                    "ahead_share": wins / compared if compared else None,
                    "mean_lead_ns": leads // wins if wins else None,
                    "max_lead_ns": largest if wins else None,
                }
            )
        return lines
