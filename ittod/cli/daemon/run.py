"""`ittod run`, and the loading of a configuration for any command."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ittod.cli.terminal import USAGE, warn

if TYPE_CHECKING:
    from ittod.service.config.loading import Loaded

ConfigFile = Annotated[
    Path, typer.Option("--config", "-c", metavar="FILE", help="The daemon's configuration, in TOML.")
]


def run(config: ConfigFile) -> None:
    """Run the daemon, which keeps the books and serves them on a unix socket.

    It runs until it is interrupted, and logs to standard error. `ittod simulate` writes a configuration to try it with.

    \b
    Examples:
      ittod run --config ittod-sim.toml
    """
    # Until the event loop takes over the signals, there is nothing to reload and nothing to tidy.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    loaded = load_or_exit(config)
    from ittod.service import daemon

    # An ordinary exit would wait for any thread that is stuck on a disk or on a name lookup.
    os._exit(daemon.run(loaded))


def load_or_exit(path: Path) -> "Loaded":
    from ittod.service.config.loading import load

    with config_errors_explained():
        return load(path)


@contextmanager
def config_errors_explained() -> Iterator[None]:
    from ittod.service.config.loading import ConfigError

    try:
        yield
    except ConfigError as error:
        for line in str(error).splitlines():
            warn(line, "error")
        raise typer.Exit(USAGE) from None
