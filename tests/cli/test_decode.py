"""`ittod decode`, and what every command on a file does with pipes and terminals."""

import contextlib
import gzip
import os
import pty
import select
import shlex
import subprocess
import time

import pytest

from ittod.entries import Session, SpinData, SpinEnd, SpinStart
from ittod.feeds import CHANNEL_FEEDS, FEEDS
from ittod.sim import Reference, take_spin
from tests.files.making import ITTO, command, day, journal_of, plain, run_of, saved
from tests.harness import ITTOD, PATIENCE, body, ittod, records

USES = [["decode"], ["book", "--json"], ["export", "--stream", "orders"]]


@pytest.mark.parametrize("feed", CHANNEL_FEEDS, ids=lambda feed: feed.label)
def test_every_message_has_its_number_and_type(tmp_path, feed):
    result = command("decode", saved(tmp_path, plain(feed, day(feed))))
    assert (result.status, result.err) == (0, "")
    assert [(each["seq"], each["type"]) for each in result.records] == [
        (seq, chr(message[0])) for seq, message in enumerate(day(feed), 1)
    ]


def test_unknown_types_are_a_warning_and_malformed_messages_a_failure(tmp_path):
    result = command("decode", saved(tmp_path, body(*day(), b"?!")))
    assert (result.status, result.records[-1]["hex"]) == (0, "3f21")
    assert "warning" in result.err
    result = command("decode", saved(tmp_path, body(*day(), b"D1", day()[0])))
    assert (result.status, [each["name"] for each in result.records[-2:]]) == (1, ["malformed", "system_event"])


def test_a_journals_spin_has_no_numbers_and_gives_the_live_messages_their_clock(tmp_path):
    feed = FEEDS["itto-3.2"]
    spin = take_spin(Reference(feed, day(feed)[:300]))[:-1]
    entries = Session("S"), SpinStart("glimpse-3.0"), SpinData(body(*spin)), SpinEnd(301), run_of(day(feed), 301, 999)
    found = command("decode", saved(tmp_path, journal_of(feed, *entries))).records
    assert {each["seq"] for each in found[: len(spin)]} == {None}
    assert found[len(spin) :] == command("decode", saved(tmp_path, body(*day(feed)))).records[300:]


@pytest.mark.parametrize("use", USES, ids=lambda use: use[0])
def test_a_cut_file_on_standard_input(tmp_path, use):
    whole = body(*day()[:300])
    result = ittod(*use, "-", input=gzip.compress(whole + b"\0\x20a"))
    assert result.returncode == 1
    assert f"standard input: cut short in the message at byte {len(whole)}" in result.stderr.decode()
    assert records(result.stdout) == command(*use, saved(tmp_path, whole, "stdin")).records != []


@pytest.mark.parametrize("use", [*USES, ["replay"], ["simulate"]], ids=lambda use: use[0])
def test_mistakes_are_named(tmp_path, use):
    path = saved(tmp_path, body(*day()))
    (tmp_path / "empty").mkdir()
    for arguments, status, cause in [
        ([tmp_path / "absent\x1b[2J"], 1, "absent\\x1b[2J: cannot be read: No such file"),
        ([tmp_path / "empty"], 1, "holds no files"),
        ([saved(tmp_path, b"a,b\n1,2\n", "table")], 1, "fit no known feed"),
        ([path, "--feed", "itto-4"], 2, "did you mean itto-4.0"),
        ([path, "--channel", "1"], 2, "no capture"),
        ([saved(tmp_path, journal_of(ITTO), "journal"), "--feed", "itch-5.0"], 2, "journal of itto-4.0"),
    ]:
        result = command(*use, *arguments)
        assert (result.status, result.out) == (status, b"")
        assert cause in result.err


@pytest.mark.parametrize("use", USES, ids=lambda use: use[0])
def test_the_wrong_feed_is_named_and_nothing_is_fresh(tmp_path, use):
    result = command(*use, saved(tmp_path, body(*day(FEEDS["itch-4.1"]))), "--feed", "itch-4.0")
    assert result.status == 1
    assert result.err.count("they fit itch-4.1") == 1
    assert b'"stale":false' not in result.out


@pytest.mark.parametrize(
    ("redirection", "status", "said"),
    [("| true", 0, ""), ("2>&1 | true", 0, ""), (">/dev/full", 1, "No space left"), (">&-", 1, "closed")],
)
def test_an_output_that_goes_away(tmp_path, redirection, status, said):
    path = saved(tmp_path, body(*day(size=3000)))
    script = f"set -o pipefail; {shlex.join([*ITTOD, 'decode', str(path)])} {redirection}"
    result = subprocess.run(["bash", "-c", script], capture_output=True, text=True, timeout=PATIENCE)
    assert result.returncode == status
    assert said in result.stderr
    assert len(result.stderr.splitlines()) == bool(said)


def test_progress_shows_on_a_terminal_and_stays_out_of_the_data(tmp_path):
    ours, theirs = pty.openpty()
    shown, piece, sent, deadline = b"", body(*day()[1:]), 0, time.monotonic() + PATIENCE
    with (
        open(ours, "rb", buffering=0) as screen,
        (tmp_path / "out").open("wb") as out,
        subprocess.Popen(
            [*ITTOD, "decode", "-"],
            stdin=subprocess.PIPE,
            stdout=out,
            stderr=theirs,
            env=os.environ | {"TERM": "xterm"},
        ) as process,
    ):
        os.close(theirs)
        while b"standard input" not in shown:
            assert time.monotonic() < deadline
            process.stdin.write(piece)
            sent += len(day()) - 1
            shown += screen.read(4096) if select.select([screen], [], [], 0.1)[0] else b""
        process.stdin.close()
        with contextlib.suppress(OSError):
            while data := screen.read(4096):
                shown += data
    assert process.returncode == 0
    assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l")
    assert len(records((tmp_path / "out").read_bytes())) == sent
