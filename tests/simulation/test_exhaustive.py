"""The search of the trust's states, for two sources. `python -m tests.simulation.exhaustive` searches three."""

import pytest

from ittod.channel.trust import Trust
from tests.simulation.exhaustive import SMALL, WITHOUT_A_RULE, search

TWO_SOURCES = [bound for bound in SMALL if len(bound[0]) == 2]


@pytest.mark.parametrize("bound", TWO_SOURCES, ids=lambda bound: " ".join(role.name.lower() for role in bound[0]))
def test_no_order_of_events_gives_a_wrong_fresh_book(bound):
    states, story = search(Trust, [bound])
    assert story is None
    assert states > 1000


@pytest.mark.parametrize("rule", WITHOUT_A_RULE)
def test_each_rule_is_needed(rule):
    assert search(WITHOUT_A_RULE[rule], SMALL)[1] is not None
