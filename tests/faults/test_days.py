"""The change of day."""

import pytest

from tests.faults.trial import BX_TOP, ITTO, NAME, Trial, today, yesterday
from tests.faults.venue import Venue
from tests.harness import until


async def end_the_day(trial):
    await trial.comes_right()
    trial.also_right.append(trial.venue.today)
    trial.venue.today.end()
    await trial.comes_right("ended")


@pytest.mark.parametrize("lines", [2, 0], ids=["mold", "soup"])
async def test_closing_books_expire_when_no_next_day_is_heard(place, lines):
    venue = Venue(yesterday(), lines=lines, soup=1)
    async with Trial(place, venue, ended_timeout=2) as trial:
        await end_the_day(trial)
        for source in venue.sources:
            source.go_down()
        await until(lambda: trial.stale, "the closing books to expire")
        assert all(book["stale"] for book in await trial.daemon.books())
        venue.begin(today(300))
        for source in venue.sources:
            source.come_up()
        await trial.comes_right(trading=True)


async def test_closing_books_expire_though_the_lines_still_repeat_the_end(place):
    venue = Venue(yesterday(), soup=1)
    async with Trial(place, venue, ended_timeout=2) as trial:
        await end_the_day(trial)
        await until(lambda: trial.stale, "the closing books to expire")


@pytest.mark.parametrize("source", ["lines", "soup"])
async def test_closing_books_go_sooner_if_one_source_shows_a_later_day(place, source):
    venue = Venue(yesterday(), soup=1)
    async with Trial(place, venue) as trial:
        await end_the_day(trial)
        if source == "soup":
            for line in venue.lines:
                line.go_down()
        venue.today = today(300)
        getattr(venue, source)[-1].serve(venue.today)
        await trial.reaches(lambda status: status["stale"], "the closing books to go", trading=True)


@pytest.mark.parametrize(
    ("feed", "start"), [(ITTO, 0), (ITTO, 1000), (BX_TOP, 300)], ids=["from_1", "past_yesterday", "top"]
)
async def test_a_day_taken_from_soup_at_night_gives_way_to_one_of_the_same_name(place, feed, start):
    night = yesterday(feed, NAME)
    venue = Venue(night, requests=1, soup=1)
    for line in venue.lines:
        line.go_down()
    async with Trial(place, venue) as trial:
        trial.also_right.append(night)
        await venue.trade(2, rate=0)
        venue.begin(today(start, feed))
        trial.also_right.clear()  # With no line to be heard, yesterday's books were never fresh either.
        for line in venue.lines:
            line.come_up()
        await trial.comes_right(trading=True)
        await venue.trade(0.2, rate=5000)
        await trial.comes_right()


@pytest.mark.parametrize("start", [300, 1000], ids=["short_of_yesterday", "past_yesterday"])
async def test_soup_alone_finds_a_new_day_under_the_same_name(place, start):
    venue = Venue(yesterday(name=NAME), lines=0, soup=1, accepts_ahead=True)
    async with Trial(place, venue) as trial:
        await trial.comes_right()
        trial.also_right.append(venue.today)
        venue.begin(today(start))
        await trial.reaches(lambda status: status["stale"] or status["seq"] == start, "the connection's end")
        await trial.comes_right(trading=True)
        assert [record["reason"] for record in trial.of("reset")].count("session") == 1


@pytest.mark.parametrize(("lines", "start"), [(2, 1000), (0, 300)], ids=["mold", "soup"])
async def test_yesterday_s_journal_is_not_taken_for_a_day_of_the_same_name(place, lines, start):
    venue = Venue(yesterday(name=NAME), lines=lines, soup=1, accepts_ahead=True)
    async with Trial(place, venue, record={}) as trial:
        await trial.comes_right()
        async with trial.restarting():
            venue.begin(today(start))
        await trial.comes_right(trading=True)
