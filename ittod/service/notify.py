"""systemd's notification socket."""

import contextlib
import os
import socket


class Notifier:
    def __init__(self) -> None:
        """Takes systemd's variables out of the environment, so that no child process answers for the daemon."""
        address = os.environ.pop("NOTIFY_SOCKET", "")
        microseconds = os.environ.pop("WATCHDOG_USEC", "")
        pid = os.environ.pop("WATCHDOG_PID", str(os.getpid()))
        watched = microseconds.isdigit() and int(microseconds) > 0 and pid == str(os.getpid())
        self.watchdog_seconds = int(microseconds) / 1e6 if watched else None
        # A leading "@" stands for the zero byte of an abstract address.
        self._address = "\0" + address[1:] if address.startswith("@") else address

    def send(self, *lines: str) -> None:
        if self._address:
            kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, kind) as sock:
                sock.sendto("\n".join(lines).encode(), self._address)
