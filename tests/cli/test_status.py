"""`ittod status`: as a process, and its words for each kind of trouble."""

import asyncio
import json
import re
import subprocess
from itertools import islice

import pytest

from ittod.cli.status import details, summary
from ittod.client import Status
from tests.client.venue import day, venue
from tests.harness import ITTOD, body, ittod, until


async def test_a_daemon_and_a_replay_together(place):
    async def status(*options):
        return await asyncio.to_thread(ittod, "status", *options)

    (place / "day.bin").write_bytes(body(*islice(day().messages, 300)))
    command = [*ITTOD, "replay", place / "day.bin", "--wait", "1", "--socket", place / "replay.sock"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as replay:
        try:
            async with venue(place, more=f'[record]\ndirectory = "{place}/record"\n') as (sim, daemon):
                await daemon.agrees_with(sim)
                result = await status("--socket", daemon.socket, "--json")
                record = json.loads(result.stdout)
                assert (result.returncode, record["type"], record["channels"][0]["seq"]) == (0, "status", sim.seq)
                assert record["daemon"]["pid"] == daemon.process.pid

                result = await status("--socket", daemon.socket, "--socket", place / "none.sock")
                assert result.returncode == 1 and b"none.sock" in result.stderr and b"fresh" in result.stdout

                await until((place / "replay.sock").exists)
                result = await status("--socket", place)
                verbose = await status("--socket", place, "--verbose")
        finally:
            replay.kill()
    replay_line, problem, daemon_line = result.stdout.decode().splitlines()[:3]
    assert (result.returncode, result.stderr) == (1, b"")
    assert re.fullmatch(r"day +NOM +itto-4.0 +waiting +STALE +no messages yet +\S+/replay.sock", replay_line)
    assert problem.startswith("  The books are stale: ")
    assert re.match(r"x +itto-4.0 +live +fresh +message 1,000 at \d\d:\d\d:\d\d ", daemon_line)
    text = verbose.stdout.decode()
    for source in record["channels"][0]["sources"]:
        assert re.search(rf" {re.escape(source['address'])} +(un)?proven +\w", text)
    for heading in "Books", "Addresses", "Lines", "Recovery", "Recording", "Process", "Subscribers":
        assert f"\n  {heading}\n" in text


LINE = {
    "name": "A", "address": "233.54.12.1:18000", "packets": 900, "first_arrivals": 4000, "lost": 3, "malformed": 0,
    "strays": 0, "kernel_drops": 0, "silent": False, "silent_seconds": 0.01,
}  # fmt: skip
RECORDING = {"ok": True, "problem": None, "journal": "/j/1", "bytes": 5000, "checkpoints": 1, "checkpoint_failures": 0}
SERVICE = {"logged_in": False, "logins": 1, "rejected": False, "problem": None}
# The keys that release 0.1 sends
CHANNEL = {
    "type": "channel", "channel": "x", "feed": "itto-4.0", "state": "live", "stale": False, "reason": "in step",
    "session": "S1", "seq": 4321, "ts": 34_201 * 10**9, "instruments": 24, "sides": 80, "messages": 4321, "rate": 1500,
    "lag": 0, "stale_seconds": 0.4, "rung": "line", "requests": 2, "answers": 2, "held_bytes": 0,
    "gaps": {"line": 1, "requests": 2, "replay": 0, "snapshot": 0, "none": 0}, "lines": [LINE], "lines_disagree": False,
    "counters": {"unknown_reference": 0, "no_directory": 7}, "services": {"glimpse": SERVICE}, "recording": RECORDING,
    "socket": "/s",
}  # fmt: skip
DAEMON = {
    "version": "0.1.0", "pid": 12, "uptime_seconds": 4000.0, "loop_delay_seconds": 0.002, "open_files": 9,
    "longest_loop_delay_seconds": 0.9, "resident_bytes": 80_000_000, "connections": 1, "subscriptions": 0,
    "queued_bytes": 0, "conflations": 5, "disconnects": {"too_slow": 0}, "socket": "/s",
}  # fmt: skip


def source(kind, verdict, reason="why", address="10.0.0.1:1"):
    return {"sources": [{"source": kind, "address": address, "verdict": verdict, "reason": reason}]}


def audit(result, failed):
    return {"audit": {"passed": 1, "failed": failed, "unfinished": 0, "last": {"result": result, "reason": "why"}}}


def shown(channel, daemon):
    found = Status([CHANNEL | channel], daemons=[DAEMON | daemon])
    assert details(found)
    return summary(found)


@pytest.mark.parametrize("facts", [{}, source("soup", "unproven"), source("line", "proven"), audit("passed", 0)])
def test_a_healthy_channel_takes_one_line(facts):
    assert shown(facts, {}) == ["x  itto-4.0  live  fresh  message 4,321 at 09:30:01  1,500 a second"]


@pytest.mark.parametrize(
    ("facts", "words"),
    [
        ({"stale": True, "reason": "no line brought message 9"}, "The books are stale: no line brought message 9"),
        ({"stale": True, "reason": "a\nb\x1b[2J"}, r"The books are stale: a\nb\x1b[2J"),
        ({"late": True}, "The daemon is late"),
        ({"stalls": 2, "late_seconds": 3.5}, "late 2 times since it started, for 3.5 s in all"),
        (source("request", "unreachable"), "Request server at 10.0.0.1:1 is unreachable: why"),
        (source("soup", "contradicted"), "Soup server at 10.0.0.1:1 is contradicted: why"),
        (source("glimpse", "rejected"), "GLIMPSE server at 10.0.0.1:1 rejects the login: why"),
        (source("line", "contradicted", address=LINE["address"]), "Line A at 233.54.12.1:18000 is contradicted: why"),
        (source("journal", "contradicted", address="/j/1"), "Journal at /j/1 is set aside: why"),
        ({"services": {"soup": SERVICE | {"rejected": True, "problem": "why"}}}, "rejected: why"),
        ({"services": {"soup": SERVICE | {"problem": "why"}}}, "failed: why"),
        ({"lines_disagree": True}, "different messages"),
        ({"lines": [LINE | {"kernel_drops": 1200}]}, "the kernel has dropped 1,200 packets"),
        ({"lines": [LINE | {"malformed": 1}]}, "1 packet that could not be read"),
        ({"lines": [LINE | {"silent": True, "silent_seconds": 75.0}]}, "silent for 1 min 15 s"),
        ({"lines": [LINE | {"silent": True, "silent_seconds": None}]}, "silent from the start"),
        ({"gaps": {"none": 1}}, "1 gap could not be filled"),
        ({"counters": {"unknown_reference": 2}}, "unknown reference 2"),
        ({"recording": RECORDING | {"ok": False, "problem": "disk full"}}, "Recording has stopped: disk full"),
        ({"recording": RECORDING | {"missed": 40}}, "lacks 40 messages"),
        ({"recording": RECORDING | {"checkpoint_failures": 2}}, "2 checkpoints could not be written"),
        (audit("failed", 1), "The last audit failed: why"),
        (audit("unfinished", 0), "could not be finished: why"),
        (audit("passed", 1), "1 earlier audit failed"),
    ],
)
def test_each_trouble_of_a_channel_is_one_sentence(facts, words):
    _, sentence = shown(facts, {})
    assert words in sentence


@pytest.mark.parametrize(("state", "troubles"), [("live", 1), ("ended", 0)])
def test_a_server_with_no_session_is_trouble_only_during_the_day(state, troubles):
    source = {"source": "soup", "address": "h:1", "verdict": "unreachable", "reason": "login rejected: no such session"}
    lines = shown({"state": state, "sources": [source]}, {})
    assert sum("no such session" in line for line in lines) == troubles


@pytest.mark.parametrize(
    ("facts", "words"),
    [
        ({"reload": {"count": 1, "ok": False, "problem": "line 3\nline 9"}}, "in force: line 3; line 9"),
        ({"loop_delay_seconds": 2.0}, "held up for 2.0 s"),
        ({"disconnects": {"too_slow": 3}}, "too slow 3"),
    ],
)
def test_each_trouble_of_a_daemon_is_one_sentence(facts, words):
    _, title, sentence = shown({}, facts)
    assert title == "Daemon at /s" and words in sentence
