"""`ittod reload` succeeds only if the whole file is then in force."""

import asyncio
import os
import socket

from ittod.journal.directory import JournalDirectory
from ittod.sim import SoupSettings
from tests.harness import Daemon, ittod, until
from tests.service.rig import QUIET, Systemd, exchange, free_port, logs, quiet_channel, recording

LOGINS = """
[channel.glimpse]
servers = ["127.0.0.1:{port}"]
username = "u"
password_env = "PASSWORD"
[channel.soup]
servers = ["127.0.0.1:{port}"]
username = "u"
password_file = "passwords/nom"
"""


async def reload(daemon, **env):
    arguments = "reload", "-c", daemon.config, "--pid", daemon.process.pid
    result = await asyncio.to_thread(ittod, *arguments, env=os.environ | env)
    return result.returncode, (result.stdout + result.stderr).decode()


async def test_a_file_that_is_not_taken_whole_fails_the_reload_and_shows_until_one_is(place):
    with Systemd(place / "notify") as systemd:
        async with Daemon(place, quiet_channel(), env=systemd.env) as daemon:
            good = daemon.config.read_text()
            for text, status, words, shown in (
                (good + "misspelt = 1\n", 2, "misspelt", "the reload was refused"),
                (good + "[metrics]\n", 1, "the changes to metrics need a restart", "the changes to metrics"),
                (good.replace("ittod.sock", "other.sock"), 1, "needs a restart", "the changes to publish"),
            ):
                daemon.config.write_text(text)
                found, said = await reload(daemon)
                assert found == status and words in said
                await until(lambda shown=shown: f"x waiting; {shown}" in systemd.heard()[-1])
            await logs(daemon, "restart_needed", 2)
            assert not (await daemon.status())["daemon"]["reload"]["ok"]

            daemon.config.write_text(good + '[log]\nlevel = "debug"\n')
            assert await reload(daemon) == (0, "Reloaded.\n")
            assert (await daemon.status())["daemon"]["reload"] == {"count": 4, "ok": True, "problem": None}
            await until(lambda: systemd.heard()[-1] == "STATUS=x waiting")


async def test_a_password_that_the_daemon_cannot_reread_fails_the_reload(place):
    for path in place / "passwords" / "nom", place / "credentials" / "passwords_nom":
        path.parent.mkdir()
        path.write_text("OldOne1\n")
    env = {"CREDENTIALS_DIRECTORY": str(place / "credentials"), "PASSWORD": "OldOne1"}
    async with Daemon(place, quiet_channel() + LOGINS.format(port=free_port()), env=env) as daemon:
        (place / "passwords" / "nom").write_text("NewOne2\n")
        status, said = await reload(daemon, **env | {"PASSWORD": "NewOne2"})
    assert status == 1
    assert "the new password of channel[x].glimpse, channel[x].soup needs a restart" in said
    assert "NewOne2" not in said


async def test_each_server_is_given_its_own_new_password_even_if_the_list_is_reordered(place):
    def config(*servers):
        return f'[[channel]]\nname = "x"\nfeed = "itto-4.0"\n[channel.soup]\nservers = [{", ".join(servers)}]\n'

    def table(sim, name):
        address = "{}:{}".format(*sim.addresses["soup"])
        return f'{{ address = "{address}", username = "{name}", password_file = "{name}.txt" }}'

    async with (
        exchange(place, services=["soup"], soup=SoupSettings("ONE", "RightOne1")) as one,
        exchange(place, services=["soup"], soup=SoupSettings("TWO", "RightTwo2")) as two,
    ):
        first, second = table(one, "ONE"), table(two, "TWO")
        (place / "ONE.txt").write_text("Wrong1")
        (place / "TWO.txt").write_text("Wrong2")
        async with Daemon(place, config(first, second)) as daemon:
            await until(lambda: one.counters.soup.rejections and two.counters.soup.rejections, "both refusals")
            original = daemon.config.read_text()
            (place / "TWO.txt").write_text("RightTwo2")
            daemon.config.write_text(original.replace(config(first, second), config(second, first)))
            status, said = await reload(daemon)
            assert status == 1 and "need a restart" in said
            await daemon.agrees_with(two)
            assert (one.counters.soup.logins, one.counters.soup.rejections) == (0, 1)

            (place / "ONE.txt").rename(place / "moved.txt")
            daemon.config.write_text(original.replace("ONE.txt", "moved.txt"))
            assert await reload(daemon) == (0, "Reloaded.\n")


async def test_a_new_channel_that_cannot_start_changes_nothing(place):
    async with Daemon(place, recording() + quiet_channel()) as daemon:
        good = daemon.config.read_text()
        without_x = good.partition("[[channel]]")[0] + quiet_channel().replace('"x"', '"y"')
        files = (await daemon.status())["daemon"]["open_files"]
        locked = JournalDirectory(place / "state" / "z", None)
        locked.lock()
        with socket.socket(type=socket.SOCK_DGRAM) as taken:
            taken.bind(("127.0.0.1", 0))
            for third, words in (
                (QUIET.format(port=taken.getsockname()[1]), "channel z: "),
                (quiet_channel(), "another ittod is recording"),
            ):
                daemon.config.write_text(without_x + third.replace('"x"', '"z"'))
                problem, channels = await daemon.reload()
                assert words in problem and channels == ["x"]
        locked.unlock()

        # Each name takes the port that the last one frees. A name that comes back finds its directory unlocked.
        for name in "yxyx":
            daemon.config.write_text(good.replace('"x"', f'"{name}"'))
            assert await daemon.reload() == (None, [name])
        assert not daemon.logged("line_unavailable")

        async def holds_no_more_files():
            return (await daemon.status())["daemon"]["open_files"] <= files

        await until(holds_no_more_files)
        daemon.config.write_text(good + "[defaults.limits]\nline_timeout = 9\n")
        assert await daemon.reload() == ("the changes to channel[x] need a restart", ["x"])
