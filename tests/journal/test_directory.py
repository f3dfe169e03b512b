"""A channel's directory on a host whose clock steps, and where someone has run the daemon as root."""

import contextlib
import os
import shutil

import pytest

from ittod.feeds import channel_feed
from ittod.journal.directory import JournalDirectory
from ittod.journal.file import JournalFile
from ittod.sim import market_day
from tests.harness import ROOT, Daemon, until
from tests.service.rig import exchange, logs, recorded, recording

SERVICE_USER = 65534
VERSION_1 = ROOT / "tests" / "fixtures" / "v1" / "itto-4.0.journal"
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as two users")


def begin(directory, year=None):
    """A new journal. With `year`, it is named as a clock that stood in that year would have named it."""
    file = JournalFile(directory, {})
    file.open()
    file.close()
    return file.path.rename(file.path.with_name(f"{year}{file.path.name[4:]}")) if year else file.path


def begin_as_first_release(directory, year):
    return shutil.copyfile(VERSION_1, directory.path / f"{year}0101T000000.000000Z-A.journal")


@contextlib.contextmanager
def as_service_user():
    os.seteuid(SERVICE_USER)
    try:
        yield
    finally:
        os.seteuid(0)


@pytest.fixture
def directory(place):
    directory = JournalDirectory(place / "x", keep_days=None)
    yield directory
    directory.unlock()


def test_the_latest_journal_is_the_last_begun_whatever_the_clock_said(directory):
    assert directory.latest() is None
    for year in 2031, 2090, 2029, 1970, 2030:
        assert begin(directory, year) == directory.latest()


def test_journals_of_the_first_release_take_their_place_before_and_after_a_rollback(directory):
    directory.lock()
    begin_as_first_release(directory, 2020)
    assert begin_as_first_release(directory, 2090) == directory.latest()
    assert begin(directory, 2030) == directory.latest()
    assert begin_as_first_release(directory, 2091) == directory.latest()
    assert begin(directory, 2030) == directory.latest()


async def test_a_restart_after_the_clock_stepped_back_restores_the_present_session(place):
    async with exchange(place) as sim, Daemon(place, recording() + sim.channel_config("x")) as daemon:
        await daemon.agrees_with(sim)
        earlier = await recorded(daemon, sim)
        sim.end_session()
        sim.new_day(market_day(channel_feed("itto-4.0"), instruments=8, number=1))
        await sim.run(None, 300)
        await daemon.agrees_with(sim)
        await recorded(daemon, sim)
        await daemon.stop()
        earlier.rename(earlier.with_name(f"2099{earlier.name[4:]}"))
        await daemon.start()
        assert (await logs(daemon, "saved_state_read"))["session"] == sim.session.name
        assert (await daemon.agrees_with(sim))["messages"] == 0


@needs_root
async def test_a_run_as_root_leaves_every_file_to_the_directory_s_owner(place):
    state = place / "state"
    state.mkdir()
    os.chown(state, SERVICE_USER, SERVICE_USER)
    config = recording(checkpoint_seconds=0.1)
    async with exchange(place) as sim, Daemon(place, config + sim.channel_config("x")) as daemon:
        await daemon.agrees_with(sim)
        await until((await recorded(daemon, sim)).with_suffix(".checkpoint").exists)
    left = {path.suffix or path.name: (path.stat().st_uid, path.stat().st_gid) for path in state.rglob("*")}
    assert left == dict.fromkeys(["x", "lock", ".journal", ".checkpoint"], (SERVICE_USER, SERVICE_USER))


@needs_root
@pytest.mark.parametrize("mode", [0o600, 0o644], ids=oct)
def test_root_s_files_in_the_service_s_directory_stop_neither_recording_nor_locking(place, directory, mode):
    directory.path.mkdir()
    (directory.path / "lock").touch(mode)
    begin_as_first_release(directory, 2090).chmod(mode)
    for path in place, directory.path:
        os.chown(path, SERVICE_USER, SERVICE_USER)
    with as_service_user():
        assert begin(directory) == directory.latest()
        with pytest.raises(BlockingIOError):
            JournalDirectory(directory.path, keep_days=None).lock()


@needs_root
def test_a_directory_of_root_s_is_explained_with_the_command_that_mends_it(place, directory):
    directory.path.mkdir()
    os.chown(place, SERVICE_USER, SERVICE_USER)
    with as_service_user():
        with pytest.raises(PermissionError) as refusal:
            begin(directory)
        assert f"`chown -R {SERVICE_USER}:0 {place}`" in directory.explain(refusal.value)
