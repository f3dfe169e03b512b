import pytest

from ittod.channel.channel import Channel
from tests.simulation.__main__ import attempt
from tests.simulation.scenario import run


@pytest.mark.parametrize("first", [40, 150])
def test_the_promise_holds_and_the_channel_comes_right(first):
    judges = [run(seed, wrong_sources=False).judge for seed in range(first, first + 50)]
    assert {"waiting", "syncing", "live", "recovering", "degraded", "ended"} == set().union(*(j.states for j in judges))
    assert sum(judge.fresh_books for judge in judges) > 1000


@pytest.mark.parametrize("error", [1, -1])
def test_an_off_by_one_at_the_marker_is_caught(monkeypatch, error):
    install = Channel.install
    monkeypatch.setattr(Channel, "install", lambda self, spin, seq, now: install(self, spin, max(seq + error, 1), now))
    assert any(attempt(False, seed)[1] == "wrong books" for seed in range(300))
