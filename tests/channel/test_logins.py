"""Logins are tried before a gap depends on them, and a server that rejects one is left alone."""

import pytest

from ittod.transport.soup import Login
from tests.channel.stage import (
    Stage,
)


def test_each_login_is_tried_once_a_day_though_nothing_needs_it():
    stage = Stage(requests=0, glimpse=2, soup=2)
    servers = ["glimpse-0", "glimpse-1", "soup-0", "soup-1"]
    for day in 1, 2:
        stage.wait(2)
        stage.trade(5)
        logins = [stage.logins(server) for server in servers]
        assert logins[:2] == [day, day]
        assert min(logins) >= day
        stage.trade(30)
        assert stage.is_exact()
        assert [stage.logins(server) for server in servers] == logins
        stage.exchange.end()
        assert stage.comes_right(state="ended")
        stage.begin(1)


@pytest.mark.parametrize(("lines", "service"), [(0, "soup"), (2, "soup"), (2, "glimpse")])
def test_only_the_server_that_rejects_the_login_waits(lines, service):
    stage = Stage(start=200, lines=lines, requests=0, **{service: 2})
    stage.source(f"{service}-0").refusal = b"A"
    assert stage.comes_right(within=30, trading=True)
    assert stage.sets_aside(f"{service}-0", "rejected")


@pytest.mark.parametrize("lines", [2, 0], ids=["mold", "soup"])
def test_rejected_credentials_are_named_and_retried_slowly(lines):
    stage = Stage(start=100, lines=lines, requests=0, soup=2, login=Login("SIMUSR", "wrong"))
    stage.wait(400)
    assert len(stage.exchange.logins) == 4  # Each server is tried every 300 s.
    assert "wrong username or password" in stage.channel.reason
    assert [note["level"] for note in stage.exchange.notes if note["event"] == "soup_failed"] == ["error"] * 4
    for index in range(len(stage.channel.sources.soup)):
        stage.channel.change_password("soup", index, "simulated")
    assert stage.comes_right(within=130)
