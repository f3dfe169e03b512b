"""The Channel record of a fault in a recording comes before any record that the fault makes stale."""

import pytest

from ittod.client import Channel
from tests.files.making import ITTO, day
from tests.harness import body
from tests.history.truth import SIZE, clock, opened, truth_of

pytestmark = [
    pytest.mark.filterwarnings("ignore::ittod.history.RecordingWarning"),
    pytest.mark.parametrize("stream", ["book", "orders"]),
]

DAY = day(ITTO, SIZE)
DELETE_OF_UNKNOWN_ORDER = b"D" + bytes(16)


def test_it_stands_between_the_last_fresh_record_and_the_first_stale_one(tmp_path, stream):
    recording = opened(tmp_path, body(*DAY[:1234], DELETE_OF_UNKNOWN_ORDER, *DAY[1234:]))
    records = list(recording.records(stream, depth=1))
    [place] = [number for number, record in enumerate(records) if isinstance(record, Channel)]
    assert {(record.seq <= 1234, record.stale) for record in records[:place]} == {(True, False)}
    assert {(record.seq > 1234, record.stale) for record in records[place:]} == {(True, True)}


def test_a_window_that_opens_after_a_fault_begins_with_it(tmp_path, stream):
    recording = opened(tmp_path, body(*DAY[:500], DELETE_OF_UNKNOWN_ORDER, *DAY[500:]))
    records = list(recording.records(stream, start=clock(truth_of(ITTO).times[1000])))
    assert isinstance(records[0], Channel)
    assert {record.stale for record in records} == {True}
