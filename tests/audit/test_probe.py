"""`ittod probe`, on an exchange whose addresses can each be made wrong."""

import asyncio
import json
import os

import pytest

from tests.faults.trial import OPTIONS_TOP, another_channel, today, yesterday
from tests.faults.venue import Venue
from tests.harness import ittod

HASTY = "receive_buffer = 65536\n"
ONE_LOGIN = {"one_login": "account", "rest_seconds": 0.15}
LIMITS = "[channel.limits]\nrequest_timeout = 0.5\nline_timeout = 1\nline_lag = 0.5\nsoup_timeout = 3\n"


async def probe(place, venue, trading=True, extra="", edit=str):
    """The exit status, and the checks by address."""
    config = place / "probe.toml"
    config.write_text(edit(venue.config().replace("[channel.mold]\n", f"[channel.mold]\n{HASTY}")) + LIMITS + extra)
    environment = os.environ | {"VENUE_PASSWORD": "simulated"}
    venue.open()
    traffic = asyncio.create_task(venue.trade(60 * trading, rate=40))
    result = await asyncio.to_thread(ittod, "probe", "-c", config, "--json", "--seconds", 1.2, env=environment)
    traffic.cancel()
    assert b"simulated" not in result.stdout + result.stderr
    report = json.loads(result.stdout)
    assert report["ok"] == (result.returncode == 0)
    assert all(source.logins <= (3 if venue.lines else 6) for source in venue.sources)
    return result.returncode, {check["address"]: check for check in report["checks"]}


def failed(checks):
    assert all((check["problem"] is None) == check["ok"] for check in checks.values())
    return {address for address, check in checks.items() if not check["ok"]}


@pytest.mark.parametrize("trading", [True, False], ids=["busy", "quiet"])
@pytest.mark.parametrize("lines", [2, 0], ids=["mold", "soup"])
async def test_right_addresses_pass(place, lines, trading):
    async with Venue(today(300), lines=lines, requests=bool(lines), glimpse=1, soup=2, **ONE_LOGIN) as venue:
        status, checks = await probe(place, venue, trading)
    assert (status, failed(checks)) == (0, set())
    assert {source.address for source in venue.sources} <= checks.keys()
    live = checks[(venue.lines or venue.soup)[0].address]["detail"]
    assert "000012345B" in live and "agrees with" in live


@pytest.mark.parametrize("feed", [{}, {"feed": OPTIONS_TOP}], ids=["depth", "top"])
@pytest.mark.parametrize("trading", [True, False], ids=["busy", "quiet"])
async def test_only_the_servers_of_another_channel_fail(place, feed, trading):
    async with Venue(today(300, **feed), requests=2, glimpse=2, soup=2) as venue:
        venue.alongside.append(another_channel(300 if trading else 320, **feed))
        wrong = [venue.requests[0], venue.glimpse[1], venue.soup[0]]
        for source in wrong:
            source.serve(venue.alongside[0])
        status, checks = await probe(place, venue, trading)
    assert (status, failed(checks)) == (1, {source.address for source in wrong})


@pytest.mark.parametrize(
    ("setup", "wrong", "name"),
    [
        ({"requests": 1, "glimpse": 1}, lambda venue: [venue.lines[0], venue.requests[0]], {}),
        ({"requests": 1, "soup": 1}, lambda venue: [venue.lines[1]], {"name": "OTHER"}),
        ({"requests": 1, "soup": 1}, lambda venue: venue.lines, {}),
        ({"lines": 0, "soup": 2}, lambda venue: [venue.soup[0]], {}),
    ],
    ids=["a line and its request server", "a line of another name", "both lines", "the soup primary"],
)
async def test_it_takes_no_side_in_a_dispute(place, setup, wrong, name):
    async with Venue(today(300), **setup) as venue:
        venue.alongside.append(another_channel(300, **name))
        for source in wrong(venue):
            source.serve(venue.alongside[0])
        status, checks = await probe(place, venue)
    assert (status, failed(checks)) == (1, {source.address for source in venue.sources})
    for source in venue.lines or venue.soup:
        assert all(each.address in checks[source.address]["problem"] for each in venue.lines or venue.soup)


async def test_each_kind_of_trouble_says_what_to_do(place):
    async with Venue(today(300), requests=1, glimpse=1, soup=3) as venue:
        expected = {
            venue.lines[1]: "rp_filter",
            venue.requests[0]: "firewall",
            venue.glimpse[0]: "firewall",
            venue.soup[0]: "password",
            venue.soup[1]: "000012344B",
        }
        for source in (venue.lines[1], venue.requests[0], venue.glimpse[0]):
            source.go_down()
        venue.soup[0].refusal = b"A"
        venue.soup[1].serve(yesterday())
        (place / "file").touch()
        _, checks = await probe(place, venue, extra=f'[record]\ndirectory = "{place}/file/record"\n')
    assert failed(checks) == {source.address for source in expected} | {f"{place}/file/record"}
    for source, word in expected.items():
        assert word in checks[source.address]["problem"]


async def test_the_wrong_feed_is_named(place):
    async with Venue(today(300), lines=1) as venue:
        _, checks = await probe(place, venue, edit=lambda text: text.replace("itto-4.0", "itch-5.0"))
    assert "they fit itto-4.0" in checks[venue.lines[0].address]["problem"]


async def test_soup_alone_with_a_stuck_backup_or_a_replay_that_never_goes_live(place):
    async with Venue(today(300), lines=0, soup=2) as venue:
        venue.soup[1].serve(venue.today, stuck_at=100)
        assert failed((await probe(place, venue))[1]) == {venue.soup[1].address}
    async with Venue(today(300), lines=0, soup=1, marks_replay=True) as venue:
        assert "needs Mold" in (await probe(place, venue))[1][venue.soup[0].address]["problem"]
