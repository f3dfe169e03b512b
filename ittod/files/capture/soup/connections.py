"""Follows the Soup connections in a capture, and tells a GLIMPSE snapshot from a channel's own stream."""

import marshal
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from ittod.disk.stream import FileError
from ittod.entries import Marker, Run
from ittod.feeds.detect import Shapes, best_fits
from ittod.feeds.table import Action
from ittod.files.capture.passed_over import address_name
from ittod.files.capture.soup.stream import Framing, ServerStream
from ittod.files.receive_times import PAIR
from ittod.files.scan import add_shapes
from ittod.transport.framing import Packet
from ittod.transport.soup import BLANK_SESSION, Accepted

SPOOL_MEMORY = 8 << 20  # Past this, what may be a snapshot waits in a temporary file.
_LARGEST_SNAPSHOT = 4 << 30  # Past this, it is taken for a stream.
_ENOUGH_MESSAGES = 200  # to say that a connection carries none of the feeds
_NEVER_IN_A_SNAPSHOT = {
    Action.EXECUTE,
    Action.CANCEL,
    Action.REPLACE,
    Action.REPLACE_QUOTE,
    Action.UPDATE,
    Action.DELETE,
    Action.DELETE_QUOTE,
    Action.DELETE_BLOCK,
}


class Flow(NamedTuple):
    """One way by which a channel's messages may come.

    - "mold": the datagrams to `address`.
    - "soup": the streams that the server at `address` sent, over any number of connections.
    - "unfinished": a connection that ended before it showed whether it was a stream or a snapshot.
    - "unnumbered": a connection whose login was not captured.
    """

    kind: Literal["mold", "soup", "unfinished", "unnumbered"]
    address: bytes  # empty for a file that holds a bare Soup stream
    connection: int = 0

    def describe(self) -> str:
        if self.kind == "mold":
            return f"Mold to {address_name(self.address)}"
        return f"Soup from {address_name(self.address)}" if self.address else "Soup"


class RunSpool:
    """Runs that wait to be read once, on disk if they are many."""

    def __init__(self) -> None:
        self.size = 0
        self.count = 0
        self.shapes: Counter[tuple[str, int]] = Counter()
        self._file = tempfile.SpooledTemporaryFile(SPOOL_MEMORY)  # noqa: SIM115
        self._runs = 0

    def __del__(self) -> None:
        self._file.close()

    def add(self, run: Run) -> None:
        add_shapes(self.shapes, run.body)
        record = marshal.dumps((run.seq, run.count, run.body, run.times))
        try:
            self._file.write(len(record).to_bytes(8) + record)
            self._file.flush()
        except OSError as error:
            raise FileError(f"a snapshot in it cannot be kept in {tempfile.gettempdir()}: {error.strerror}") from None
        self.size += len(run.body)
        self.count += run.count
        self._runs += 1

    def __iter__(self) -> Iterator[Run]:
        self._file.seek(0)
        for _ in range(self._runs):
            size = int.from_bytes(self._file.read(8))
            yield Run(*marshal.loads(self._file.read(size)))


@dataclass
class CapturedSnapshot:
    server: Flow
    session: bytes
    began: int  # the time of the login's answer
    ended: int
    next_seq: int
    runs: RunSpool


Delivery = tuple[Flow, Packet] | CapturedSnapshot


def _cannot_be_a_snapshot(shapes: Shapes) -> bool:
    fits = best_fits(shapes)
    if not fits:
        return sum(shapes.values()) >= _ENOUGH_MESSAGES
    return all(
        not feed.has_books
        or any(feed.by_type[letter].action in _NEVER_IN_A_SNAPSHOT for letter, _ in shapes if letter in feed.by_type)
        for feed in fits
    )


class SoupConnection:
    """A login at message 1 may be for a snapshot or for the whole day, so its messages wait until that shows."""

    def __init__(self, server: bytes, number: int, framing: Framing) -> None:
        self.flow = Flow("unnumbered", server, number)
        self.stream = ServerStream(framing)
        self.heard_at = 0
        self._number = number
        self._session = BLANK_SESSION
        self._began = 0
        self._spool: RunSpool | None = None
        self._runs: list[Run] = []  # since the last delivery

    @property
    def undecided(self) -> bool:
        return self._spool is not None

    @property
    def unfinished_flow(self) -> Flow:
        """The flow that its messages belong to if it ends while it is undecided."""
        return Flow("unfinished", self.flow.address, self._number)

    def read(self, parts: list[tuple[bytes, int]]) -> Iterator[Delivery]:
        """Takes the server's next bytes, each part with its time. Raises FileError where they stop being Soup."""
        try:
            for data, time in parts:
                yield from self._read_part(data, time)
        except FileError:
            yield from self._deliver()
            raise
        yield from self._deliver()

    def _read_part(self, data: bytes, time: int) -> Iterator[Delivery]:
        for event in self.stream.read(data):
            self.heard_at = time
            if isinstance(event, Run):
                event.times = PAIR.pack(event.seq, time) if time else b""
                self._runs.append(event)
                if len(event.body) > 1 << 16:  # Compressed Soup can inflate a long way in one part.
                    yield from self._deliver()
                continue
            yield from self._deliver()
            if isinstance(event, Accepted):
                yield from self._log_in(event, time)
            elif isinstance(event, Marker):
                yield from self._end_at_marker(event.next_seq)
            elif self._spool is None or self._spool.count:
                yield from self._as_stream(self.flow)
                seq = self.stream.next_seq
                yield self.flow, Packet(self._session, seq, seq, b"", ends_session=True)

    def _log_in(self, answer: Accepted, time: int) -> Iterator[Delivery]:
        yield from self.finish()
        self.flow = Flow("soup", self.flow.address)
        self._session = answer.session
        self._began = time
        self._spool = RunSpool() if answer.seq == 1 else None

    def _end_at_marker(self, next_seq: int) -> Iterator[Delivery]:
        """A replay's marker names the message after its last. A snapshot's numbers are its own."""
        if self._spool and next_seq != self._spool.count + 1:
            yield CapturedSnapshot(self.flow, self._session, self._began, self.heard_at, next_seq, self._spool)
            self._spool = RunSpool()  # The end of session that may follow is GLIMPSE's, and not the channel's.
            self.heard_at = 0
        else:
            yield from self._as_stream(self.flow)

    def _deliver(self) -> Iterator[Delivery]:
        if not self._runs:
            return
        runs = self._runs
        self._runs = []
        body = b"".join(run.body for run in runs)
        times = b"".join(run.times for run in runs)
        run = Run(runs[0].seq, sum(run.count for run in runs), body, times)
        if self._spool is None:
            yield self.flow, self._packet(run)
            return
        self._spool.add(run)
        goes_on_after_marker = run.seq + run.count != self._spool.count + 1
        if goes_on_after_marker or self._spool.size > _LARGEST_SNAPSHOT or _cannot_be_a_snapshot(self._spool.shapes):
            yield from self._as_stream(self.flow)

    def _as_stream(self, flow: Flow) -> Iterator[Delivery]:
        spool = self._spool
        self._spool = None
        for run in spool or ():
            yield flow, self._packet(run)

    def _packet(self, run: Run) -> Packet:
        return Packet(self._session, run.seq, run.seq + run.count, run.body, run.times)

    def finish(self) -> Iterator[Delivery]:
        return self._as_stream(self.unfinished_flow)
