"""`ittod replay`, as a real process with a plain subscriber."""

import asyncio
import contextlib
import gzip
import signal
import socket
import subprocess
import time

import pytest

from ittod.entries import Session, SpinData, SpinEnd, SpinStart
from ittod.feeds import find_feed
from ittod.sim import Reference, take_spin
from tests.files.making import ITTO, command, day, frames, journal_of, line, pcap, run_of, saved
from tests.harness import ITTOD, Reader, body, essentials, records, until

DAY = day(size=3000)


@contextlib.asynccontextmanager
async def replaying(place, data, *options, stdin=None, **request):
    """Gives the process and a subscriber, for whom the replay has waited."""
    path, log = "-" if stdin else saved(place, data), place / "log"
    arguments = [*ITTOD, "replay", path, "--socket", place / "s", "--wait", "1", *map(str, options)]
    with log.open("wb") as err, subprocess.Popen(arguments, stdin=stdin, stderr=err) as process:
        try:
            if stdin:
                process.stdin.write(data)
                process.stdin.flush()
            await until(lambda: "serving" in log.read_text() or process.poll() is not None)
            with contextlib.closing(await Reader.open(place / "s")) as reader:
                reader.send(op="subscribe", streams=["book", "trades"], depth=0, **request)
                yield process, reader
        finally:
            process.kill()
    assert "Traceback" not in log.read_text()


async def exit_status(process):
    await until(lambda: process.poll() is not None, "the replay to exit")
    return process.returncode


def trade_numbers(reader):
    return [each["seq"] for each in reader.of("trade", "break")]


@pytest.mark.parametrize("speed", [0, 1e5, 1e9])
async def test_a_subscriber_gets_every_trade_and_the_last_books(place, speed):
    async with replaying(place, gzip.compress(body(*DAY)), "--speed", speed, "--exit") as (process, reader):
        await reader.read_to("shutdown")
        assert await exit_status(process) == 0
    truth = Reference(ITTO, DAY)
    assert essentials(reader.books().values()) == truth.books()
    assert not any(book["stale"] for book in reader.books().values())
    assert trade_numbers(reader) == [trade["seq"] for trade in truth.trades]
    assert [each["state"] for each in reader.of("channel")] == ["waiting", "live", "ended"]
    assert not (place / "s").exists()


@pytest.mark.parametrize(("speed", "request_keys"), [(0, {}), (1e9, {"conflate": False})])
async def test_a_backtest_gets_every_change_that_an_export_has(place, speed, request_keys):
    exported = command("export", saved(place, body(*DAY)), "--stream", "book", "--depth", 0).records
    async with replaying(place, body(*DAY), "--speed", speed, "--exit", **request_keys) as (_, reader):
        await reader.read_to("shutdown")
    assert len(exported) > len(DAY) / 2
    assert [each | {"date": None} for each in reader.of("book")] == exported
    assert [each["type"] for each in reader.seen[-3:]] == ["channel", "session_end", "shutdown"]


async def test_books_go_stale_when_the_time_goes_back(place):
    """A top-of-market feed has no references, so only the time shows that two days were joined."""
    feed = find_feed("bx-top-2.2")
    second = [data for data in day(feed, seed=2) if data[:1] + data[-1:] != b"SO"]
    async with replaying(place, body(*day(feed)[:400], *second), "--speed", 0, "--exit") as (_, reader):
        await reader.read_to("shutdown")
    assert [each["state"] for each in reader.of("channel")] == ["waiting", "live", "degraded", "ended"]
    assert {book["stale"] for book in reader.of("book") if book["seq"] > 400} == {True}
    assert "the time goes back" in (place / "log").read_text()


async def test_it_does_not_exit_while_a_reader_has_yet_to_take_the_last_records(place):
    """The reader pauses when the replay stops listening, which is while the last bytes are still in its buffer."""
    path, data = saved(place, body(*DAY)), b""
    arguments = [*ITTOD, "replay", path, "--socket", place / "s", "--wait", "1", "--speed", "0", "--exit"]

    def listening():
        with socket.socket(socket.AF_UNIX) as probe:
            return probe.connect_ex(str(place / "s")) == 0

    with subprocess.Popen(arguments) as process, socket.socket(socket.AF_UNIX) as sock:
        try:
            await until(lambda: sock.connect_ex(str(place / "s")) == 0)
            sock.sendall(b'{"op":"subscribe","depth":0}\n')
            while (place / "s").exists() and (unread := sock.recv(1 << 13)):
                data += unread
                await asyncio.sleep(0.002)
                if not listening():
                    break
            await asyncio.sleep(1)  # A daemon that is stopped waits for half as long.
            data += b"".join(iter(lambda: sock.recv(1 << 20), b""))
            assert await exit_status(process) == 0
        finally:
            process.kill()
    assert [each["type"] for each in records(data)[-2:]] == ["session_end", "shutdown"]


async def test_messages_keep_their_pace_and_a_lull_is_cut_short(place):
    times, began = [1, 1.6, 50_000], time.monotonic()
    data = body(*(b"S\0\0" + int(time * 1e9).to_bytes(6) + b"O" for time in times))
    async with replaying(place, data, "--speed", 0.5) as (process, reader):
        await reader.read_to("channel", state="ended", seq=3)
        assert time.monotonic() - began > 3
        reader.send(op="books")
        await reader.read_to("snapshot_end")
        process.send_signal(signal.SIGINT)
        assert await exit_status(process) == 0


async def test_a_capture_from_mid_day_with_a_gap_is_never_fresh(place):
    data = pcap(frames(line(DAY[:600], first=100, lost=range(200, 210))))
    async with replaying(place, data, "--speed", 0, "--exit") as (process, reader):
        await reader.read_to("shutdown")
        assert await exit_status(process) == 1
    assert all(each["stale"] for each in reader.of("channel", "book"))
    assert [(each["first"], each["last"]) for each in reader.of("missed")] == [(1, 99), (200, 209)]


async def test_a_journal_that_starts_from_a_snapshot(place):
    spin = SpinStart("glimpse-3.0"), SpinData(body(*take_spin(Reference(ITTO, DAY[:1000]))[:-1])), SpinEnd(1001)
    data = journal_of(ITTO, Session("S"), *spin, run_of(DAY, 1001, 2000))
    async with replaying(place, data, "--speed", 0, "--exit") as (_, reader):
        await reader.read_to("shutdown")
    assert essentials(reader.books().values()) == Reference(ITTO, DAY[:2000]).books()
    assert [each["seq"] for each in reader.of("channel") if not each["stale"]] == [1000, 2000]


async def test_a_trade_group_has_no_books(place):
    feed = find_feed("bx-top-2.2", "T")
    async with replaying(place, body(*day(feed)), "--speed", 0, "--exit") as (_, reader):
        await reader.read_to("shutdown")
    assert reader.of("book") == []
    assert trade_numbers(reader) == [trade["seq"] for trade in Reference(feed, day(feed)).trades]


async def test_it_stops_while_standard_input_is_quiet(place):
    async with replaying(place, body(*DAY[:500]), "--speed", 0, stdin=subprocess.PIPE) as (process, reader):
        await reader.read_to("book", seq=500)
        process.terminate()
        assert await exit_status(process) == 0


def test_wrong_usage(place):
    path = saved(place, body(*DAY[:9]))
    assert command("replay", path, "--speed", "nan").status == 2
    result = command("replay", path, "--socket", path)
    assert (result.status, path.read_bytes()) == (1, body(*DAY[:9]))
