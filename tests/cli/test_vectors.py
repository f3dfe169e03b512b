"""Files from elsewhere: another generator's days, and bytes that Nasdaq sent. Captures are only read."""

import shutil
import subprocess

import pytest

from tests.files.making import command
from tests.harness import SHARED, needs_shared, records

pytestmark = needs_shared

VECTORS, REAL = SHARED / "vectors", SHARED / "real"
ITTO = VECTORS / "itto-4.0"


def assert_matches(result, expected):
    assert (result.status, result.err) == (0, "")
    found, wanted = result.records, records(expected.read_bytes())
    assert [{key: ours[key] for key in theirs} for ours, theirs in zip(found, wanted, strict=True)] == wanted
    assert not any(record["stale"] for record in found)


@pytest.mark.parametrize(
    "expected", sorted(VECTORS.glob("*/*.jsonl")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_every_folder_matches(expected):
    [source] = [*expected.parent.glob("day.*"), *expected.parent.glob("snapshot.bin")]
    use = ["book", "--json"] if expected.stem == "books" else ["export", "--stream", "trades"]
    assert_matches(command(*use, source), expected)


def test_the_spin_and_then_the_day():
    spin = VECTORS / "glimpse-3.0" / "snapshot.bin"
    assert_matches(command("book", "--json", ITTO / "day.bin", "--snapshot", spin), ITTO / "books.jsonl")


def test_the_capture_of_both_lines():
    assert_matches(command("book", "--json", ITTO / "lines.pcap"), ITTO / "books.jsonl")
    assert command("export", ITTO / "lines.pcap", "--stream", "messages").out == (ITTO / "day.bin").read_bytes()


@pytest.mark.skipif(not shutil.which("editcap"), reason="editcap is not installed")
@pytest.mark.parametrize("form", ["pcapng", "nsecpcap"])
def test_the_capture_as_editcap_writes_it(tmp_path, form):
    subprocess.run(["editcap", "-F", form, ITTO / "lines.pcap", tmp_path / "lines"], check=True)
    assert_matches(command("book", "--json", tmp_path / "lines"), ITTO / "books.jsonl")


@pytest.mark.parametrize(
    ("name", "first", "count", "error"),
    [
        ("itto-4.0-twenty-messages.bin", 1, 20, ""),
        ("itch-4.1-one-of-each.bin", 1, 14, ""),
        ("itch-5.0-at-the-open.bin", 1, 1000, ""),
        ("itch-5.0-zero-lengths.bin", 1, 12_012, ""),
        ("itch-5.0-mold-at-the-open.pcap", 14_757_701, 269, ""),
        ("itch-5.0-cut-short.bin", 1, 101, "cut short in the message at byte 4081\n"),
    ],
)
def test_nasdaqs_own_bytes(name, first, count, error):
    result = command("decode", REAL / name)
    assert (result.status, result.err.rpartition(": ")[2]) == (bool(error), error)
    assert [record["seq"] for record in result.records] == list(range(first, first + count))
    assert not any("hex" in record or "extra_hex" in record for record in result.records)
    assert result == command("decode", REAL / name, "--feed", name[:8])
    books = command("book", REAL / name, "--json")
    assert (books.status, {book["stale"] for book in books.records}) == (bool(error), {not error})


def test_the_values_in_nasdaqs_itto_messages():
    found = {record["type"]: record for record in command("decode", REAL / "itto-4.0-twenty-messages.bin").records}
    assert set(found) == set("SRHOaAjJECXuUDGkKYQI")
    # fmt: off
    expected = {
        "R": {"ts": 8622517083928, "option_id": 342947, "symbol": "EPAM  230616C00220000",
              "explicit_strike_price": "220.0000", "source": 1, "tradable": "Y", "mpv": "S"},
        "a": {"ts": 21960004826258, "order_reference_number": 3000000008, "market_side": "S", "volume": 8,
              "option_id": 136005, "price": "0.0500"},
        "A": {"ts": 30493499400893, "order_reference_number": 3000058608, "market_side": "S", "volume": 1,
              "option_id": 3409, "price": "800.5000"},
        "j": {"ts": 33900000558498, "option_id": 123841, "bid_size": 1, "bid_price": "1.2000", "ask_size": 1,
              "ask_price": "6.2000"},
        "k": {"ts": 33900188169967, "original_bid_reference_number": 3005764876, "bid_reference_number": 3005779632,
              "bid_price": "0.0000", "bid_size": 0, "ask_size": 1, "ask_price": "5.0000"},
        "J": {"ts": 33900194832546, "option_id": 58384, "bid_size": 5, "bid_price": "669.0000", "ask_size": 5,
              "ask_price": "684.1000"},
        "C": {"ts": 34200178832596, "volume": 1, "price": "1.7600", "printable": "N", "cross_number": 1000000,
              "match_number": 5000008},
        "Q": {"ts": 34200178832596, "option_id": 251225, "volume": 2, "price": "1.7600", "cross_type": "O",
              "cross_number": 1000000, "match_number": 5000024},
    }
    # fmt: on
    assert {letter: {key: found[letter][key] for key in values} for letter, values in expected.items()} == expected
