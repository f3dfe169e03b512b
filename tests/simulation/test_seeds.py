"""A few seeds of each tier. `make seeds` runs many more."""

import pytest

from ittod.channel.live.soup import progress
from ittod.channel.recovery import reload
from ittod.channel.trust import Trust
from ittod.entries import SpinEnd
from tests.simulation.__main__ import attempt


def first_failure(tier, seeds):
    return next(filter(None, (attempt(seed, tier=tier)[1] for seed in seeds)), None)


@pytest.mark.parametrize(("tier", "count"), [("healthy", 50), ("model", 50), ("beyond", 15)])
def test_the_first_seeds_pass(tier, count):
    assert {seed: kind for seed in range(count) if (kind := attempt(seed, tier=tier)[1])} == {}


@pytest.mark.parametrize("error", [1, -1])
def test_the_judge_sees_an_off_by_one_at_the_marker(monkeypatch, error):
    monkeypatch.setattr(reload, "SpinEnd", lambda marker: SpinEnd(max(marker + error, 1)))
    assert first_failure("healthy", range(100))


def test_the_judge_sees_a_channel_that_takes_a_side(monkeypatch):
    monkeypatch.setattr(Trust, "objectors", ())
    assert any(attempt(seed, tier="model")[1] in ("wrong books", "wrong trade") for seed in range(400))


def test_the_judge_sees_books_that_are_fresh_during_a_replay(monkeypatch):
    monkeypatch.setattr(progress.Progress, "note_time", progress.Progress._become_current)
    monkeypatch.setattr("ittod.channel.conditions.Conditions._is_behind", False)
    assert first_failure("healthy", range(100)) in ("old books", "wrong books")
