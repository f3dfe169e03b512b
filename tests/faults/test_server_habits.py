"""The ways in which Nasdaq's servers end a replay or a snapshot, and frame what they send."""

import pytest

from tests.faults.trial import ITCH, ITTO, Trial, today
from tests.faults.venue import Venue


async def joins_and_mends_a_gap(trial):
    await trial.comes_right()
    trial.venue.publish(30)
    trial.venue.publish(100, lost=True)
    trial.venue.publish(30)
    status = await trial.comes_right()
    assert not any(status["counters"].get(name) for name in ("unknown_reference", "unknown_type", "malformed"))


@pytest.mark.parametrize(
    "habits",
    [{}, {"marks_replay": True}, {"marks_replay": True, "closes_after_marker": True}],
    ids=["without", "with", "then_closes"],
)
async def test_the_m_that_may_end_an_itto_replay_takes_no_number(place, habits):
    venue = Venue(today(500), soup=1, **habits)
    venue.soup[0].on_login = lambda: venue.publish(10)
    async with Trial(place, venue) as trial:
        await joins_and_mends_a_gap(trial)
        assert not trial.of("missed")


async def test_soup_alone_that_ends_with_m_stays_stale_and_asks_for_mold(place):
    venue = Venue(today(500), lines=0, soup=1, marks_replay=True)
    async with Trial(place, venue, default_limits=True) as trial:
        await trial.reaches(lambda status: "mold" in status["reason"].lower(), "the reason to name Mold")
        await venue.trade(2)
        assert not trial.was_ever_fresh
        assert venue.soup[0].logins <= 8


@pytest.mark.parametrize(("lines", "letter"), [(2, b"G"), (2, b"M"), (0, b"G")])
async def test_an_itch_snapshot_ends_with_either_letter(place, lines, letter):
    venue = Venue(today(500, ITCH), lines=lines, glimpse=1, soup=int(not lines))
    venue.glimpse[0].snapshot = [*venue.today.spin()[:-1], letter + b"                 501"]
    async with Trial(place, venue) as trial:
        await trial.comes_right(trading=True)
        assert [record["reason"] for record in trial.of("reset")] == ["snapshot"]


@pytest.mark.parametrize(("lines", "glimpse"), [(2, 1), (0, 0)], ids=["mold", "soup"])
async def test_a_server_s_unsequenced_packets_are_passed_over(place, lines, glimpse):
    venue = Venue(today(500), lines=lines, glimpse=glimpse, soup=1, unsequenced=True)
    async with Trial(place, venue) as trial:
        await joins_and_mends_a_gap(trial)
        assert not [entry for entry in trial.warnings() if "packet" in str(entry)]


@pytest.mark.parametrize("padding", [">", "<", "0>"], ids=["left", "right", "zeros"])
async def test_soup_may_pad_a_session_s_name_otherwise_than_mold(place, padding):
    venue = Venue(today(500, ITTO, "12345B"), soup=1, padding=padding)
    async with Trial(place, venue) as trial:
        await joins_and_mends_a_gap(trial)
        assert "session" not in [record["reason"] for record in trial.of("reset")]
