from collections import Counter

import pytest

from ittod.channel import snapshot
from ittod.entries import SpinEnd
from tests.simulation.__main__ import attempt
from tests.simulation.scenario import run


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_the_promise_holds_and_the_channel_comes_right(first):
    judges = [run(seed).judge for seed in range(first, first + 50)]
    assert {"waiting", "syncing", "live", "recovering", "degraded", "ended"} == set().union(*(j.states for j in judges))
    assert sum(judge.fresh_books for judge in judges) > 1000


def test_audits_of_faulty_days_pass_and_give_no_false_alarm():
    audits = sum((run(seed, wrong_sources=False, audited=True).audits for seed in range(30)), Counter())
    assert audits["passed"] > 30
    assert not audits["failed"]


@pytest.mark.parametrize("error", [1, -1])
def test_an_off_by_one_at_the_marker_is_caught(monkeypatch, error):
    monkeypatch.setattr(snapshot, "SpinEnd", lambda marker: SpinEnd(max(marker + error, 1)))
    assert any(attempt(seed, wrong_sources=False)[1] == "wrong books" for seed in range(300))
