"""The options and the reporting that every command on a file shares."""

import atexit
import contextlib
import datetime
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ittod.cli.names import complete_feed, symbol_option
from ittod.cli.terminal import FAILURE, USAGE, fail, printable, warn

if TYPE_CHECKING:
    from ittod.disk.input import Progress
    from ittod.feeds.table import Feed
    from ittod.files.channels import Channels, Selection
    from ittod.files.recording import Recording
    from ittod.files.remarks import Remarks


def _input_option(metavar: str, text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel="How to read the files", **more)


Files = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE",
        help="Plain files, captures or journals, compressed or not, or a directory of them. - is standard input.",
    ),
]
Market = Annotated[
    str | None,
    _input_option("LETTER", "For itch-5.0, whose feed it is: Q (Nasdaq), B (BX) or X (PSX).", show_default="Q"),
]
Date = Annotated[str | None, _input_option("YYYY-MM-DD", "The first day's date, if the files do not tell it.")]
Day = Annotated[str | None, _input_option("YYYY-MM-DD", "Read only this day.")]
Venue = Annotated[str | None, _input_option("NAME", "Read only this venue's channels, like NOM or BX.")]
FeedName = Annotated[
    str | None,
    _input_option("NAME", "The feed, if it cannot be told from the messages.", "--feed", autocompletion=complete_feed),
]
ChannelName = Annotated[
    str | None,
    _input_option("NAME", "Read only this channel: its name or, in a capture, its number, session or address."),
]
FirstSeq = Annotated[int | None, _input_option("N", "The number of a plain file's first message.", min=1, max=2**62)]
Snapshot = Annotated[
    str | None, _input_option("FILE", "Start from this GLIMPSE snapshot, and go on with the messages that follow it.")
]
Symbols = Annotated[list[str] | None, symbol_option("-s")]

_MOST_REMARKS = 20
# The progress bar is for a file this large, or this slow to read.
_PROGRESS_BYTES = 32 << 20
_PROGRESS_SECONDS = 1.0


def selection_of(
    files: str | list[str], *, date: str | None = None, day: str | None = None, venue: str | None = None, **options: Any
) -> "Selection":
    """`options` are the other fields of Options."""
    from ittod.files.channels import Selection
    from ittod.files.recording import Options

    paths = (files,) if isinstance(files, str) else tuple(files)
    return Selection(paths, Options(date=parse_date(date), day=parse_date(day, "--day"), **options), venue)


@contextlib.contextmanager
def reading(
    files: str | list[str], *, likely: "Feed | None" = None, progress: bool = True, **options: Any
) -> Iterator["Recording"]:
    """Opens one channel for a command. Faults are printed as they are met, and set the exit status on leaving."""
    from ittod.files.recording import open_recording

    chosen = selection_of(files, **options)
    with reporting(files, progress) as (remarks, show_progress):
        recording = open_recording(chosen.paths, remarks, chosen.options, show_progress, likely=likely)
        with contextlib.closing(recording):
            yield recording


@contextlib.contextmanager
def reading_channels(selection: "Selection", progress: bool = True) -> Iterator["Channels"]:
    """As `reading`, for every channel that is selected."""
    from ittod.files.channels import open_channels

    with (
        reporting(list(selection.paths), progress) as (remarks, show_progress),
        contextlib.closing(open_channels(selection, remarks, show_progress)) as channels,
    ):
        yield channels


@contextlib.contextmanager
def reporting(files: str | list[str], progress: bool = True) -> Iterator[tuple["Remarks", "Progress | None"]]:
    """Gives a reader the means to report, and turns its errors into the exit status."""
    from ittod.disk.stream import ChoiceError, FileError

    remarks = _PrintedRemarks()
    bar = _ProgressBar(files if isinstance(files, str) else files[0])
    try:
        yield remarks, bar.show if progress and os.isatty(2) else None
    except ChoiceError as error:
        fail(str(error), USAGE)
    except FileError as error:
        fail(str(error))
    finally:
        bar.stop()
        remarks.finish()
    if remarks.failed:
        raise typer.Exit(FAILURE)


def parse_date(text: str | None, option: str = "--date") -> datetime.date | None:
    try:
        return None if text is None else datetime.date.fromisoformat(text.strip())
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a date like 2026-12-21", param_hint=option) from None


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
