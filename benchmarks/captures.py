"""Books from a capture of both lines, beside the same messages in a plain file."""

import struct
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks.files import REPEATS, book_command, checked, stocks_day
from benchmarks.measuring import ITTOD, report, write
from ittod.transport.framing import walk

_MESSAGES_IN_A_PACKET = 3
_PACKET_NANOSECONDS = 3000  # a million messages a second
_LOSS = 10_000  # Each line loses one packet in this many.
_OPENING = 1_782_912_600 * 10**9
_LINES = bytes([233, 252, 0, 1]), bytes([233, 252, 0, 2])
_RECORD = struct.Struct("<4I")
# Ethernet, IP, UDP and MoldUDP64
_HEADERS = struct.Struct(">12xHBxH4xBB6x4sHHH2x10sQH")


def _records(day: bytes) -> Iterator[bytes]:
    yield struct.pack("<IHH8xII", 0xA1B23C4D, 2, 4, 65535, 1)
    start = 0
    seq = 1
    number = 0
    while start < len(day):
        count, end = walk(day, start, _MESSAGES_IN_A_PACKET)
        size = _HEADERS.size + end - start
        for place in range(2):
            line = (number // 7 + place) % 2  # The lines take turns to be ahead.
            if number % _LOSS != 1000 + 3000 * line:
                time = divmod(_OPENING + number * _PACKET_NANOSECONDS + 700 * place, 10**9)
                fields = 0x0800, 0x45, size - 14, 9, 17, _LINES[line], 5000, 18000, size - 34, b"BENCHMARK1", seq, count
                yield _RECORD.pack(*time, size, size) + _HEADERS.pack(*fields) + day[start:end]
        start = end
        seq += count
        number += 1


def capture(place: Path) -> None:
    """A capture of lines A and B, beside the same messages in a plain file"""
    workload, plain = stocks_day(place)
    lines = write(place / "lines.pcap", _records(plain.read_bytes()))
    turns = [[checked(book_command(ITTOD, path), place, workload) for path in (plain, lines)] for _ in range(REPEATS)]
    from_plain, from_capture = zip(*turns, strict=True)
    seconds = median(cost.seconds for cost in from_capture)
    ratio = seconds / median(cost.seconds for cost in from_plain)
    more_memory = max(cost.peak_bytes for cost in from_capture) - max(cost.peak_bytes for cost in from_plain)
    figures = f"{lines.stat().st_size / seconds / 1e9:.2f} GB/s; {ratio:.2f} times the plain file's time"
    report("Capture of both lines", f"{figures}, and {more_memory / 1e6:.0f} MB more", ratio <= 2)
    lines.unlink()
