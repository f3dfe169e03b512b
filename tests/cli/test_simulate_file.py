"""`ittod simulate -o`."""

import shutil
import subprocess

import pytest

from tests.files.making import command
from tests.harness import essentials, records

FAULTS = "--loss", 0.1, "--duplication", 0.1, "--reordering", 0.1


def simulate(out, *options):
    result = command("simulate", "--messages", 1500, "--instruments", 6, "-o", out, *options)
    assert result.status == 0, result.err
    return out


@pytest.mark.parametrize("feed", ["itch-5.0", "itto-4.0", "itto-2.1"])
@pytest.mark.parametrize(("name", "options"), [("day.gz", ()), ("lines.pcap", FAULTS)])
def test_the_file_gives_the_simulators_books(tmp_path, feed, name, options):
    path = simulate(tmp_path / name, "--feed", feed, "--books", tmp_path / "books", *options)
    result = command("book", path, "--json")
    assert (result.status, result.err) == (0, "")
    assert essentials(result.records) == essentials(records((tmp_path / "books").read_bytes()))
    assert not any(book["stale"] for book in result.records)
    assert simulate(tmp_path / f"again.{name}", "--feed", feed, *options).read_bytes() == path.read_bytes()


def test_a_capture_has_its_dates_and_loss_on_every_line_is_a_gap(tmp_path):
    path = simulate(tmp_path / "lines.pcap", "--date", "2026-07-03", "--days", 2)
    rows = command("export", path, "--stream", "bbo").records
    assert sorted({row["time"][:10] for row in rows}) == ["2026-07-03", "2026-07-06"]
    assert all(0 < row["recv_ts"] % 10**9 - row["ts"] % 10**9 < 10**6 for row in rows[:20])
    assert "missing" in command("book", simulate(path, "--shared-loss", 0.01)).err


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
def test_tshark_finds_every_message_on_both_lines(tmp_path):
    path = simulate(tmp_path / "lines.pcap")
    fields = [f"-e{name}" for name in ("ip.dst", "ip.checksum.status", "moldudp64.msgseq")]
    options = "-oip.check_checksum:TRUE", "-dudp.port==18000,moldudp64", "-Tfields", *fields
    with path.open("rb") as file:
        printed = subprocess.check_output(["tshark", "-r-", *options], stdin=file, text=True)
    numbers = {"233.252.0.1": [], "233.252.0.2": []}
    for address, checksum, seqs in (line.split("\t") for line in printed.splitlines()):
        assert checksum == "1"
        numbers[address] += map(int, filter(None, seqs.split(",")))
    count = len(command("decode", path).records)
    assert list(numbers.values()) == [list(range(1, count + 1))] * 2


@pytest.mark.parametrize("options", [("--loss", 0.1), ("--date", "2026-07-01"), ("--days", 0), ("--no-mold",)])
def test_what_a_plain_file_cannot_hold_is_refused(tmp_path, options):
    assert command("simulate", "-o", tmp_path / "day.bin", *options).status == 2
    assert not list(tmp_path.iterdir())
