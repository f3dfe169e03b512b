"""The `ittod` command. Each subcommand imports what it needs when it runs, so that all start quickly."""

import atexit
import gc
import os
from collections.abc import Callable
from typing import Annotated

import typer

from ittod import __version__
from ittod.cli.audit import audit
from ittod.cli.book import book
from ittod.cli.bridge import bridge
from ittod.cli.check import check
from ittod.cli.command import Command, Group
from ittod.cli.daemon import run
from ittod.cli.decode import decode
from ittod.cli.demo import demo
from ittod.cli.export import export
from ittod.cli.info import info
from ittod.cli.probe import probe
from ittod.cli.reload import reload
from ittod.cli.replay import replay
from ittod.cli.simulate import simulate
from ittod.cli.status import status
from ittod.cli.subscribe import subscribe
from ittod.cli.watch import watch

app = typer.Typer(cls=Group, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

_HEADINGS: dict[str, tuple[Callable[..., None], ...]] = {
    "Try it": (demo, simulate),
    "The daemon": (run, check, probe, audit, reload),
    "Subscribers": (status, subscribe, watch),
    "Files": (info, decode, book, export, replay),
}
for _heading, _commands in _HEADINGS.items():
    for _command in _commands:
        app.command(cls=Command, rich_help_panel=_heading)(_command)
app.add_typer(bridge, name="bridge", rich_help_panel="Subscribers")


def _version(wanted: bool) -> None:
    if wanted:
        print(f"ittod {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    """A feed handler for Nasdaq's options and equities feeds: exact books on a unix socket.

    Each command has its own --help.

    Examples:
      ittod demo
      ittod subscribe --help
      ittod --install-completion
    """


def main() -> None:
    # No command does linear algebra, and the threads that NumPy starts for it spin on the other cores for a while.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    atexit.register(gc.freeze)  # Otherwise Python walks every module for garbage, several times, as it exits.
    app(prog_name="ittod")
