"""A mirror that is given a recording's records, against the simulator's plain book."""

import json

import msgspec
import pytest

from ittod.client import Book, Channel, Mirror
from ittod.entries import Gap, Session, SpinData, SpinEnd, SpinStart
from ittod.sim import Reference, take_spin
from tests.files.making import ITTO, day, journal_of, run_of
from tests.harness import body
from tests.history.truth import SIZE, clock, opened, truth_of

pytestmark = [
    pytest.mark.filterwarnings("ignore::ittod.history.RecordingWarning"),
    pytest.mark.parametrize("stream", ["book", "orders"]),
]

DAY = day(ITTO, SIZE)
DELETE_OF_UNKNOWN_ORDER = b"D" + bytes(16)


def mirror_of(records):
    mirror = Mirror()
    for record in records:
        mirror.apply(record)
    return mirror


def quoted(books):
    return {book["symbol"]: (book["bids"], book["asks"]) for book in books if book["bids"] or book["asks"]}


def assert_fresh_and_right(mirror):
    books = json.loads(msgspec.json.encode(list(mirror.books())))
    assert quoted(books) == quoted(truth_of(ITTO).reference.books().values()) != {}
    assert not any(book["stale"] for book in books)
    assert not mirror.stale()


@pytest.mark.parametrize("first", [0, 1000])
def test_the_books_of_a_whole_recording_are_fresh(tmp_path, stream, first):
    records = opened(tmp_path, body(*DAY)).records(stream, start=clock(truth_of(ITTO).times[first]), depth=0)
    assert_fresh_and_right(mirror_of(records))


@pytest.mark.parametrize(
    "before",
    [
        pytest.param([], id="nothing"),
        pytest.param([Gap(1601)], id="a late start"),
        pytest.param([Gap(800), run_of(DAY, 800, 900)], id="stale books"),
        pytest.param([run_of(DAY, 1, 700), Gap(800), run_of(DAY, 800, 900)], id="a gap"),
    ],
)
def test_a_snapshot_makes_the_books_fresh(tmp_path, stream, before):
    spin = SpinStart("glimpse-3.0"), SpinData(body(*take_spin(Reference(ITTO, DAY[:1600]))[:-1])), SpinEnd(1601)
    data = journal_of(ITTO, Session("S"), *before, *spin, run_of(DAY, 1601, 9999))
    assert_fresh_and_right(mirror_of(opened(tmp_path, data).records(stream, depth=0)))


def test_every_book_is_stale_from_the_message_that_shows_a_fault(tmp_path, stream):
    recording = opened(tmp_path, body(*DAY[:1234], DELETE_OF_UNKNOWN_ORDER, *DAY[1234:]))
    mirror = Mirror()
    seen = set()
    for record in recording.records(stream, depth=1):
        mirror.apply(record)
        if 1200 < record.seq < 1300:
            seen |= {(record.seq > 1234, book.stale) for book in mirror.books()}
    assert seen == {(False, False), (True, True)}


def test_a_window_that_opens_after_a_fault_begins_with_a_channel_record(tmp_path, stream):
    recording = opened(tmp_path, body(*DAY[:500], DELETE_OF_UNKNOWN_ORDER, *DAY[500:]))
    records = list(recording.records(["book", stream], start=clock(truth_of(ITTO).times[1000])))
    assert isinstance(records[0], Channel)
    assert {record.stale for record in records if isinstance(record, Book | Channel)} == {True}
    assert {book.stale for book in mirror_of(records).books()} == {True}
