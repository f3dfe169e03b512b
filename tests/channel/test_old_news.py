"""What a source showed some time ago says nothing about the present."""

import pytest

from tests.channel.story import EARLY, ITCH, ITTO, MIDDAY, Story, cases
from tests.simulation.tiers import run
from tests.simulation.timetables import timetable_of


@pytest.mark.parametrize("kind", ["requests", "soup"])
@pytest.mark.parametrize("lag", [1, 2.5])
def test_a_packet_that_waited_beyond_a_gap_does_not_hide_a_dead_line(kind, lag):
    story = Story(lines=1, **{kind: 1})
    story.lag(f"{kind}-0", lag)
    assert story.open(EARLY).is_live_within(4)
    story.wait(8)
    story.lose()
    story.wait(0.2)  # One more packet comes.
    story.weather.down = {("line", 0)}
    story.wait(3.1)
    assert story.judge.stale
    assert not story.wait(10, lambda: not story.judge.stale)


@cases("feed", options=ITTO, stocks=ITCH)
@pytest.mark.parametrize("lag", [4, 9.5])
def test_a_backup_that_was_last_heard_on_the_day_before_begins_no_day(feed, lag):
    story = Story(feed, lines=0, soup=2, glimpse=1, serves_ended=False, login_at_zero="next")
    story.timetable = lambda stream: timetable_of(feed, stream, is_quiet=False, variant=0)  # Each day has its own.
    story.lag("soup-1", lag)
    assert story.open(MIDDAY).is_live_within(6)
    story.wait(30)
    story.end_day()
    story.wait(0.5)
    story.begin_day(1, story.days[0].name)
    story.wait(5)
    assert story.is_live_within(10)
    story.wait(11)
    story.end_day()
    story.wait(0.1)
    assert story.status["phase"] == "ended"


@cases(("tier", "seed"), silence=("healthy", 102928), comparison=("model", 103981))
def test_a_new_day_ends_what_was_in_hand_with_a_backup(tier, seed):
    assert run(seed, tier=tier).ending == "live"
