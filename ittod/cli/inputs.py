"""The options and the reporting that every command on a file shares."""

import contextlib
import os
import re
import stat
import sys
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ittod.cli.terminal import FAILURE, USAGE, fail, printable, warn

if TYPE_CHECKING:
    from ittod.channel.ledger import Ledger
    from ittod.entries import Entry
    from ittod.feeds.table import Feed
    from ittod.files.reader import Recording

File = Annotated[str, typer.Argument(help="A day's file, a capture or a journal, compressed or not; - for stdin.")]
FeedName = Annotated[str | None, typer.Option("--feed", help="The feed, if it cannot be told from the messages.")]
ChannelName = Annotated[str | None, typer.Option(help="Which of a capture's channels: its number, session or address.")]
FirstSeq = Annotated[int | None, typer.Option(min=1, max=2**62, help="The number of a plain file's first message.")]
Snapshot = Annotated[str | None, typer.Option(help="Start from this GLIMPSE spin, and go on in FILE from its M.")]
Symbols = Annotated[list[str] | None, typer.Option("--symbol", "-s", help="An instrument or underlying; repeatable.")]

_MOST_REMARKS = 20
_PROGRESS_FROM = 32 << 20


class Input:
    """One file being read. Faults are reported as they are met, and `finish` turns them into the exit status."""

    def __init__(
        self, path: str, feed: str | None = None, channel: str | None = None, first_seq: int | None = None
    ) -> None:
        from ittod.feeds import find_feed
        from ittod.files.reader import read

        self.name = "standard input" if path == "-" else path
        self.failed = False
        self._remarks = 0
        try:
            chosen = find_feed(feed) if feed else None
        except ValueError as error:
            fail(str(error), USAGE)
        with self._reporting():
            self.recording: Recording = read(self._chunks(path), self, chosen, channel, first_seq)
        if not hasattr(self, "recording"):
            raise typer.Exit(FAILURE)
        self.feed = self.recording.feed
        self.channel = self.recording.channel or re.sub(r"[^\w-]", "_", Path(path).name.split(".")[0], flags=re.A)[:32]
        self.channel = "stdin" if path == "-" else self.channel or "file"

    def warn(self, text: str, label: str = "warning") -> None:
        self._remarks += 1
        if self._remarks <= _MOST_REMARKS:
            warn(f"{self.name}: {text}", label)

    def fail(self, text: str) -> None:
        self.failed = True
        self.warn(text, "error")

    def guarded(self, entries: "Iterator[Entry]") -> "Iterator[Entry]":
        with self._reporting():
            yield from entries

    def entries(self, snapshot: str | None = None) -> "Iterator[Entry]":
        from ittod.entries import SpinEnd
        from ittod.files.join import from_seq, spin_entries

        if snapshot is None:
            yield from self.recording.entries
            return
        spin = Input(snapshot)
        if spin.feed.name not in (self.feed.name, self.feed.glimpse) and spin.feed.glimpse != self.feed.glimpse:
            fail(f"{spin.name} is a snapshot in the layout of {spin.feed.name}, and FILE is {self.feed.name}", USAGE)
        last = None
        for last in spin.guarded(spin_entries(spin.recording)):
            yield last
        spin.finish()
        if isinstance(last, SpinEnd):
            yield from from_seq(self.recording, last.next_seq)

    def judge(self, ledger: "Ledger") -> None:
        """Says why the books are stale. Only bad or missing messages are a failure."""
        doubt, malformed = ledger.doubt, ledger.counters()["malformed"]
        if doubt and doubt.kind == "wrong_feed":
            if not self.failed:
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
            fail(f"{self.name}: {error}", USAGE)
        except FileError as error:
            self.failed = True
            warn(f"{self.name}: {error}", "error")

    def _chunks(self, path: str) -> Iterator[bytes]:
        from ittod.files.stream import FileError

        try:
            with open(0 if path == "-" else path, "rb", buffering=0, closefd=path != "-") as file:
                facts = os.fstat(file.fileno())
                with _progress(self.name, facts.st_size if stat.S_ISREG(facts.st_mode) else None) as advance:
                    while chunk := file.read(1 << 18):
                        advance(len(chunk))
                        yield chunk
        except OSError as error:
            raise FileError(f"cannot be read: {error.strerror}") from None


@contextlib.contextmanager
def _progress(name: str, size: int | None) -> Iterator[Callable[[int], None]]:
    if not sys.stderr.isatty() or (size is not None and size < _PROGRESS_FROM):
        yield lambda _: None
        return
    from rich import progress
    from rich.console import Console

    label = progress.TextColumn("{task.description}", markup=False)
    columns = label, progress.BarColumn(), progress.DownloadColumn(), progress.TimeRemainingColumn()
    with progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(printable(Path(name).name), total=size)
        yield lambda count: bar.advance(task, count)


def read_messages(
    path: str, feed: str | None, group: str | None, *, snapshot: bool = False
) -> "tuple[Feed, Iterator[bytes]]":
    """One message at a time, for the simulator. Only a `snapshot` keeps its "M"."""
    from ittod.entries import Marker, Run
    from ittod.feeds import find_feed
    from ittod.transport.runs import messages

    source = Input(path, feed)

    def each() -> Iterator[bytes]:
        for entry in source.guarded(source.entries()):
            if isinstance(entry, Run) or (snapshot and isinstance(entry, Marker)):
                yield from messages(entry.body)

    found, rest, seen = source.feed, each(), []
    if source.failed:
        raise typer.Exit(FAILURE)
    if found.groups and not found.group and not group:
        for message in rest:  # The first message that only one group carries tells which this is.
            seen.append(message)
            carriers = [name for name, types in found.groups.items() if message[:1].decode("latin-1") in types]
            if len(carriers) == 1:
                group = carriers[0]
                break
    return find_feed(found.name, group or found.group), chain(seen, rest)
