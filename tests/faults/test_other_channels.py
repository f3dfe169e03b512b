"""An address from the wrong row of Nasdaq's table."""

import asyncio

import pytest

from tests.faults.trial import BX_TOP, BX_TRADES, ITCH, ITTO, OPTIONS_TOP, Trial, another_channel, today
from tests.faults.venue import Venue
from tests.harness import until


def label(value):
    return getattr(value, "label", None)


def misdirect(venue, *sources, lead=0, **options):
    """Makes these addresses another channel's, which trades in step with this one."""
    other = another_channel(venue.today.seq + lead, venue.today.feed, **options)
    venue.alongside.append(other)
    for source in sources:
        source.serve(other)
    return other


def start_trading_at_the_first_login(venue, source):
    """The daemon then has live messages to hold against what that server gives."""
    source.delay = 0.06
    source.on_login = lambda: venue.publish(30 if source.logins == 1 else 0)


@pytest.mark.parametrize(
    ("feed", "service"),
    [(BX_TOP, "glimpse"), (OPTIONS_TOP, "glimpse"), (ITCH, "glimpse"), (BX_TOP, "soup"), (BX_TRADES, "soup")],
    ids=label,
)
async def test_joining_from_another_channel_s_server_stays_stale_and_names_it(place, feed, service):
    venue = Venue(today(200, feed), **{service: 1})
    (server,) = getattr(venue, service)
    misdirect(venue, server)
    start_trading_at_the_first_login(venue, server)
    async with Trial(place, venue) as trial:
        await trial.sets_aside(server, "contradicted", trading=True)
        await trial.reaches(lambda status: server.address in status["reason"], "the reason to name it", trading=True)
        assert not trial.was_ever_fresh
        server.serve(venue.today)
        server.delay = 0
        await trial.comes_right(trading=True)


@pytest.mark.parametrize(("lines", "feed"), [(2, ITTO), (2, BX_TOP), (0, ITTO)], ids=label)
async def test_another_channel_s_snapshot_gives_way_to_a_right_replay(place, lines, feed):
    venue = Venue(today(500, feed), lines=lines, glimpse=1, soup=1)
    misdirect(venue, *venue.glimpse)
    start_trading_at_the_first_login(venue, *venue.glimpse)
    async with Trial(place, venue) as trial:
        await trial.comes_right(trading=True)
        await trial.sets_aside(*venue.glimpse, "contradicted")


@pytest.mark.parametrize(
    ("feed", "wrong", "right"),
    [
        (BX_TOP, "requests", "requests"),
        (BX_TOP, "requests", "glimpse"),
        (ITTO, "requests", "soup"),
        (BX_TOP, "soup", "soup"),
        (ITTO, "soup", "glimpse"),
    ],
    ids=label,
)
async def test_a_gap_is_not_filled_with_another_channel_s_messages(place, feed, wrong, right):
    venue = Venue(today(0, feed), **({wrong: 2} if wrong == right else {wrong: 1, right: 1}))
    server = getattr(venue, wrong)[0]
    misdirect(venue, server)
    async with Trial(place, venue) as trial:
        await trial.comes_right()
        venue.publish(200)
        await trial.comes_right()
        venue.publish(100, lost=True)
        venue.publish(20)
        await trial.comes_right(trading=True)
        await trial.sets_aside(server, "contradicted")
        assert all(record["symbol"][0] not in "UVWYZ#" for record in trial.of("book", "trade")), "even as stale"


@pytest.mark.parametrize(
    ("feed", "sources"),
    [(BX_TOP, {"requests": 1}), (BX_TOP, {"glimpse": 1}), (ITTO, {"soup": 1}), (ITTO, {"lines": 0, "soup": 1})],
    ids=["requests", "glimpse", "replay", "soup_alone"],
)
async def test_another_channel_s_journal_is_set_aside(place, feed, sources):
    right = today(400, feed)
    venue = Venue(another_channel(400, feed), **sources)
    async with Trial(place, venue, record={}) as trial:
        await trial.comes_right(trading=True)
        async with trial.restarting():
            right.publish(venue.today.seq - right.seq)
            venue.begin(right)
        await trial.comes_right(trading=True)
        is_named = any("journal" in str(entry) or "saved_state" in entry["event"] for entry in trial.warnings())
        # If the lines are first heard beyond the journal's end, a snapshot replaces its books before they are tested.
        causes = [entry["cause"] for entry in trial.daemon.logged("channel_state")]
        since_restoring = " / ".join(causes).partition("restored from disk")[2]
        until_snapshot, snapshot, _ = since_restoring.partition("snapshot loaded")
        assert is_named or (snapshot and "in step with the exchange" not in until_snapshot)


@pytest.mark.parametrize("lead", [0, 700])
async def test_one_lost_heartbeat_does_not_hand_the_day_to_a_line_of_another_session(place, lead):
    venue = Venue(today(), requests=1)
    a, b = venue.lines
    a.heartbeat = 1
    other = misdirect(venue, b, lead=lead, name="OTHER")
    b.go_down()
    async with Trial(place, venue, default_limits=True) as trial:
        await trial.comes_right()
        b.come_up()
        await venue.trade(0.5)
        a.lose_a_heartbeat()
        heartbeats = a.heartbeats
        while a.heartbeats == heartbeats:
            other.publish(5)
            await asyncio.sleep(0.05)
        await trial.comes_right(trading=True)
        await trial.sets_aside(b, "contradicted")
        assert "OTHER" not in {record["session"] for record in trial.of("channel")}


@pytest.mark.parametrize(("feed", "lead"), [(ITTO, 5000), (BX_TOP, 600)], ids=label)
async def test_a_line_far_ahead_of_the_other_is_a_disagreement_and_logins_are_paced(place, feed, lead):
    venue = Venue(today(300, feed), glimpse=1)
    _, b = venue.lines
    misdirect(venue, b, lead=lead, messages=lead + 1900)
    async with Trial(place, venue, rebuild_min=1, rebuild_max=4) as trial:
        await venue.trade(4, rate=60)
        await trial.reaches(lambda status: status["lines_disagree"], "lines_disagree", trading=True)
        assert venue.glimpse[0].logins <= 5
        await until(lambda: any(b.address in str(entry) for entry in trial.warnings()), "a warning that names B")
        b.go_down()
        await trial.comes_right(trading=True)
