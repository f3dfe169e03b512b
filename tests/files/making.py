"""Writers of every kind of file, which share no code with the readers, and a quick way to run a command."""

import contextlib
import io
import struct
from dataclasses import dataclass
from functools import cache
from random import Random

import typer.main

from ittod.cli import app
from ittod.disk.input import InputFile, Meter
from ittod.disk.stream import ChoiceError, FileError
from ittod.entries import Run
from ittod.feeds import FEEDS
from ittod.files.content import Choices
from ittod.files.reader import read
from ittod.journal import codec as journal
from ittod.sim import Reference, market_day
from ittod.transport.runs import messages
from tests.harness import body, essentials, records

ITTO = FEEDS["itto-4.0"]
A, B, C = ("233.252.0.1", 18000), ("233.252.0.2", 18000), ("233.252.0.3", 18001)
CLIENT = ("192.0.2.7", 40000)


@cache
def day(feed=ITTO, size=600, seed=1):
    return list(market_day(feed, seed=seed, instruments=6, messages=size).messages)


def plain(feed, some):
    return b"".join(message + b"\n" for message in some) if feed.text else body(*some)


def zeroed(some):
    return b"".join(b"\0\0" + message for message in some)


def journal_of(feed, *entries):
    header = {"feed": feed.name, "group": feed.group, "channel": "nom"}
    return journal.opening(journal.JOURNAL, header) + b"".join(map(journal.encode, entries))


def run_of(some, first, last):
    return Run(first, len(some[first - 1 : last]), body(*some[first - 1 : last]))


def mold(seq, some=(), session=b"DAY1", little=False):
    blocks = b"".join(len(message).to_bytes(2, "little" if little else "big") + message for message in some)
    return struct.pack("<10sIH" if little else ">10sQH", session.ljust(10), seq, len(some)) + blocks


def line(some, to=A, *, lost=(), first=1, start=0.0, pace=0.001, **options):
    """(time, destination, payload) for the messages from number `first`, packed in this line's own way."""
    rng, sent, seq = Random(str(to)), [], first
    while seq <= len(some):
        end, most = seq + 1, min(seq + rng.randint(1, 5), len(some) + 1)
        while end < most and (end in lost) == (seq in lost):
            end += 1
        if seq not in lost:
            sent.append((start + seq * pace, to, mold(seq, some[seq - 1 : end - 1], **options)))
        seq = end
    return sent


def frame(to, payload, link=1, vlans=(), trailer=b"", options=b"", protocol=17, fragment=0x4000):
    udp = struct.pack(">4H", 5000, to[1], 8 + len(payload), 0) + payload
    size, host = 20 + len(options), bytes(map(int, to[0].split(".")))
    ip = struct.pack(">BxH2xHBB6x4s", 0x40 + size // 4, size + len(udp), fragment, 9, protocol, host) + options + udp
    kinds = b"".join(struct.pack(">HH", tag, 141) for tag in vlans) + b"\x08\x00"
    heads = {0: b"\2\0\0\0", 1: bytes(12) + kinds, 101: b"", 113: bytes(14) + kinds}
    return heads.get(link, kinds[:2] + bytes(18) + kinds[2:]) + ip + trailer


def frames(sent, **options):
    return [(time, frame(to, data, **options)) for time, to, data in sorted(sent, key=lambda each: each[0])]


def pcap(timed, order="<", digits=6, link=1, snap=65535):
    parts = [struct.pack(order + "IHH8xII", 0xA1B2C3D4 if digits == 6 else 0xA1B23C4D, 2, 4, snap, link)]
    for time, data in timed:
        clock = divmod(round((1.7e9 + time) * 10**digits), 10**digits)
        parts.append(struct.pack(order + "4I", *clock, len(data[:snap]), len(data)) + data[:snap])
    return b"".join(parts)


def pcapng(timed, order="<", digits=6, link=1, snap=65535, simple=False):
    def block(kind, data):
        data += bytes(-len(data) % 4)
        return struct.pack(f"{order}II{len(data)}sI", kind, len(data) + 12, data, len(data) + 12)

    resolution = struct.pack(order + "HH4sHHB3x4x", 2, 3, b"eth", 9, 1, digits)
    interface = block(1, struct.pack(order + "H2xI", link, snap) + resolution)
    unused = b"" if simple else block(1, struct.pack(order + "H2xI", 147, 0))
    parts = [
        block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1)),
        unused,
        interface,
        block(4, bytes(4)),
    ]
    for time, data in timed:
        clock = divmod(round((1.7e9 + time) * 10**digits), 1 << 32)
        head = [len(data)] if simple else [1, *clock, len(data[:snap]), len(data)]
        parts.append(block(3 if simple else 6, struct.pack(f"{order}{len(head)}I", *head) + data[:snap]))
    return b"".join(parts)


def piped(chunks):
    return InputFile("pipe", lambda: chunks, Meter(), rereadable=False)


class Reading:
    """What the reader makes of some bytes, when they come `step` at a time."""

    def __init__(self, data, feed=None, step=1 << 18, **options):
        self.feed = self.error = None
        self.entries, self.remarks = [], []
        self.warn = self.fail = self.remarks.append
        try:
            source = piped(data[at : at + step] for at in range(0, len(data), step))
            recording = read([source], Choices(feed, **options), self)
            self.feed = recording.feed
            self.entries.extend(recording.entries)
        except (FileError, ChoiceError) as error:
            self.error = error
        runs = [entry for entry in self.entries if isinstance(entry, Run)]
        self.numbered = [pair for run in runs for pair in enumerate(messages(run.body), run.seq)]
        self.messages = [message for _, message in self.numbered]


@dataclass
class Result:
    status: int
    out: bytes
    err: str

    @property
    def records(self):
        return records(self.out)

    def has_books(self, feed, some):
        """Whether it succeeded, and printed the fresh books that those messages make."""
        fresh = self.status == 0 and not any(book["stale"] for book in self.records)
        return fresh and essentials(self.records) == Reference(feed, some).books()


_COMMAND = typer.main.get_command(app)


def command(*arguments):
    """Runs a command in this process."""
    out, err, status = io.TextIOWrapper(io.BytesIO(), write_through=True), io.StringIO(), 0
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            _COMMAND.main(list(map(str, arguments)), "ittod")
        except SystemExit as end:
            status = end.code or 0
    return Result(status, out.buffer.getvalue(), err.getvalue())


def saved(directory, data, name="day.dat"):
    (directory / name).write_bytes(data)
    return directory / name
