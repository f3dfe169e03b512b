"""The socket's file."""

import grp
import os
import signal
import socket
import stat

import pytest

from ittod.publish.listener import listening
from tests.harness import Daemon, ittod
from tests.service.rig import quiet_channel


def another_group():
    groups = [each.gr_gid for each in grp.getgrall()] if os.geteuid() == 0 else os.getgroups()
    return next((grp.getgrgid(gid) for gid in groups if gid != os.getegid()), None) or pytest.skip("only one group")


async def test_the_default_mode_ignores_the_umask(place):
    async with Daemon(place, quiet_channel(), prefix=["sh", "-c", 'umask 077; exec "$@"', "sh"]) as daemon:
        assert stat.S_IMODE(daemon.socket.stat().st_mode) == 0o660


async def test_the_mode_and_group_are_settings(place):
    group = another_group()
    async with Daemon(place, f'mode = "0620"\ngroup = "{group.gr_name}"\n{quiet_channel()}') as daemon:
        assert (stat.S_IMODE(daemon.socket.stat().st_mode), daemon.socket.stat().st_gid) == (0o620, group.gr_gid)


def test_it_is_the_owner_s_alone_until_it_has_its_group(place, monkeypatch):
    modes = []
    chown = os.chown
    monkeypatch.setattr(os, "chown", lambda path, *ids: (modes.append(path.stat().st_mode), chown(path, *ids)))
    umask = os.umask(0)
    try:
        with listening(place / "s", 0o660, str(os.getegid())):
            assert modes == [stat.S_IFSOCK | 0o600]
    finally:
        os.umask(umask)


def test_with_no_group_it_needs_no_chown(place, monkeypatch):
    """A sandbox that filters privileged calls forbids even a chown that changes nothing."""
    monkeypatch.delattr(os, "chown")
    with listening(place / "s"):
        assert (place / "s").is_socket()


async def test_a_socket_in_use_is_refused_and_one_left_by_a_crash_is_replaced(place):
    async with Daemon(place, quiet_channel()) as daemon:
        second = ittod("run", "-c", daemon.config)
        assert second.returncode == 1
        assert b"it is in use" in second.stderr
        assert (await daemon.status())["daemon"]["pid"] == daemon.process.pid
        await daemon.stop(signal.SIGKILL)
        assert daemon.socket.is_socket()
        await daemon.start()


@pytest.mark.parametrize("kind", ["file", "directory", "link"])
def test_what_is_not_a_socket_is_left_alone(place, kind):
    daemon = Daemon(place, quiet_channel())
    make = {
        "file": daemon.socket.touch,
        "directory": daemon.socket.mkdir,
        "link": lambda: daemon.socket.symlink_to("t"),
    }
    make[kind]()
    before = daemon.socket.lstat()
    result = ittod("run", "-c", daemon.config)
    assert result.returncode == 1
    assert b"not a socket" in result.stderr
    assert daemon.socket.lstat() == before


async def test_stopping_leaves_a_successor_s_socket(place):
    async with Daemon(place, quiet_channel()) as daemon:
        daemon.socket.unlink()
        with socket.socket(socket.AF_UNIX) as successor:
            successor.bind(str(daemon.socket))
            assert await daemon.stop() == 0
            assert daemon.socket.is_socket()


async def test_the_longest_path_works_and_one_more_is_explained(place):
    name = "s" * (107 - len(f"{place}/.sock"))
    async with Daemon(place, quiet_channel(), name=name):
        pass
    result = ittod("run", "-c", Daemon(place, quiet_channel(), name=name + "s").config)
    assert result.returncode == 2
    assert b"publish.socket: the path is 108 bytes, and Linux allows a unix socket 107" in result.stderr
