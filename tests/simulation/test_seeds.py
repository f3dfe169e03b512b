from collections import Counter

import pytest

from ittod.channel.recovery import snapshot
from ittod.entries import SpinEnd
from tests.simulation.__main__ import attempt
from tests.simulation.scenario import run


@pytest.mark.parametrize("first", range(0, 200, 50))
@pytest.mark.many_cases
def test_the_promise_holds_and_the_channel_comes_right(first):
    judges = [run(seed).judge for seed in range(first, first + 50)]
    assert {"waiting", "syncing", "live", "recovering", "degraded", "ended"} == set().union(*(j.states for j in judges))
    assert sum(judge.fresh_books for judge in judges) > 1000


HARD_SEEDS = {
    "a line of another channel that fell silent is no later day": [881, 1030, 1916],
    "slow or contradicted servers still vote": [1428, 1781],
    "a ballot always ends": [5413, 5891],
    "reordered packets are not taken for strays": [1484, 4796],
    "a stray is not taken for the line's position": [12040, 13518],
    "a line that carried another stream can come back": [2320, 3351, 4441, 4826],
    "a slow line does not replace a day that is further on": [4522],
    "closing books stay stale after a later day was shown": [2090, 2906],
    "a journal and a server of one wrong channel do not overrule the lines": [1913, 5165, 7687, 8225, 9264],
    "one common message does not prove a server": [2941],
    "a snapshot just ahead of the day does not vote against it": [15840],
    "a server that changes between two answers does not refute the books": [11925],
    "a Soup server that is stuck before its first message is doubted": [5762, 7725, 24136],
    "a trade whose seconds were lost in a gap still marks a position": [11481, 15616],
    "yesterday's short journal is not today's under the same name": [16446, 27457, 48593],
    "a slow or changing server leaves no wrong book fresh": [11491, 12294, 22626, 24542, 25488],
    "packets that waited in the socket say where a line was then": [1089],
    "closing books expire from the first announcement of the end": [1986],
    "two packets of a later day make closing books stale": [54053],
    "a subscriber whose position is still unchecked is told when the day changes": [2750, 9051],
    "what a line has gone back from is not believed": [7993, 37189, 301043],
    "packets that overtook the newest are kept": [9725],
    "a stream does not win by being the last to fall silent": [10350],
    "a snapshot votes only where its number is no chance": [5558, 13145, 16254, 18802, 31867],
    "a server is compared on messages that could not be another day's": [17243, 47849, 61973],
    "what two lines shared before they parted is doubted": [31639],
    "it takes a line and two servers to outvote two lines": [40491, 79776],
    "books that were fetched before a dispute do not keep the old session's name": [41992],
    "numbers that begin again are a new day, however little was heard of the last": [34579, 47597, 65670],
    "a server's position vouches for none of a line's messages": [58653, 60945],
    "a line that was stuck is voted on again when it resumes": [73750, 77977],
    "one late packet on a line that has had only heartbeats is no new day": [91264],
    "books that the lines never reached give way to them": [17686, 23315, 96592],
    "a disputed channel does not reject a subscriber's position": [97927],
    "a stray on every line at the start does not make the true stream a new day": [98978],
    "lines that agreed only on the opening outvote no other": [99981],
    "a line with reordered packets is compared before it is believed by position": [30033, 41609, 45661],
    "leaving a stuck line's number behind is no new day": [29085, 33696],
    "a Soup position that waited through a pause does not show the channel to have caught up": [45926],
    "a stray is not a position that a line can go back from": [55603],
    "a stream that goes on from the books is no new day": [223588],
    "a stuck line that resumes is watched anew": [203959],
    "a line that advances far behind the books for long has begun a new day": [228984],
    "a line that was briefly ahead keeps the channel stale, however its packets came": [206406, 228409],
    "a line is voted on by its messages, even after a heartbeat": [211802, 215359],
    "a server that is past a day which stands still does not vote for it": [213923],
    "a vote settles a dispute only for the messages that were compared": [95318],
    "one stray does not silence a line that has yet to be believed": [44109, 219375],
    "messages that any stream could have do not clear a line that has differed": [225852],
    "a rebuild is not held to the messages before a fault": [200638],
    "a degraded channel is slow to reject a subscriber's position": [52276],
    "a line that carried another channel is still doubted on the next day": [19195],
    "a sample from before two streams parted gives no vote": [54721],
    "a stray on two lines that have had only heartbeats is not believed": [83521],
    "an end that was heard once is a position that a line can go back from": [303054],
    "messages from before a journal's end do not tie it to the lines": [306652],
    "late packets do not take back the messages that a line has brought": [308876],
    "a line that differs loses the messages that it alone has brought": [309118],
    "a dispute does not end the check of books that were fetched": [403207],
    "closing books stay stale when the later day ends": [418875],
    "a dispute under one name outlasts the silence of a line": [436338, 517636, 526366],
    "lines with reordered packets are not copies of one another by one message": [424060, 518591],
    "one packet shows that lines which were never compared differ": [43108],
}


@pytest.mark.parametrize("rule", HARD_SEEDS)
def test_seeds_that_need_a_particular_rule(rule):
    assert {seed: attempt(seed)[1] for seed in HARD_SEEDS[rule]} == dict.fromkeys(HARD_SEEDS[rule])


def test_audits_of_faulty_days_pass_and_give_no_false_alarm():
    audits = sum((run(seed, wrong_sources=False, audited=True).audits for seed in range(30)), Counter())
    assert audits["passed"] > 30
    assert not audits["failed"]


@pytest.mark.parametrize("error", [1, -1])
@pytest.mark.many_cases
def test_an_off_by_one_at_the_marker_is_caught(monkeypatch, error):
    monkeypatch.setattr(snapshot, "SpinEnd", lambda marker: SpinEnd(max(marker + error, 1)))
    assert any(attempt(seed, wrong_sources=False)[1] == "wrong books" for seed in range(300))
