"""The journal's records, against the bytes that docs/maintain/formats.md gives."""

import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ittod.disk.stream import ByteStream, FileError
from ittod.entries import Run
from ittod.journal import codec as journal
from ittod.journal import receipts
from tests.harness import ROOT, body
from tests.service.formats import frame

MESSAGES = body(b"a", b"b", b"c", b"d")
ARRIVALS = frame(b"A", bytes.fromhex("05 D0 0F 03 13"))
RUN = frame(b"R", struct.pack("<Q", 5) + MESSAGES)


def times(*pairs):
    return b"".join(struct.pack("<QQ", *pair) for pair in pairs)


def read(data):
    return list(journal.entries(ByteStream(iter([data])), next_seq=5))


def test_receive_times_are_stored_as_documented():
    run = Run(5, 4, MESSAGES, times((5, 1000), (8, 990)))
    assert journal.encode(run) == ARRIVALS + RUN
    assert read(ARRIVALS + RUN) == [run]


def test_times_do_not_carry_over_to_a_run_that_has_none():
    later = Run(9, 4, MESSAGES)
    assert read(ARRIVALS + RUN + journal.encode(later))[1] == later


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.dictionaries(st.integers(1, 2**63 - 1), st.integers(0, 2**64 - 1)))
def test_any_times_come_back_exactly(received):
    pairs = times(*sorted(received.items()))
    assert receipts.unpack(receipts.pack(pairs)) == pairs


@pytest.mark.parametrize(
    "data",
    [
        ARRIVALS + ARRIVALS + RUN,
        ARRIVALS + frame(b"W", b""),
        frame(b"A", b"") + RUN,
        frame(b"A", b"\x05") + RUN,
        frame(b"A", b"\x05\x80") + RUN,
        frame(b"A", b"\x80" * 11 + b"\0\0") + RUN,
    ],
)
def test_times_that_are_malformed_or_out_of_place_are_damage(data):
    with pytest.raises(FileError, match="does not belong there"):
        read(data)


def test_times_whose_messages_were_never_written_are_a_torn_end():
    with pytest.raises(journal.TornError):
        read(ARRIVALS)


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/fixtures/v1/*.journal")), ids=lambda path: path.stem)
def test_version_1_gives_no_times(path):
    stream = ByteStream(iter([path.read_bytes()]))
    assert journal.read_opening(stream, journal.JOURNAL)["version"] == 1
    assert {entry.times for entry in journal.entries(stream) if isinstance(entry, Run)} == {b""}
