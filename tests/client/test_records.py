"""Decoding, and the mirror's rules, on records written out by hand."""

import struct
import subprocess
import sys
from decimal import Decimal

import pytest

from ittod import client
from ittod.client import Channel, Level, Mirror, Missed, Reset, decode
from ittod.client.positions import Positions

HEAD = '"channel":"x","seq":7,"ts":9,"stale":false'
LIVE = Channel("x", "live", False, "S", 7, "itto-4.0")


def book(symbol, more=""):
    levels = '"bids":[["922337203685477.5807",15,2,"later"]],"asks":[]'
    return decode(f'{{"type":"book",{HEAD},"symbol":"{symbol}","state":"trading",{levels}{more}}}'.encode())


def test_prices_are_exact_and_unknown_things_are_passed_over():
    record = book("A", ',"later":{"key":1}')
    assert (record.bid, record.ask) == (Level(Decimal("922337203685477.5807"), 15, 2), None)
    assert decode(b'{"type":"later","channel":5}') is None
    event = decode(f'{{"type":"event",{HEAD},"symbol":null,"event":"e","code":"Q","level":"1.50000000"}}'.encode())
    assert event.details == {"code": "Q", "level": Decimal("1.5")}


@pytest.mark.parametrize("line", [b"", b"[]", b"{", b'{"type":"book"}'])
def test_what_is_no_record_is_a_value_error(line):
    with pytest.raises(ValueError):
        decode(line)


def test_batches_of_a_later_release_are_stepped_over():
    def batch(kind):
        rows = b"".join(struct.pack("<Q88x", seq) for seq in (3, 4))
        return struct.pack("<BBHIII32s", 0xB1, 1, kind, 96, len(rows), 1, b"x") + rows

    assert decode(batch(1)).records["seq"].tolist() == [3, 4]
    assert decode(batch(9)) is None


def test_the_mirror_forgets_an_earlier_symbol_once():
    mirror = Mirror()
    for record in LIVE, book("OLD"), book("NEW", ',"was":"OLD"'):
        mirror.apply(record)
    assert [each.symbol for each in mirror.books()] == ["NEW"]
    for record in book("OLD"), book("NEW", ',"was":"OLD"'):
        mirror.apply(record)
    assert mirror.book("old") and mirror.book("NEW", "y") is None


def test_the_mirror_is_stale_until_the_state_is_whole():
    mirror, seen = Mirror(), []
    for record in LIVE, book("A"), client.SnapshotEnd(), Reset("x", "snapshot"), client.ResetEnd("x"):
        mirror.apply(record)
        seen.append(mirror.stale())
    assert seen == [True, True, False, True, False]
    assert mirror.book("A") is None and mirror.stale("y")


def test_a_position_waits_for_the_trades_that_come_after_the_news():
    positions = Positions()
    positions.note(LIVE)
    positions.note(Missed("x", "S", 50, 60))
    positions.note(Channel("x", "syncing", True, "T", 0, "itto-4.0"))
    positions.advance("x", 9)
    assert positions.since() == {"x": ("S", 9)}
    positions.note(Reset("x", "session"))
    assert positions.since() == {"x": ("T", 0)}


def test_importing_it_loads_nothing_of_the_daemon():
    script = "import sys, ittod.client; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert {name.split(".")[1] for name in loaded if name.startswith("ittod.")} == {"client", "records"}
    assert not {"numpy", "pyarrow", "pydantic", "uvloop", "structlog"} & set(loaded)
