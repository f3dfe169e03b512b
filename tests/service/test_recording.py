"""Journals: their names, their retention, and disks that fail."""

import contextlib
import dataclasses
import os
import resource
import time
from pathlib import Path

import pytest

from ittod.feeds import channel_feed
from ittod.sim import market_day
from tests.harness import Daemon, ittod, records, until
from tests.service import formats
from tests.service.rig import books_in, exchange, journals, logs, quiet_channel, recorded, recording


def day(number, session=None):
    made = market_day(channel_feed("itto-4.0"), instruments=8, number=number)
    return dataclasses.replace(made, session=session or made.session)


async def run_day(daemon, sim, next_day):
    sim.end_session()
    sim.new_day(next_day)
    await sim.run(None, 300)
    return await daemon.agrees_with(sim)


async def test_each_session_has_one_journal_with_a_plain_name(place):
    names = {
        "../../../x": "..%2F..%2F..%2Fx",
        "-rf *": "-rf%20%2A",
        "a\n\x1b[2J": "a%0A%1B%5B2J",
        "..": "..",
        "a.b": "a.b",
    }
    async with exchange(place, start=0) as sim, Daemon(place, recording() + sim.channel_config("x")) as daemon:
        await daemon.reaches("live")
        first = sim.session.name
        for number, name in enumerate(names):
            await run_day(daemon, sim, day(number, name))
        await recorded(daemon, sim)
    files = sorted(path for path in (place / "state").rglob("*") if path.is_file() and path.name != "lock")
    assert files == journals(place)
    assert [path.stem.partition("-")[2] for path in files] == [first, *names.values()]
    assert [formats.last_seq(path) for path in files] == [0, *[300] * len(names)]
    assert not any(path.stat().st_mode & 0o027 for path in files)
    assert books_in(files[-1]) == (0, sim.reference.books())


async def test_old_files_go_only_under_a_retention_setting(place):
    directory = place / "state" / "x"
    directory.mkdir(parents=True)
    old = [f"20200101T000000.000000Z-A{suffix}" for suffix in (".journal", ".checkpoint", ".partial")]
    not_ours = ["keep.journal", "20200101T000000.000000Z-A.journal.zst", "notes.txt"]
    recent = "20200102T000000.000000Z-B.journal"
    stuck = "20190101T000000.000000Z-C.journal"
    (directory / stuck).mkdir()
    for name in *old, *not_ours, recent, stuck:
        (directory / name).touch()
        os.utime(directory / name, (time.time() - 86400 * (2.9 if name == recent else 3.1),) * 2)
    async with exchange(place) as sim:
        for count, settings, gone in (1, {}, []), (2, {"keep_days": 3}, old):
            before = set(os.listdir(directory))
            async with Daemon(place, recording(**settings) + sim.channel_config("x")) as daemon:
                await logs(daemon, "recording", count)
                assert (await daemon.agrees_with(sim))["recording"]["ok"]
            assert before - set(os.listdir(directory)) == set(gone)
        assert [each["path"] for each in daemon.logged("file_not_removed")] == [str(directory / stuck)]
        assert len(daemon.logged("saved_state_read")) == 1  # Someone's copy of a journal does not hide the real one.


async def test_a_session_that_begins_on_a_full_disk_does_not_wait_for_the_last_one(place):
    async with exchange(place) as sim, Daemon(place, recording() + sim.channel_config("x")) as daemon:
        await daemon.agrees_with(sim)
        journal = await recorded(daemon, sim)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (journal.stat().st_size + 30_000,) * 2)
        await sim.run(None, 2000)
        stop = await logs(daemon, "recording_stopped")
        assert (stop["level"], stop["reason"], stop["journal"]) == (
            "error",
            "cannot write: File too large",
            str(journal),
        )
        await sim.run(None, 200)
        assert not (await daemon.agrees_with(sim))["recording"]["ok"]
        assert 1000 <= formats.last_seq(journal) < sim.seq

        assert (await run_day(daemon, sim, day(1)))["recording"]["ok"]
        assert await recorded(daemon, sim) != journal
        assert (await logs(daemon, "journal_incomplete"))["journal"] == str(journal)
        assert len(daemon.logged("recording_stopped")) == 1


@contextlib.contextmanager
def full_disk(daemon, journal):
    limit = resource.RLIMIT_FSIZE
    before = resource.prlimit(daemon.process.pid, limit)
    resource.prlimit(daemon.process.pid, limit, (journal.stat().st_size + 30_000, before[1]))
    yield
    resource.prlimit(daemon.process.pid, limit, before)


async def test_recording_resumes_when_there_is_room_and_owns_up_to_what_it_lacks(place):
    config = recording(queue_bytes=2_000_000)
    async with exchange(place) as sim, Daemon(place, config + sim.channel_config("x")) as daemon:
        await daemon.agrees_with(sim)
        journal = await recorded(daemon, sim)
        with full_disk(daemon, journal):
            await sim.run(None, 2000)
            await logs(daemon, "recording_stopped")
        assert (await logs(daemon, "recording_resumed"))["missed"] == 0
        assert await recorded(daemon, sim) == journal
        assert books_in(journal) == (0, sim.reference.books())
        await daemon.stop()

        daemon.config.write_text(daemon.config.read_text().replace("2000000", "30000"))
        await daemon.start()
        await daemon.agrees_with(sim)
        with full_disk(daemon, journal):
            while not (await daemon.agrees_with(sim))["recording"]["missed"]:
                await sim.run(None, 500)
        missed = (await logs(daemon, "recording_resumed", 2))["missed"]
        sim.publish(50)
        assert await recorded(daemon, sim) == journal
        status = (await daemon.agrees_with(sim))["recording"]
        assert (status["ok"], status["missed"]) == (True, missed)
        result = ittod("book", journal, "--json")
        assert f"messages {sim.seq - 49 - missed} to {sim.seq - 50}" in result.stderr.decode()
        assert {book["stale"] for book in records(result.stdout)} == {True}

        await daemon.stop()
        await daemon.start()
        await daemon.agrees_with(sim)


@pytest.mark.parametrize("make_room", [Path.unlink, lambda path: path.write_bytes(b"")], ids=["removed", "emptied"])
async def test_a_journal_that_is_taken_away_is_followed_by_one_that_starts_stale(place, make_room):
    async with exchange(place) as sim, Daemon(place, recording() + sim.channel_config("x")) as daemon:
        await daemon.agrees_with(sim)
        first = await recorded(daemon, sim)
        make_room(first)
        await logs(daemon, "recording", 2)
        sim.publish(50)
        second = await recorded(daemon, sim)
    assert daemon.logged("journal_removed")[0]["journal"] == str(first) != str(second)
    assert [kind for kind, _ in formats.frames(second.read_bytes())][:3] == [b"H", b"S", b"G"]


async def test_a_disk_that_hangs_stops_the_recording_and_nothing_else(place):
    async with (
        exchange(place) as sim,
        Daemon(place, recording(queue_bytes=100_000) + sim.channel_config("x")) as daemon,
    ):
        await daemon.agrees_with(sim)
        journal = await recorded(daemon, sim)
        await daemon.stop()
        for line in "AB":
            sim.switch(line, False)
        await daemon.start()
        await logs(daemon, "saved_state_read")
        journal.unlink()
        os.mkfifo(journal)  # Opening it to write never returns.
        for line in "AB":
            sim.switch(line, True)
        await daemon.agrees_with(sim)
        await sim.run(20_000, 4000)
        assert "100000 bytes behind" in (await logs(daemon, "recording_stopped"))["reason"]
        assert not (await daemon.agrees_with(sim))["recording"]["ok"]
        await run_day(daemon, sim, day(1))
        await sim.run(20_000, 4000)  # A new session's first messages may fit the room that was left.
        assert not (await daemon.agrees_with(sim))["recording"]["ok"]
        assert await daemon.stop() == 0


async def test_a_directory_that_cannot_be_made_is_reported_at_once_and_tried_again(place):
    (place / "state").touch()
    async with exchange(place) as sim, Daemon(place, recording() + sim.channel_config("x")) as daemon:
        assert (await logs(daemon, "record_directory_unusable"))["reason"] == "Not a directory"
        await logs(daemon, "recording_stopped")
        assert not (await daemon.agrees_with(sim))["recording"]["ok"]
        (place / "state").unlink()
        await logs(daemon, "recording_resumed")
        assert books_in(await recorded(daemon, sim)) == (0, sim.reference.books())


async def test_a_failed_checkpoint_is_reported_and_tried_again(place):
    async with (
        exchange(place) as sim,
        Daemon(place, recording(checkpoint_seconds=0.2) + sim.channel_config("x")) as daemon,
    ):
        await daemon.agrees_with(sim)
        path = (await recorded(daemon, sim)).with_suffix(".checkpoint")
        await until(lambda: path.exists() and formats.header(path)["next_seq"] == sim.seq + 1)
        path.with_suffix(".partial").mkdir()
        sim.publish(10)
        assert "Is a directory" in (await logs(daemon, "checkpoint_failed"))["reason"]
        path.with_suffix(".partial").rmdir()
        await until(lambda: formats.header(path)["next_seq"] == sim.seq + 1)
        assert (await daemon.agrees_with(sim))["recording"]["checkpoint_failures"] > 0
        assert not path.stat().st_mode & 0o027


async def test_two_daemons_cannot_record_one_channel(place):
    async with Daemon(place, recording() + quiet_channel()):
        result = ittod("run", "-c", Daemon(place, recording() + quiet_channel(), name="second").config)
    assert result.returncode == 1
    assert b"another ittod is recording in" in result.stderr
