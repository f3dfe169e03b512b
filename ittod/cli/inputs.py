"""The options and the reporting that every command on a file shares."""

import atexit
import contextlib
import datetime
import os
import re
import stat
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from ittod.cli.terminal import FAILURE, USAGE, fail, printable, warn

if TYPE_CHECKING:
    from ittod.channel.ledger import Ledger
    from ittod.entries import Entry
    from ittod.feeds.table import Feed
    from ittod.files.reader import Content
    from ittod.files.recording import Recording

File = Annotated[str, typer.Argument(help="A day's file, a capture or a journal, compressed or not; - for stdin.")]
Files = Annotated[
    list[str],
    typer.Argument(help="Day files, captures or journals, compressed or not, or a directory of them; - for stdin."),
]
Market = Annotated[str | None, typer.Option(help="For itch-5.0, whose feed it is: Q, B or X.", show_default="Q")]
Date = Annotated[str | None, typer.Option(help="The first day's date, like 2026-12-21, if the files do not tell it.")]
FeedName = Annotated[str | None, typer.Option("--feed", help="The feed, if it cannot be told from the messages.")]
ChannelName = Annotated[str | None, typer.Option(help="Which of a capture's channels: its number, session or address.")]
FirstSeq = Annotated[int | None, typer.Option(min=1, max=2**62, help="The number of a plain file's first message.")]
Snapshot = Annotated[str | None, typer.Option(help="Start from this GLIMPSE spin, and go on in FILE from its M.")]
Symbols = Annotated[list[str] | None, typer.Option("--symbol", "-s", help="An instrument or underlying; repeatable.")]

Item = TypeVar("Item")

_MOST_REMARKS = 20
_PROGRESS_BYTES, _PROGRESS_SECONDS = 32 << 20, 1.0  # The bar is for a file this large, or this slow.


@contextlib.contextmanager
def reading(
    files: str | list[str],
    *,
    feed: str | None = None,
    market: str | None = None,
    date: str | None = None,
    channel: str | None = None,
    snapshot: str | None = None,
    first_seq: int | None = None,
    likely: "Feed | None" = None,
    progress: bool = True,
) -> Iterator["Recording"]:
    """Opens a recording for a command. Faults are printed as they are met, and set the exit status on leaving."""
    from ittod.files.recording import open_recording
    from ittod.files.stream import ChoiceError, FileError

    remarks = _PrintedRemarks()
    bar = _ProgressBar(files if isinstance(files, str) else files[0])
    try:
        recording = open_recording(
            files,
            remarks,
            feed=feed,
            market=market,
            date=parse_date(date),
            channel=channel,
            snapshot=snapshot,
            first_seq=first_seq,
            likely=likely,
            progress=bar.show if progress and os.isatty(2) else None,
        )
        with contextlib.closing(recording):
            yield recording
    except ChoiceError as error:
        fail(str(error), USAGE)
    except FileError as error:
        fail(str(error))
    finally:
        bar.stop()
        remarks.finish()
    if remarks.failed:
        raise typer.Exit(FAILURE)


def parse_date(text: str | None) -> datetime.date | None:
    try:
        return None if text is None else datetime.date.fromisoformat(text.strip())
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a date like 2026-12-21", param_hint="--date") from None


class _PrintedRemarks:
    """Prints the first few of each kind, so that warnings never crowd out an error."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()

    @property
    def failed(self) -> bool:
        return self._counts["error"] > 0

    def warn(self, text: str) -> None:
        self._print(text, "warning")

    def fail(self, text: str) -> None:
        self._print(text, "error")

    def _print(self, text: str, label: str) -> None:
        self._counts[label] += 1
        if self._counts[label] <= _MOST_REMARKS:
            warn(text, label)

    def finish(self) -> None:
        if left_out := sum(max(count - _MOST_REMARKS, 0) for count in self._counts.values()):
            warn(f"{left_out} more remarks were left out")


class _ProgressBar:
    """Appears once the input has proved large or slow, and goes when all has been read."""

    def __init__(self, name: str) -> None:
        self._name = "standard input" if name == "-" else Path(name).name
        self._began = time.monotonic()
        self._shown = contextlib.ExitStack()
        self._update: Callable[[int], None] | None = None

    def show(self, done: int, size: int | None) -> None:
        if done == size:
            self.stop()
        elif self._update:
            self._update(done)
        elif (size or 0) >= _PROGRESS_BYTES or time.monotonic() - self._began >= _PROGRESS_SECONDS:
            self._update = self._shown.enter_context(_progress(self._name, done, size))

    def stop(self) -> None:
        self._shown.close()


class Input:
    """One file being read. Faults are reported as they are met, and `finish` turns them into the exit status."""

    def __init__(
        self,
        path: str,
        feed: str | None = None,
        channel: str | None = None,
        first_seq: int | None = None,
        *,
        likely: "Feed | None" = None,
        progress: bool = True,
    ) -> None:
        from ittod.feeds import find_feed
        from ittod.files.reader import read

        self.name = "standard input" if path == "-" else path
        self.failed = False
        self._path = path
        self._remarks = 0
        self._chunks = _chunks(path, self.name if progress and os.isatty(2) else None)
        try:
            chosen = find_feed(feed) if feed else None
        except ValueError as error:
            fail(str(error), USAGE)
        with self._reporting():
            self.recording: Content = read(self._chunks, self, chosen, channel, first_seq, likely)
        if not hasattr(self, "recording"):
            raise typer.Exit(FAILURE)
        if self.recording.misfit:
            self.fail(self.recording.misfit)
        self.feed = self.recording.feed
        stem = "stdin" if path == "-" else re.sub(r"[^\w-]", "_", Path(path).name.split(".")[0], flags=re.A)[:32]
        self.channel = self.recording.channel or stem or "file"

    def warn(self, text: str, label: str = "warning") -> None:
        self._remarks += 1
        if self._remarks <= _MOST_REMARKS:
            warn(f"{self.name}: {text}", label)

    def fail(self, text: str) -> None:
        self.failed = True
        self.warn(text, "error")

    def ledger(self, trades: int = 0) -> "Ledger":
        from ittod.channel.ledger import Doubt, Ledger

        ledger = Ledger(self.feed, trades)
        if self.recording.misfit:
            ledger.suspect(Doubt("wrong_feed", self.recording.misfit))
        return ledger

    def guarded(self, items: Iterator[Item]) -> Generator[Item, None, None]:
        """Ends at a fault in the file, having reported it."""
        with self._reporting(), contextlib.closing(self._chunks):
            yield from items

    def entries(self, snapshot: str | None = None, last_seq: int | None = None) -> "Generator[Entry, None, None]":
        from ittod.files.join import until_seq

        entries = self.recording.entries if snapshot is None else self._after(self._open_spin(snapshot))
        return self.guarded(self._noting_gaps(entries if last_seq is None else until_seq(entries, last_seq)))

    def _open_spin(self, path: str) -> "Input":
        if self.recording.channel is not None:
            fail(f"{self.name}: a journal holds its own snapshots; leave --snapshot out", USAGE)
        if path == self._path == "-":
            fail("FILE and --snapshot cannot both be standard input", USAGE)
        spin = Input(path, likely=self.feed, progress=False)
        # Until its "M", a GLIMPSE 3.0 spin looks like the live feed that has the same layout.
        layout = spin.feed
        fits_glimpse = self.feed.glimpse is not None and _holds(layout, self.feed.glimpse)
        if layout.name != self.feed.name and not fits_glimpse:
            fail(f"{spin.name} is in the layout of {layout.name}, and {self.name} is {self.feed.name}", USAGE)
        return spin

    def _after(self, spin: "Input") -> "Iterator[Entry]":
        from ittod.entries import SpinEnd
        from ittod.files.join import from_seq, spin_entries

        last = None
        for last in spin.guarded(spin_entries(spin.recording)):
            yield last
        spin.finish()
        if isinstance(last, SpinEnd):
            yield from from_seq(self.recording, last.next_seq)

    def _noting_gaps(self, entries: "Iterator[Entry]") -> "Iterator[Entry]":
        """A gap is reported only when it is reached, since a command may start after it or stop before it."""
        from ittod.entries import Gap, Marker, Rewind, Run, Session, SpinEnd

        next_seq, named = 1, False
        for entry in entries:
            match entry:
                case Run(seq, count):
                    next_seq = seq + count
                case Session(name):
                    if named:
                        self.warn(f"session {name} begins after message {next_seq - 1}, with new books")
                    next_seq, named = 1 if named else next_seq, True
                case Rewind():
                    next_seq = 1
                case Gap(seq) | SpinEnd(seq) | Marker(seq):
                    lost = f"gap: messages {next_seq} to {seq - 1} are missing"
                    if seq > next_seq > 1 and isinstance(entry, SpinEnd):
                        self.warn(f"{lost}, and a snapshot stands in for them")
                    elif seq > next_seq > 1 and isinstance(entry, Gap):
                        # A journal may go on to a snapshot that mends the books.
                        (self.fail if self.recording.channel is None else self.warn)(lost)
                    next_seq = seq
            yield entry

    def judge(self, ledger: "Ledger") -> None:
        """Says why the books are stale. Only bad or missing messages are a failure."""
        doubt, malformed = ledger.doubt, ledger.counters()["malformed"]
        if doubt and doubt.kind == "wrong_feed":
            if not self.recording.misfit:
                self.fail(doubt.text)
        elif malformed:
            self.fail(f"{malformed} malformed messages were skipped; `ittod decode` shows each, with its number")
        elif doubt and doubt.kind == "gap" and doubt.seq > 1 and not self.failed:
            self.fail(f"{doubt.text}, so the books are stale")
        elif doubt:
            self.warn(f"{doubt.text}, so the books are stale")

    def finish(self) -> None:
        if self._remarks > _MOST_REMARKS:
            warn(f"{self.name}: {self._remarks - _MOST_REMARKS} more remarks were left out")
        if self.failed:
            raise typer.Exit(FAILURE)

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        from ittod.files.stream import ChoiceError, FileError

        try:
            yield
        except ChoiceError as error:
            self._chunks.close()
            fail(f"{self.name}: {error}", USAGE)
        except FileError as error:
            self._chunks.close()
            self.failed = True
            warn(f"{self.name}: {error}", "error")


def _holds(feed: "Feed", layout: str) -> bool:
    from ittod.feeds import FEEDS

    return set(FEEDS[layout].messages) <= set(feed.messages)


def _chunks(path: str, label: str | None) -> Generator[bytes, None, None]:
    """With a `label`, it shows its progress."""
    from ittod.files.stream import FileError

    try:
        with contextlib.ExitStack() as stack:
            file = stack.enter_context(open(0 if path == "-" else path, "rb", buffering=0, closefd=path != "-"))
            if file.isatty():
                raise FileError("it is a terminal; name a file, or pipe one in")
            facts = os.fstat(file.fileno())
            size = facts.st_size if stat.S_ISREG(facts.st_mode) else None
            show_at = time.monotonic() + (_PROGRESS_SECONDS if (size or 0) < _PROGRESS_BYTES else 0)
            show, done = None, 0
            while chunk := file.read(1 << 18):
                done += len(chunk)
                if show:
                    show(done)
                elif label and time.monotonic() >= show_at:
                    show = stack.enter_context(_progress(label, done, size))
                yield chunk
    except OSError as error:
        raise FileError(f"cannot be read: {error.strerror}") from None


@contextlib.contextmanager
def _progress(name: str, done: int, size: int | None) -> Iterator[Callable[[int], None]]:
    from rich import progress
    from rich.console import Console

    label = progress.TextColumn("{task.description}", markup=False)
    columns = label, progress.BarColumn(), progress.DownloadColumn(), progress.TimeRemainingColumn()
    console = Console(stderr=True, soft_wrap=True)
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        console.show_cursor()  # Or a command that is killed leaves the terminal without one.
        atexit.register(bar.stop)
        task = bar.add_task(printable(Path(name).name), total=size, completed=done)
        yield lambda count: bar.update(task, completed=count)
