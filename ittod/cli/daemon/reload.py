"""`ittod reload`. A signal alone cannot tell its sender whether the daemon took the new configuration."""

import contextlib
import os
import signal
import socket
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ittod.cli.daemon.run import ConfigFile, load_or_exit
from ittod.cli.terminal import emit, fail, warn

if TYPE_CHECKING:
    from ittod.client import Status

_TIMEOUT = 10  # seconds for the daemon to read its file
_ASK_EVERY = 0.05  # seconds
_SOCKET_CHANGED = "If `socket` has changed, the daemon needs a restart."

Pid = Annotated[
    int | None,
    typer.Option(
        min=1, max=2**22, metavar="N", help="The daemon's process id, so that it also logs a file with a mistake."
    ),
]


def reload(config: ConfigFile, pid: Pid = None) -> None:
    """Have the running daemon add and remove channels, and reread its log level and passwords.

    It fails unless the whole file is then in force. Any other change of the file needs a restart.

    \b
    Examples:
      ittod reload --config ittod-sim.toml
    """
    from ittod.service.config.loading import passwords_needing_restart

    os.environ.pop("CREDENTIALS_DIRECTORY", None)  # The password files themselves count here, not systemd's copies.
    try:
        loaded = load_or_exit(config)
        earlier = _status(loaded.socket)
        daemon_pid = _process_serving(loaded.socket)
        if pid not in (None, daemon_pid):
            fail(f"another process serves {loaded.socket}. {_SOCKET_CHANGED}")
    except typer.Exit:
        if pid:  # Then the daemon's own log and metrics show the trouble too.
            with contextlib.suppress(OSError):
                os.kill(pid, signal.SIGHUP)
        raise
    _send_sighup(daemon_pid)
    before = earlier.daemon
    if "reload" not in before:
        warn(f"the daemon is version {before['version']}, which reports the outcome only in its log")
        return
    later = _status_after_reload(loaded.socket, before["reload"]["count"])
    for verb, having, lacking in ("Removed", earlier, later), ("Added", later, earlier):
        if names := sorted(_names(having) - _names(lacking)):
            emit(f"{verb} {', '.join(names)}.\n".encode())
    if not later.daemon["reload"]["ok"]:
        fail(later.daemon["reload"]["problem"])
    if settings := passwords_needing_restart(loaded, daemon_pid):
        fail(f"the new password of {', '.join(settings)} needs a restart, since the daemon has a copy from its start")
    emit(b"Reloaded.\n")


def _status(path: Path) -> "Status":
    from ittod.client import RefusedError, UnreachableError, status

    try:
        found = status(path)
    except (RefusedError, UnreachableError) as error:
        fail(f"{error}. {_SOCKET_CHANGED}")
    if "version" not in found.daemon:
        fail(f"what serves {path} is not a daemon. {_SOCKET_CHANGED}")
    return found


def _names(status: "Status") -> set[str]:
    return {channel["channel"] for channel in status.channels}


def _process_serving(path: Path) -> int:
    """The kernel is asked, since a daemon in a container knows itself by a number that is another process's here."""
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(_TIMEOUT)
            connection.connect(str(path))
            pid = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED)  # The credentials begin with the pid.
    except OSError as error:
        fail(f"cannot connect to {path}: {error}")
    if pid <= 0:
        fail(f"the daemon at {path} is outside this container; run `ittod reload` beside it")
    return pid


def _send_sighup(pid: int) -> None:
    try:
        os.kill(pid, signal.SIGHUP)
    except OSError as error:
        fail(f"cannot signal the daemon, process {pid}: {error.strerror}")


def _status_after_reload(path: Path, earlier_reloads: int) -> "Status":
    deadline = time.monotonic() + _TIMEOUT
    while (status := _status(path)).daemon["reload"]["count"] <= earlier_reloads:
        if time.monotonic() > deadline:
            fail(f"the daemon has not finished reading its configuration after {_TIMEOUT} s")
        time.sleep(_ASK_EVERY)
    return status
