"""A server that is behind, slow or refusing, while Soup is the live source, and the same under Mold."""

import pytest

from tests.faults.trial import ITCH, ITTO, ITTO_TEXT, LIMITS, NAME, Trial, another_channel, today, yesterday
from tests.faults.venue import Venue

BACKUPS = {
    "yesterday": lambda venue: venue.soup[1].serve(yesterday()),
    "yesterday_same_name": lambda venue: venue.soup[1].serve(yesterday(name=NAME)),
    "stuck": lambda venue: venue.soup[1].serve(venue.today, stuck_at=300),
    "another_channel": lambda venue: venue.soup[1].serve(another_channel(700)),
}


@pytest.mark.parametrize(
    ("backup", "accepts_ahead"), [*((backup, False) for backup in BACKUPS), ("stuck", True)], ids=str
)
async def test_a_wrong_backup_is_not_followed_while_the_primary_is_away(place, backup, accepts_ahead):
    venue = Venue(today(500), lines=0, soup=2, accepts_ahead=accepts_ahead)
    primary, second = venue.soup
    BACKUPS[backup](venue)
    async with Trial(place, venue) as trial:
        await trial.comes_right()
        resets = len(trial.of("reset"))
        primary.go_down()
        await trial.reaches(lambda status: status["stale"] and second.logins, "a login to the backup")
        went_stale = len(trial.records)
        await venue.trade(LIMITS["soup_timeout"] + 1)
        assert all(record.get("stale", True) for record in trial.records[went_stale:])
        await trial.sets_aside(second, "contradicted", "unreachable")
        primary.come_up()
        await trial.comes_right()
        assert len(trial.of("reset")) == resets
        assert not trial.of("missed")


@pytest.mark.parametrize("backup", ["yesterday", "stuck", "another_name", "rejects"])
async def test_one_dropped_connection_leads_back_to_a_healthy_primary(place, backup):
    venue = Venue(today(500), lines=0, soup=2)
    primary, second = venue.soup
    if backup == "rejects":
        second.refusal = b"A"
    elif backup == "another_name":
        venue.alongside.append(another_channel(700, name="OTHER"))
        second.serve(venue.alongside[0])
    else:
        BACKUPS[backup](venue)
    async with Trial(place, venue) as trial:
        await trial.comes_right()
        venue.drop_connections(primary)
        await venue.trade(0.3)
        await trial.comes_right()
        assert {record["session"] for record in trial.of("channel")} <= {None, NAME}
        assert not trial.of("missed")


@pytest.mark.parametrize(("lines", "service"), [(0, "soup"), (2, "soup"), (2, "glimpse")])
async def test_only_the_server_that_rejects_the_login_waits(place, lines, service):
    venue = Venue(today(500), lines=lines, **{service: 2})
    first, _ = getattr(venue, service)
    first.refusal = b"A"
    async with Trial(place, venue) as trial:
        await trial.comes_right(trading=True)
        await trial.sets_aside(first, "rejected")


async def test_a_dead_request_server_is_named_and_the_next_is_used(place):
    venue = Venue(today(), requests=2)
    dead, _ = venue.requests
    dead.go_down()
    async with Trial(place, venue) as trial:
        await trial.comes_right()
        for _ in range(6):
            venue.publish(50, lost=True)
            venue.publish(10)
            await trial.comes_right()
        await trial.sets_aside(dead, "unreachable")


@pytest.mark.parametrize(("lines", "feed"), [(0, ITTO), (0, ITTO_TEXT), (2, ITTO)], ids=["soup", "text", "mold"])
async def test_a_slow_replay_is_stale_until_it_has_caught_up(place, lines, feed):
    venue = Venue(today(500, feed), lines=lines, soup=1)
    venue.soup[0].delay = 0.08
    async with Trial(place, venue) as trial:
        await trial.comes_right()
        assert min(record["seq"] for record in trial.of("channel", "book") if not record["stale"]) == 500


@pytest.mark.parametrize(
    ("lines", "feed", "accepts_ahead"),
    [(0, ITTO, True), (0, ITTO, False), (0, ITCH, True), (2, ITTO, True)],
    ids=["soup", "soup_goes_back", "itch", "mold"],
)
async def test_a_snapshot_of_a_long_yesterday_gives_way_to_today(place, lines, feed, accepts_ahead):
    venue = Venue(today(200, feed), lines=lines, glimpse=1, soup=1, accepts_ahead=accepts_ahead)
    venue.glimpse[0].serve(yesterday(feed))
    async with Trial(place, venue) as trial:
        await trial.comes_right()
        await venue.trade(0.2, rate=5000)  # Today passes yesterday's last number.
        await trial.comes_right()
