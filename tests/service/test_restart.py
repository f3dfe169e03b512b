"""Coming back from local disk, and refusing to when what is there cannot be trusted."""

import asyncio
import contextlib
import fcntl
import os
import signal
import socket
import time
from pathlib import Path
from random import Random

import pytest

from ittod.feeds import channel_feed
from ittod.journal import checkpoint
from ittod.sim import Faults, market_day
from tests.channel.stage import packet
from tests.harness import Daemon, essentials, ittod, until
from tests.service import formats
from tests.service.rig import books_in, exchange, journals, logs, recorded, recording

WAYS = {
    "depth-on-mold": ("itto-4.0", ["mold", "requests", "glimpse", "soup"]),
    "depth-on-soup": ("itto-4.0", ["glimpse", "soup"]),
    "top-on-mold": ("bx-top-2.2", ["mold", "soup"]),
}


def children(daemon):
    found = []
    for thread in Path(f"/proc/{daemon.process.pid}/task").iterdir():
        with contextlib.suppress(OSError):
            found += map(int, (thread / "children").read_text().split())
    return found


async def kill_at_any_moment(daemon, journal, random):
    """A checkpoint that is under way goes on without the daemon."""
    await asyncio.sleep(random.uniform(0, 0.3))
    await daemon.stop(signal.SIGKILL)


async def kill_in_mid_checkpoint(daemon, journal, random):
    """A small pipe in place of the checkpoint's file holds its writer still, with a part written."""
    partial = journal.with_suffix(".partial")

    def lay_pipe():
        with contextlib.suppress(FileExistsError), journal.open() as lock, contextlib.suppress(BlockingIOError):
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)  # Then no checkpoint is between writing and renaming.
            os.mkfifo(partial)
            pipe = os.open(partial, os.O_RDWR | os.O_NONBLOCK)
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 4096)
            os.write(pipe, bytes(4000))
            return open(pipe, "rb", buffering=0)

    def writer():
        with contextlib.suppress(OSError):
            return next((pid for pid in children(daemon) if partial in map(Path.readlink, descriptors(pid))), None)

    def descriptors(pid):
        return Path(f"/proc/{pid}/fd").iterdir()

    with await until(lay_pipe):
        pid = await until(writer, "a checkpoint to begin")
        await daemon.stop(signal.SIGKILL)
        os.kill(pid, signal.SIGKILL)
    partial.unlink()
    partial.write_bytes(journal.with_suffix(".checkpoint").read_bytes()[: random.randrange(500)])


async def kill_in_mid_write(daemon, journal, random):
    await kill_at_any_moment(daemon, journal, random)
    with journal.open("ab") as file:
        file.write(formats.frame(b"R", bytes(100))[: random.randrange(1, 113)])


@pytest.mark.parametrize("way", WAYS)
async def test_killed_again_and_again_it_fetches_only_what_it_missed(place, monkeypatch, way):
    random = Random(way)
    feed, services = WAYS[way]
    async with (
        exchange(place, feed, services=services, faults=Faults(loss=0.05, duplication=0.05)) as sim,
        Daemon(place, recording(checkpoint_seconds=0.25) + sim.channel_config("x")) as daemon,
    ):
        served = []
        read = sim.session.read
        monkeypatch.setattr(sim.session, "read", lambda seq, count: served.append(seq) or read(seq, count))
        await daemon.agrees_with(sim)
        journal = await recorded(daemon, sim)
        spins = sim.counters.glimpse.logins
        await until(journal.with_suffix(".checkpoint").exists)
        for count, kill in enumerate((kill_in_mid_checkpoint, kill_at_any_moment, kill_in_mid_write), 1):
            safe = sim.seq
            traffic = asyncio.create_task(sim.run(500))
            await kill(daemon, journal, random)
            traffic.cancel()
            sim.publish(random.randrange(1, 300))
            kept = formats.last_seq(journal)
            served.clear()

            await daemon.start()
            channel = await daemon.agrees_with(sim)
            restored = await logs(daemon, "saved_state_read", count)
            assert restored["seq"] == kept >= safe
            assert restored["checkpoint_seq"]
            assert channel["messages"] == sim.seq - kept
            assert kept - 8 < min(served) <= kept  # A few that it has are asked for again, to compare.
            assert sim.counters.glimpse.logins == spins
            await recorded(daemon, sim)
        assert journals(place) == [journal]
        assert journal.stem.endswith(f"-{sim.session.name}")
        assert books_in(journal) == (0, essentials(await daemon.books()))
        assert not daemon.logged("saved_state_ignored") + daemon.logged("checkpoint_ignored")


def flip(path, at):
    data = bytearray(path.read_bytes())
    data[at] ^= 0x10
    path.write_bytes(data)


@contextlib.asynccontextmanager
async def stopped_with_state(place, services):
    """A journal that goes on past its checkpoint, and an exchange that has gone on past both."""
    async with (
        exchange(place, services=services) as sim,
        Daemon(place, recording() + sim.channel_config("x")) as daemon,
    ):
        await daemon.agrees_with(sim)
        journal = await recorded(daemon, sim)
        checkpoint.take(journal, 1000, False)
        sim.publish(200)
        await recorded(daemon, sim)
        await daemon.stop()
        sim.publish(200)
        yield sim, daemon, journal


SPOILED = [
    (lambda journal: flip(journal, -20), "damaged"),
    (lambda journal: formats.change_header(journal, feed="itch-4.0"), "another feed"),
    (lambda journal: formats.change_header(journal, created=int(time.time()) - 86400), "hours"),
    (lambda journal: formats.change_header(journal, created="today"), "hours"),
    (lambda journal: formats.change_header(journal, sources=["127.0.0.1:1"]), "addresses"),
    (lambda journal: flip(journal, 8), "version 19"),
]


async def test_a_spoiled_journal_is_reported_and_not_trusted(place):
    async with stopped_with_state(place, ["mold", "soup"]) as (sim, daemon, journal):
        whole = journal.read_bytes()
        for count, (spoil, words) in enumerate(SPOILED, 1):
            journal.write_bytes(whole)
            spoil(journal)
            before = journal.read_bytes()
            await daemon.start()
            assert (await daemon.agrees_with(sim))["messages"] == sim.seq
            assert words in (await logs(daemon, "saved_state_ignored", count))["reason"]
            await recorded(daemon, sim)
            await daemon.stop()
            assert journal.read_bytes() == before
            _, fresh = journals(place)
            fresh.unlink()


@pytest.mark.parametrize("services", [["mold", "soup"], ["soup"]], ids="-".join)
async def test_another_session_s_state_is_reported_and_not_trusted(place, services):
    async with stopped_with_state(place, services) as (sim, daemon, _):
        yesterday = sim.session.name
        sim.new_day(market_day(channel_feed("itto-4.0"), seed=5, instruments=16, number=1), start=2000)
        await daemon.start()
        assert (await daemon.agrees_with(sim))["messages"] == 2000
        assert yesterday in (await logs(daemon, "saved_state_ignored"))["reason"]


async def test_a_damaged_checkpoint_is_reported_and_the_journal_is_used_alone(place):
    async with stopped_with_state(place, ["mold", "soup"]) as (sim, daemon, journal):
        path = journal.with_suffix(".checkpoint")
        whole = path.read_bytes()
        random = Random(1)
        spoilers = [lambda at=at: flip(path, at) for at in (0, 8, 13, 40, -1, *random.sample(range(len(whole)), 20))]
        spoilers += [lambda size=size: path.write_bytes(whole[:size]) for size in (0, 30, len(whole) - 13)]
        for change in {"journal": "another"}, {"offset": 10**9}, {"missing": 7}, {"doubt": [1]}, {"next_seq": "1"}:
            spoilers.append(lambda change=change: formats.change_header(path, **change))
        for spoil in spoilers:
            path.write_bytes(whole)
            spoil()
            complaints = []
            rebuilt = checkpoint.rebuild(journal, 1000, False, complaints.append)
            assert (len(complaints), rebuilt.checkpoint_seq, rebuilt.ledger.next_seq) == (1, None, 1201)

        path.write_bytes(whole)
        flip(path, len(whole) // 2)
        await daemon.start()
        assert (await daemon.agrees_with(sim))["messages"] == 200
        assert "damaged" in (await logs(daemon, "checkpoint_ignored"))["reason"]


async def test_books_that_were_mixed_with_another_channel_s_are_built_again_after_a_restart(place):
    other = list(market_day(channel_feed("bx-top-2.2"), seed=6, instruments=16, messages=300).messages)
    async with (
        exchange(place, "bx-top-2.2", services=["mold", "soup"], start=0) as sim,
        Daemon(place, recording() + sim.channel_config("x")) as daemon,
    ):

        async def line_b_is_proven():
            return (await daemon.channel())["sources"][1]["verdict"] == "proven"

        sim.switch("B", False)
        host, port = (await daemon.reaches("live"))["lines"][1]["address"].split(":")
        sim.publish(100)
        await daemon.agrees_with(sim)
        own = sim.session.read(1, 100)
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            # Line B proves itself, and then goes on with another channel's messages before line A has its own.
            for seq in range(1, 100, 10):
                sock.sendto(packet(sim.session.name, seq, own[seq - 1 : seq + 9]), (host, int(port)))
            await until(line_b_is_proven)
            sock.sendto(packet(sim.session.name, 101, other[100:110]), (host, int(port)))
            await daemon.reaches("live", seq=110)
        sim.publish(200)
        await daemon.agrees_with(sim)
        journal = await recorded(daemon, sim)
        await daemon.stop()
        # The journal is cut where the books were found to be mixed, as if the daemon had died before mending them.
        data = journal.read_bytes()
        taint = formats.frame(b"T", dict(formats.frames(data))[b"T"])
        journal.write_bytes(data[: data.index(taint) + len(taint)])
        assert b"different messages" in ittod("book", journal).stderr
        await daemon.start()
        await daemon.reaches("live", messages=300)
        await daemon.agrees_with(sim)
        assert len(daemon.logged("saved_state_read")) == 1


async def test_books_that_were_stale_are_still_stale_after_a_restart(place):
    async with (
        exchange(place, services=["mold"], start=0) as sim,
        Daemon(place, f"{recording()}{sim.channel_config('x')}[channel.limits]\nrequest_timeout = 0.1\n") as daemon,
    ):
        sim.publish(300)
        await daemon.agrees_with(sim)
        sim.publish(5, lost_on="AB")
        sim.publish(100)
        await daemon.reaches("degraded", seq=sim.seq)
        checkpoint.take(await recorded(daemon, sim), 1000, False)
        await daemon.stop(signal.SIGKILL)
        await daemon.start()
        await daemon.reaches("degraded", seq=sim.seq, messages=0, reason="messages 301 to 305 were lost")
        assert all(book["stale"] for book in await daemon.books())
