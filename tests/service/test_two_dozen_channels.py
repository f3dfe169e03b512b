"""A whole installation: 24 channels in three daemons, changed and broken under traffic."""

import asyncio
import contextlib
import json
import re

from ittod import client
from ittod.cli.status.configured import read_configured
from ittod.sim import Simulator
from tests.cli.test_watch import watching
from tests.client.venue import Listener, day, tape, tape_after
from tests.harness import Daemon, essentials, ittod, until

VENUES = {"NOM": "itto-4.0", "ISE": "options-depth-2.1", "PHLX": "options-top-2.1"}
DEFAULTS = """
[defaults]
venue = "{venue}"
feed = "{feed}"
glimpse = {{ username = "{username}", password_file = "password" }}
limits.max_delay = 30  # A stall of the machine must not make a channel stale.
"""
CHANNEL = """
[[channel]]
name = "{name}"
mold.lines = ["{A}", "{B}"]
mold.request_servers = ["{requests}"]
glimpse.servers = ["{glimpse}"]
"""


def channel(name, sim):
    return CHANNEL.format(name=name, **{part: "{}:{}".format(*address) for part, address in sim.addresses.items()})


@contextlib.asynccontextmanager
async def installation(place):
    """Gives the simulators, of which "nom-9" is in no configuration, and the daemons by venue."""
    async with contextlib.AsyncExitStack() as stack:
        sims, daemons = {}, {}
        for venue, feed in VENUES.items():
            names = [f"{venue.lower()}-{number}" for number in range(1, 10 if venue == "NOM" else 9)]
            for name, letters in zip(names, "ABCGIMNST", strict=False):
                options = {"services": ("mold", "requests", "glimpse"), "password_file": place / "password"}
                today = day(feed, instruments=4, letters=letters)
                sims[name] = await stack.enter_async_context(Simulator(today, start=100, heartbeat=0.3, **options))
            username = re.search(r'username = "(.*)"', sims[names[0]].channel_config("x"))[1]
            config = DEFAULTS.format(venue=venue, feed=feed, username=username)
            config += "".join(channel(name, sims[name]) for name in names[:8])
            daemons[venue] = await stack.enter_async_context(Daemon(place, config, venue))
        for venue, daemon in daemons.items():
            for index in range(8):
                await daemon.agrees_with(sims[f"{venue.lower()}-{index + 1}"], index=index)
        yield sims, daemons


def trades_in(lines):
    """A break is left out, since it lacks its terms if the trade came before the daemon's snapshot."""
    return [line for line in lines if line[0] == "trade"]


async def command(*arguments):
    result = await asyncio.to_thread(ittod, *arguments)
    return result.returncode, (result.stdout + result.stderr).decode()


@contextlib.asynccontextmanager
async def traffic(sims, boards):
    """Publishes on every channel, and reads the board meanwhile. Gives the channels that had a stale row."""
    stale = set()

    async def run():
        while not done:
            for sim in sims.values():
                sim.publish(3)
            rows = await asyncio.to_thread(boards.read)
            stale.update(rows["channel"][rows["flags"] & 1 == 1].astype(str))
            await asyncio.sleep(0.05)

    done = False
    task = asyncio.create_task(run())
    try:
        yield stale
    finally:
        done = True
        await task


async def test_channels_come_and_go_alone_and_what_is_dead_is_found(place):
    async with installation(place) as (sims, daemons):
        configs = [daemon.config for daemon in daemons.values()]
        assert sum(len(path.read_text().splitlines()) for path in configs) < 200
        await changes_disturb_no_other_channel(place, sims, daemons["NOM"])
        await a_dead_line_and_a_stopped_daemon_are_found(place, sims, daemons, configs)


async def changes_disturb_no_other_channel(place, sims, nom):
    def on_board():
        return set(boards.read()["channel"].astype(str))

    original = nom.config.read_text()
    changed = original.replace(channel("nom-2", sims["nom-2"]), channel("nom-9", sims["nom-9"]))
    plain = await nom.subscribe(streams=["book", "trades"], depth=0)
    with client.board(socket=place) as boards:
        async with Listener("book", "trades", depth=0, socket=place) as listener:
            start = len(listener.seen)
            async with traffic(sims, boards) as stale_on_board:
                await listener.until(lambda: len(listener.of(client.Trade)) > 5)
                nom.config.write_text(changed)
                assert await command("reload", "-c", nom.config) == (0, "Removed nom-2.\nAdded nom-9.\nReloaded.\n")
                await listener.until(lambda: listener.of(client.Removed) and not listener.mirror.stale("nom-9"))
            for name in sims.keys() - {"nom-2"}:
                await listener.agrees_with(sims[name], name)
                if name != "nom-9":
                    assert trades_in(listener.tape(name)) == trades_in(tape_after(sims[name], 100))
            assert listener.of(client.Removed) == [client.Removed("nom-2")]
            assert not listener.mirror.stale() and not list(listener.mirror.books("nom-2"))
            troubled = [
                each for each in listener.seen[start:] if getattr(each, "stale", isinstance(each, client.Reset))
            ]
            assert {each.channel for each in troubled} == {"nom-2", "nom-9"}
        assert stale_on_board <= {"nom-2", "nom-9"}
        await until(lambda: on_board() == sims.keys() - {"nom-2"} and not boards.stale)

    await plain.catch_up()
    assert {each["channel"] for each in plain.seen if each.get("stale") or "reset" in each["type"]} == {
        "nom-2",
        "nom-9",
    }
    held = {symbol: book for symbol, book in plain.books().items() if book["channel"] in ("nom-2", "nom-9")}
    assert essentials(held.values()) == sims["nom-9"].reference.books()
    of_new = tape(each for each in plain.of("trade") if each["channel"] == "nom-9")
    assert of_new == trades_in(tape_after(sims["nom-9"], max((each["last"] for each in plain.of("missed")), default=0)))


async def a_dead_line_and_a_stopped_daemon_are_found(place, sims, daemons, configs):
    sims["phlx-7"].switch("B", False)
    async with watching(place, configured=read_configured(configs).channels) as (_, press, shows):
        await shows(r"(?s)^ LIVE +PHLX phlx-7 .*B SILENT.*phlx-7: Line B at")
        await press("o")
        screen = await shows(r"24 channels: 0 stale, 1 with a problem.*\n LIVE +PHLX phlx-7 Line B at \S+ ")
        assert set(re.findall(r"\w+-\d", screen)) == sims.keys() - {"nom-2"}
        await daemons["ISE"].stop()
        await shows(
            r"no daemon at \S+ISE.sock.*\n( WAITING +ISE ise-\d +lost the daemon .*\n){8} LIVE +PHLX phlx-7 Line B"
        )
    async with watching(place, configured=read_configured(configs).channels) as (_, press, shows):
        await shows(r"STALE DATA  ise-1 \(and 7 more\): no daemon serves it")

    status, said = await command("status", "-c", *configs)
    assert status == 1 and "no daemon at" in said
    assert re.search(r"(?m)^phlx-7 +PHLX .* fresh .*\n  Line B at ", said)
    assert len(re.findall(r"(?m)^ise-\d +ISE +options-depth-2.1 +missing +STALE\n  No daemon serves", said)) == 8

    # The directory has no trace of the stopped daemon, so only its configuration can tell.
    status, said = await command("status", "--socket", place, "--json", "--venue", "ise", "-c", *configs)
    assert (status, len(json.loads(said)["missing"]), json.loads(said)["channels"]) == (1, 8, [])
    status, said = await command("status", "--socket", place, "--verbose", "--channel", "NOM-1", "-c", *configs)
    assert status == 0 and set(re.findall(r"[a-z]+-\d\b(?!\.)", said.replace(str(place), ""))) == {"nom-1"}
    assert said.count("Daemon at") == 1
