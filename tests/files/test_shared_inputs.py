"""Files from other writers, each with its known result. They lie outside the project, so these tests can skip."""

import pytest

from tests.files.making import command, saved
from tests.harness import SHARED, needs_shared

FILES = SHARED / "inputs" / "files"

pytestmark = needs_shared


def book(*names, options=()):
    result = command("book", *(FILES / name for name in names), "--json", *options)
    tops = [
        (each["symbol"], each["seq"], each["stale"], [level[:2] for level in each["bids"] + each["asks"]])
        for each in result.records
    ]
    return result.status, tops, result.err


GOOD = [("ZAAA", 30, False, [["10.0000", 27]])]
CAPTURES = "good", "arista64", "vntag", "erspan2", "gre", "vxlan", "soup", "modified", "nul-session", "same-seq"
OTHERS = "soup-stream.bin", "cap.pcap.lz4", "long31.zst", "erf.pcapng", "unframed.bin"


@pytest.mark.parametrize("name", [*(f"{name}.pcap" for name in CAPTURES), *OTHERS])
def test_the_same_book_in_another_form(name):
    assert book(name)[:2] == (0, GOOD)


def test_pieces_and_days(tmp_path):
    for names in ("part1.pcap.zst", "part2.pcap.zst"), ("part2.pcap.zst", "part1.pcap.zst"):
        joined = saved(tmp_path, b"".join((FILES / name).read_bytes() for name in names))
        assert book(*names)[:2] == book(joined)[:2] == (0, GOOD)
    joined = saved(tmp_path, (FILES / "day1.gz").read_bytes() + (FILES / "day2.gz").read_bytes())
    for paths in [joined], [FILES / "day1.gz", FILES / "day2.gz"]:
        last = command("export", *paths, "--stream", "stats").records[-1]
        assert (last["symbol"], last["open"], last["volume"]) == ("ZBBB", "50.0000", 5)


@pytest.mark.parametrize(
    ("name", "count", "status"),
    [
        ("frag-end.pcap", 60, 0),
        ("second-first.pcapng", 60, 0),
        ("filtered.pcap", 30, 1),
        ("restart.pcap", 120, 0),
        ("../../real/itch-5.0-zeroed-header.pcap", 5, 0),
        ("zero-hole.bin", 10, 1),
        ("zero-tail-mid.bin", 20, 1),
    ],
)
def test_how_many_messages_are_read(name, count, status):
    result = command("decode", FILES / name)
    assert (len(result.records), result.status) == (count, status)


def test_books_of_pieces_and_of_odd_files():
    assert book("frag-end.pcap")[1] == [("ZAAA", 60, False, [["10.0000", 57]])]
    assert book("filtered.pcap")[1][0][2] is True
    assert len(command("export", FILES / "restart.pcap", "--stream", "trades").records) == 114
    assert book("midday.pcap", options=["--symbol", "ZAAA"])[1] == [
        ("ZAAA", 14000005, True, [["10.0000", 60], ["10.1000", 9]])
    ]
    assert [top[0] for top in book("locate0.bin")[1]] == ["ZAAA", "ZBBB"]
    assert "('v')" in book("phlx-depth.bin")[2]
    assert "ITCH 3.0" in book("itch30.txt")[2]
    assert "zeros at byte 348" in book("zero-hole.bin")[2]
