"""Addresses that are another channel's from the start. The judge fails any fresh book of that channel."""

import pytest

from tests.channel.story import BX_TOP, EARLY, ITCH, ITTO, ITTO_TEXT, MIDDAY, QUIET, Story, cases, paces, starts, twins

LONG_ENOUGH = 16  # seconds, which is more than any source may lag or be silent


def is_disputed(story, *named):
    status = story.status
    is_stopped = (status["phase"], status["state"], status["stale"]) == ("disputed", "degraded", True)
    return (is_stopped and all(name in status["reason"] for name in named)) or story.tell()


def was_never_fresh(story):
    return story.judge.fresh_books == 0 or story.tell()


@twins
@cases(
    ("feed", "servers", "wrong"),
    line_a_and_requests=(ITTO, {"requests": 1, "glimpse": 1}, ["line-0", "requests-0"]),
    line_b_and_soup=(BX_TOP, {"soup": 1, "glimpse": 1}, ["line-1", "soup-0"]),
    line_a_and_every_server=(ITCH, {"requests": 1, "glimpse": 1}, ["line-0", "requests-0", "glimpse-0"]),
    line_b_alone=(ITTO, {"requests": 1}, ["line-1"]),
)
def test_no_server_settles_a_disagreement_of_the_lines(start, pace, feed, servers, wrong):
    story = Story(feed, pace, **servers)
    story.misdirect(*wrong)
    story.open(start).wait(LONG_ENOUGH if pace is QUIET else 4)
    assert was_never_fresh(story)
    assert is_disputed(story, "line-0", "line-1")
    assert story.verdicts["line-0"] == story.verdicts["line-1"] != "proven"


@twins
@cases(
    ("feed", "wrong", "habits"),
    primary=(ITTO, "soup-0", {}),
    backup=(ITCH, "soup-1", {"login_at_zero": "next", "one_login": "account"}),
)
def test_soup_servers_that_disagree_stop_the_channel(start, pace, feed, wrong, habits):
    story = Story(feed, pace, lines=0, soup=2, **habits)
    story.misdirect(wrong)
    story.open(start).wait(LONG_ENOUGH)
    assert was_never_fresh(story)
    assert is_disputed(story, "soup-0", "soup-1")
    assert story.verdicts["soup-0"] == story.verdicts["soup-1"] != "proven"


@paces
@cases("lead", moments=0.3, seconds=4)
def test_a_wrong_soup_primary_that_begins_first_is_stopped_in_the_end(pace, lead):
    """Until the backup has a message, assumption A2 does not hold, so nothing is judged."""
    story = Story(ITTO, pace, lines=0, soup=2)
    story.misdirect("soup-0")
    story.open(EARLY, other_leads_by=lead)
    story.stop_judging()
    story.wait(LONG_ENOUGH)
    assert is_disputed(story, "soup-0", "soup-1")


@twins
@cases(
    ("feed", "servers", "witness"),
    all_three=(ITTO, {"requests": 1, "soup": 1, "glimpse": 1}, "requests-0"),
    soup=(BX_TOP, {"soup": 1}, "soup-0"),
    glimpse=(ITCH, {"glimpse": 1}, "glimpse-0"),
)
def test_a_server_exposes_two_wrong_lines(start, pace, feed, servers, witness):
    story = Story(feed, pace, **servers)
    story.misdirect("line-0", "line-1")
    story.open(start, other_leads_by=-0.02).wait(LONG_ENOUGH)
    assert was_never_fresh(story)
    assert is_disputed(story, "line-0", "line-1", witness)


@cases("kinds", requests=["requests"], soup=["soup"], glimpse=["glimpse"], all_three=["requests", "soup", "glimpse"])
def test_two_wrong_lines_that_begin_first_are_stopped_when_the_server_has_a_message(kinds):
    """Until then assumption A2 does not hold, so nothing is judged."""
    story = Story(**dict.fromkeys(kinds, 1))
    story.misdirect("line-0", "line-1")
    story.open(EARLY, other_leads_by=0.05)
    story.stop_judging()
    story.wait(3)
    assert is_disputed(story, "line-0", "line-1", kinds[0])


@starts
def test_glimpse_exposes_a_wrong_soup_server(start):
    story = Story(lines=0, soup=1, glimpse=1)
    story.misdirect("soup-0")
    story.open(start, other_leads_by=-0.02).wait(LONG_ENOUGH)
    assert was_never_fresh(story)
    assert is_disputed(story, "soup-0", "glimpse-0")


@starts
@cases("wrong", requests="requests-0", soup="soup-0", glimpse="glimpse-0")
def test_one_wrong_server_among_right_ones_is_not_used(start, wrong):
    story = Story(requests=1, soup=1, glimpse=1)
    story.misdirect(wrong)
    assert story.open(start).is_live_within(4)
    story.wait(2)
    story.lose()
    story.wait(3)
    assert story.ends_exact()
    assert {note["server"] for note in story.blame} <= {wrong}
    assert story.verdicts[wrong] != "proven"


def underlying_of(story):
    return min(story.timetable(0).truth.books(30)).split()[0]


EVERY_KIND = {
    "mold": (ITTO, {"requests": 1, "soup": 1, "glimpse": 1}),
    "soup": (ITCH, {"lines": 0, "soup": 2}),
    "top": (BX_TOP, {"glimpse": 1}),
    "text": (ITTO_TEXT, {"requests": 1}),
}


@starts
@cases(("feed", "servers"), **EVERY_KIND)
def test_only_expect_can_tell_that_every_address_is_wrong(start, feed, servers):
    name = underlying_of(Story(feed))
    story = Story(feed, expect=(name,), **servers)
    story.misdirect(*map(repr, story.sources))
    story.open(start).wait(6)
    assert all(record["stale"] for record in story.of("channel") + story.of("book") + story.of("trade"))
    assert name in story.status["reason"]


@starts
@cases(("feed", "servers"), **EVERY_KIND)
def test_expect_is_met_by_the_right_channel(start, feed, servers):
    story = Story(feed, expect=(underlying_of(Story(feed)),), **servers)
    assert story.open(start).is_live_within(4)
    assert story.ends_well()


def test_expect_names_only_what_is_missing():
    listed = underlying_of(Story())
    story = Story(requests=1, expect=(listed, "NOSUCH")).open()
    story.wait(5)
    assert was_never_fresh(story)
    assert "NOSUCH" in story.status["reason"]
    assert listed not in story.status["reason"]


@paces
@pytest.mark.parametrize("wrong", ["line-0", "line-1"])
def test_expect_covers_another_channel_that_begins_its_day_first(pace, wrong):
    """The right line still stands at message 1, so assumption A2 does not hold."""
    story = Story(ITTO, pace, requests=1, expect=(underlying_of(Story()),))
    story.misdirect(wrong, "requests-0")
    story.open(EARLY, other_leads_by=4).wait(LONG_ENOUGH)
    assert was_never_fresh(story)
    assert is_disputed(story, "line-0", "line-1")


def test_a_restart_with_the_addresses_mended_ends_a_dispute():
    story = Story(requests=1, glimpse=1)
    story.misdirect("line-0", "requests-0")
    story.open(MIDDAY).wait(5)
    assert is_disputed(story, "line-0", "line-1")
    journal = story.stop_daemon()
    for source in story.sources:
        story.exchange.serve(source, story.days[0])
    story.start_daemon(journal)
    assert story.is_live_within(2)
    assert story.ends_exact()
