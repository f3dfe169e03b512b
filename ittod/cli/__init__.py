"""The `ittod` command. Each subcommand imports what it needs when it runs, so that all start quickly."""

import atexit
import gc
import os
import sys
from collections.abc import Container
from importlib import import_module
from typing import Annotated

import typer

from ittod import __version__
from ittod.cli.command import Command

_HEADINGS = {
    "Try it": ("demo", "simulate"),
    "The daemon": ("run", "check", "probe", "audit", "reload"),
    "Subscribers": ("status", "subscribe", "watch", "bridge"),
    "Files": ("info", "decode", "book", "export", "replay"),
}
_COMMANDS = [name for names in _HEADINGS.values() for name in names]
_PACKAGES = {"The daemon": "ittod.cli.daemon", "Files": "ittod.cli.files"}  # The other commands are in this package.


def _version(wanted: bool) -> None:
    if wanted:
        print(f"ittod {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    """A feed handler for Nasdaq's options and equities feeds: exact books on a unix socket.

    Each command has its own --help, and the manual has a glossary of the terms.

    \b
    Examples:
      ittod demo
      ittod subscribe --help
      ittod --install-completion
    """


def _app_with(wanted: Container[str]) -> typer.Typer:
    # A terminal gets help under headings. Scripts and logs get plain text, with no box around an error.
    is_terminal = os.isatty(1) and os.isatty(2)
    app = typer.Typer(
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode="rich" if is_terminal else None,
    )
    app.callback()(_options)
    for heading, names in _HEADINGS.items():
        for name in names:
            if name in wanted:
                _add_command(app, name, heading)
    return app


def _add_command(app: typer.Typer, name: str, heading: str) -> None:
    module = import_module(f"{_PACKAGES.get(heading, __name__)}.{name}")
    command = getattr(module, name)
    if isinstance(command, typer.Typer):
        app.add_typer(command, name=name, rich_help_panel=heading)
    else:
        summary = command.__doc__.partition("\n")[0]  # Otherwise the plain list of commands cuts it short.
        app.command(cls=Command, short_help=summary, rich_help_panel=heading)(command)


def __getattr__(name: str) -> typer.Typer:
    """`app` has every command. It is made on demand, since a command that is named runs without the others."""
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _app_with(_COMMANDS)


def main() -> None:
    # No command does linear algebra, and the threads that NumPy starts for it spin on the other cores for a while.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    atexit.register(gc.freeze)  # Otherwise Python walks every module for garbage, several times, as it exits.
    named = [word for word in sys.argv[1:2] if word in _COMMANDS]
    app = _app_with(named or _COMMANDS)
    app(prog_name="ittod")
