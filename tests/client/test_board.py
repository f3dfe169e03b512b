"""The board, from real daemons."""

import array
import asyncio
import contextlib
import fcntl
import mmap
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time

import numpy
import pytest

from ittod import client
from ittod.sim import Simulator
from tests.client.venue import day, venue
from tests.harness import ITTOD, PATIENCE, ROOT, Daemon, Reader, body, until
from tests.plain_book import message


def example(page, language):
    return re.search(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)[1]


def true_bests(sim, prefix=""):
    def best(levels):
        return (int(levels[0][0].replace(".", "")), levels[0][1]) if levels else (0, 0)

    books = sim.reference.books(1).items()
    return {symbol: best(book["bids"]) + best(book["asks"]) for symbol, book in books if symbol.startswith(prefix)}


def bests_of(rows):
    held = rows[["symbol", "bid_price", "bid_size", "ask_price", "ask_size"]].tolist()
    return {row[0].decode(): row[1:] for row in held}


def wake_and_watch(daemon, best, wanted):
    """A daemon that wakes has old rows, and messages waiting. No read in between may be fresh."""
    assert bests_of(best.read()) != wanted
    daemon.process.send_signal(signal.SIGCONT)
    deadline = time.monotonic() + 0.3
    while time.monotonic() < deadline:
        rows = best.read()
        assert all(rows["flags"] & 1) or bests_of(rows) == wanted


async def agrees(best, wanted):
    def agreed():
        rows = best.read()
        return not best.stale and not any(rows["flags"] & 1) and bests_of(rows) == wanted

    assert wanted
    await until(agreed, "the board to have the exchange's prices")


async def turns_stale(best):
    await until(lambda: len(rows := best.read()) and all(rows["flags"] & 1) and best.stale, "stale rows")


async def test_it_carries_on_through_a_pause_a_kill_a_restart_and_a_new_day(place):
    async with venue(place) as (sim, daemon):
        with client.board(underlyings="aapl", socket=daemon.socket) as best:
            await agrees(best, true_bests(sim, "AAPL"))
            await until(lambda: daemon_connections(daemon, 1))
            for number in signal.SIGSTOP, signal.SIGKILL:
                daemon.process.send_signal(number)
                sim.publish(300)
                await turns_stale(best)
                if number == signal.SIGSTOP:
                    wake_and_watch(daemon, best, true_bests(sim, "AAPL"))
                else:
                    daemon.process.wait()
                    await until(lambda: len(best.read()) and best.unreachable)
                    await daemon.start()
                await agrees(best, true_bests(sim, "AAPL"))
            sim.end_session()
            sim.new_day(day(seed=6, number=1), 500)
            await agrees(best, true_bests(sim, "AAPL"))
            await daemon.stop()
            assert all(best.read()["flags"] & 1) and best.stale
        with pytest.raises(ValueError, match="closed"):
            best.read()


async def daemon_connections(daemon, count):
    return (await daemon.status())["daemon"]["connections"] == count


async def test_it_joins_several_daemons_and_follows_the_fresh_one_of_a_pair(place):
    options = {"start": 1000, "services": ("soup",), "password_file": place / "password", "heartbeat": 0.1}
    async with (
        Simulator(day(), **options) as sim,
        Daemon(place, sim.channel_config("x"), "first") as first,
        Daemon(place, sim.channel_config("x"), "second"),
        venue(place, "y", day("itch-5.0")) as (stocks, _),
    ):
        await first.reaches("live")
        with client.board(socket=place) as best, client.board(socket=place, channels="Y") as only_stocks:
            await agrees(best, true_bests(sim) | true_bests(stocks))
            await agrees(only_stocks, true_bests(stocks))
            await first.stop(signal.SIGKILL)
            sim.publish(300)
            await agrees(best, true_bests(sim) | true_bests(stocks))
            rows = best.read()
            assert sorted(rows["symbol"][rows["channel"] == b"y"].astype(str)) == sorted(true_bests(stocks))
        with pytest.raises(client.RefusedError, match="no channel 'z'; the channels are y"):
            client.board(socket=place / "y.sock", channels="z").read()


def test_with_no_daemon_it_raises_or_waits(place):
    with pytest.raises(client.UnreachableError, match="no such file"):
        client.board(socket=place / "none.sock").read()
    with client.board(socket=place / "none.sock", wait=True) as best:
        assert (len(best.read()["strike"]), best.stale) == (0, True)


def test_numpy_is_loaded_only_when_a_board_is_read():
    program = "import sys; from ittod.client import board; board(); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def take_file(sock):
    while True:
        data, extras, _, _ = sock.recvmsg(4096, socket.CMSG_SPACE(4))
        assert data
        if extras:
            return array.array("i", extras[0][2])[0]


async def test_no_reader_can_change_the_board(place):
    async with venue(place) as (sim, daemon):
        with socket.socket(socket.AF_UNIX) as sock:
            sock.settimeout(PATIENCE)
            sock.connect(str(daemon.socket))
            sock.sendall(b'{"op":"board"}\n' * 2)
            handed, again = take_file(sock), take_file(sock)
        assert os.path.sameopenfile(handed, again)
        for file in handed, os.open(f"/proc/self/fd/{again}", os.O_RDWR):
            size = os.fstat(file).st_size
            for harm in (
                lambda file=file: os.pwrite(file, b"x", 0),
                lambda file=file: os.ftruncate(file, 0),
                lambda file=file, size=size: os.ftruncate(file, 2 * size),
                lambda file=file: mmap.mmap(file, 0),
                lambda file=file: mmap.mmap(file, 0, prot=mmap.PROT_READ).madvise(mmap.MADV_REMOVE),
                lambda file=file: fcntl.fcntl(file, fcntl.F_ADD_SEALS, fcntl.F_SEAL_WRITE),
            ):
                with pytest.raises(PermissionError):
                    harm()
            os.close(file)
        os.close(again)
        sim.publish(200)
        with client.board(socket=daemon.socket) as best:
            await agrees(best, true_bests(sim))


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
async def test_the_examples_in_the_docs(place):
    source = (ROOT / "examples" / "board_reader.c").read_text()
    subprocess.run(
        ["cc", "-O2", "-Wall", "-Werror", "-o", place / "reader", "-xc", "-"], input=source.encode(), check=True
    )
    async with venue(place, today=day(letters="A")) as (sim, daemon):
        environment = os.environ | {"ITTOD_SOCKET": str(daemon.socket)}
        python = [sys.executable, "-c", example("subscribe/board.md", "python")]
        said = await asyncio.to_thread(subprocess.check_output, python, env=environment)
        assert re.match(rb"20\d\d-\d\d-\d\d [\d.]+ call is bid at \d", said)

        before = true_bests(sim)
        symbol = max(before, key=before.get)
        reader = await asyncio.create_subprocess_exec(
            place / "reader", daemon.socket, "x", symbol, stdout=subprocess.PIPE
        )

        async def prints(line):
            while (printed := await asyncio.wait_for(reader.stdout.readline(), PATIENCE)) != line.encode() + b"\n":
                assert printed

        try:
            await prints("{1} at {0}, {3} at {2}".format(*before[symbol]))
            while true_bests(sim)[symbol] == before[symbol]:
                sim.publish(50)
            await prints("{1} at {0}, {3} at {2}".format(*true_bests(sim)[symbol]))
            await daemon.stop()
            await prints("stale: ask for the board again")
        finally:
            with contextlib.suppress(ProcessLookupError):
                reader.kill()
            await reader.communicate()


def requotes(options, rounds):
    """Message n replaces the quote of option n % options, and makes both its sizes n."""
    fields = [("head", "S11"), ("refs", ">u8", 4), ("terms", ">u4", 4)]
    numbers = numpy.arange(options + 1, options * rounds + 1)
    messages = numpy.zeros(len(numbers), fields)
    messages["head"] = b"\0\x39K"
    messages["refs"] = 2 * numbers[:, None] + [-2 * options, 0, 1 - 2 * options, 1]
    messages["terms"] = numbers[:, None] * [0, 1, 0, 1] + [100, 0, 200, 0]
    opening = (message("J", 2 * n, 2 * n + 1, n % options, 100, n, 200, n) for n in range(1, options + 1))
    return body(*opening) + messages.tobytes()


async def test_every_read_beside_a_busy_writer_is_of_one_moment(place):
    options, rounds = 20_000, 40
    (place / "day").write_bytes(requotes(options, rounds))
    command = [
        *ITTOD,
        "replay",
        place / "day",
        "--feed",
        "itto-4.0",
        "--speed",
        "0",
        "--wait",
        "1",
        "--socket",
        place / "s",
    ]
    with subprocess.Popen(command) as replay, client.board(socket=place / "s", wait=True) as best:
        try:
            await until(lambda: best.read() is not None and not best.unreachable and (place / "s").exists())
            starter = await Reader.open(place / "s")
            starter.send(op="subscribe", streams=["events"])
            await starter.read_to("snapshot_end")
            seq = 0
            while seq < options * rounds:
                assert replay.poll() is None
                rows = best.read()
                if len(rows) == options:
                    seq = int(rows["seq"].max())
                    newest = seq - (seq - numpy.arange(1, options + 1)) % options
                    assert (rows["bid_size"] == newest).all() and (rows["ask_size"] == newest).all()
            starter.close()
        finally:
            replay.kill()


def test_a_board_is_made_by_a_python_that_was_built_for_an_old_c_library():
    program = """
import fcntl, os
for module in fcntl, os:
    for name in [name for name in vars(module) if "SEAL" in name or name.startswith(("MFD_", "memfd_"))]:
        delattr(module, name)
import ittod.service.daemon
from ittod.book.books import Books
from ittod.output.encoder import Encoder
from ittod.feeds import FEEDS
from ittod.publish.board import SharedBoard
board = SharedBoard(Encoder(Books(FEEDS["itto-4.0"]), "x"), "x", 1, 1.0)
print(os.readlink(f"/proc/self/fd/{board.file}"), os.get_inheritable(board.file))
"""
    said = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert said == "/memfd:ittod-board-x (deleted) False\n"
