"""`ittod demo`, as a process."""

import contextlib
import fcntl
import os
import pty
import signal
import struct
import subprocess
import sys
import termios

import pytest

from tests.harness import ITTOD, PATIENCE, ittod

# The daemon is another process, so only the simulator's idea of one book changes.
FORGERY = """
from ittod.cli import main
from ittod.sim import Reference

true_books = Reference.books

def forged(self):
    books = true_books(self)
    next(book for book in books.values() if book["bids"])["bids"][0][1] += 1
    return books

Reference.books = forged
main()
"""


@contextlib.contextmanager
def demo(place, *options, command=ITTOD, **streams):
    """Afterwards, no file and no process may be left."""
    environment = os.environ | {"TMPDIR": str(place), "TERM": "xterm-256color"}
    streams = streams or {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen([*command, "demo", *options], env=environment, start_new_session=True, **streams) as process:
        try:
            yield process
            process.wait(PATIENCE)
            assert not list(place.iterdir())
            with pytest.raises(ProcessLookupError):
                os.killpg(process.pid, 0)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ([], ["snapshot", "live", "AAPL", "books match"]),
        (["--feed", "bx-top-2.2", "--group", "T"], ["replay", "breaks match"]),
    ],
)
def test_it_passes(place, options, words):
    with demo(place, "--seconds", "1", *options) as process:
        output = process.stdout.read().decode()
    assert process.returncode == 0 and output.splitlines()[-1].startswith("PASS"), output
    assert all(word in output for word in words) and "\x1b" not in output


def test_the_verdict_can_fail(place):
    with demo(place, "--seconds", "0", command=[sys.executable, "-c", FORGERY]) as process:
        output = process.stdout.read().decode()
    assert process.returncode == 1 and "FAIL: 1 difference " in output, output


def test_ctrl_c_leaves_nothing(place):
    with demo(place, "--seconds", "600") as process:
        next(line for line in process.stdout if b"live" in line)
        os.killpg(process.pid, signal.SIGINT)
        output = process.stdout.read()
    assert process.returncode == 1 and b"interrupted" in output and b"Traceback" not in output


# On Python 3.13.0 the view crashed under uvloop. With uvloop barred, this test says so on any version.
WITHOUT_UVLOOP = "import sys; sys.modules['uvloop'] = None; from ittod.cli import main; main()"


def test_on_a_terminal_it_shows_the_view_until_q(place):
    command = [sys.executable, "-c", WITHOUT_UVLOOP]
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    with (
        open(ours, "r+b", buffering=0) as terminal,
        demo(place, "--seconds", "600", command=command, stdin=theirs, stdout=theirs, stderr=theirs) as process,
    ):
        os.close(theirs)
        screen = b""
        while b"trading" not in screen:
            screen += terminal.read(1 << 16)
        terminal.write(b"q")
        with contextlib.suppress(OSError):  # That is how a terminal ends.
            while True:
                screen += terminal.read(1 << 16)
    assert process.returncode == 0 and b"PASS" in screen and b"Traceback" not in screen


def test_a_feed_that_is_not_live_is_wrong_usage():
    result = ittod("demo", "--feed", "glimpse-3.0")
    assert result.returncode == 2 and b"snapshot layout" in result.stderr
