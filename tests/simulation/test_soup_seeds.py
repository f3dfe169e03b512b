"""Seeds that once failed, of channels whose live source is Soup."""

import pytest

from tests.simulation.__main__ import attempt

HARD_SEEDS = {
    "the opening messages prove no server": [424101, 469280, 543542, 661837],
    "an unproven server that stands still elsewhere does not take over": [594320],
    "any position that is further on keeps the channel stale": [35596, 436232, 464254, 657161, 753848],
    "a position goes with the connection that gave it": [522398, 538360, 539279],
    "messages that are known of the day are compared with the next server": [15237, 300025, 554810],
    "messages that an unproven server cannot be compared on are forgotten": [886087, 930503],
    "a join checks its snapshot against live messages": [9864, 16411, 643000, 729339],
    "a server must reach the end of a day that has ended": [423497],
    "a server that has left the day is not believed by its name": [932030],
    "a server that goes on from the books with no overlap leaves them doubted": [910718],
    "an offer is not followed once its server has answered again": [633216],
    "a stream that stands still is no new day": [687346, 887716],
    "a day that has ended does not stand against the next": [815893],
    "a server that has left the day and cannot be compared still makes an offer": [212880],
    "two servers that stand at the same place in a later day do not hold each other back": [214450],
    "a position does not confirm a journal that another server has contradicted": [66563],
}


@pytest.mark.parametrize("rule", HARD_SEEDS)
def test_seeds_that_need_a_particular_rule(rule):
    assert {seed: attempt(seed)[1] for seed in HARD_SEEDS[rule]} == dict.fromkeys(HARD_SEEDS[rule])
