"""Each record has the time at which its message was received, and a ledger finds its date from those times."""

from datetime import UTC, date, datetime
from struct import pack, unpack_from

import pytest

from ittod.book.books import STREAMS
from ittod.dates import midnight, trading_date
from ittod.entries import Gap, Run, Session
from ittod.feeds import FEEDS
from ittod.ledger.ledger import Ledger
from ittod.output.cursor import Cursor
from ittod.output.encoder import Encoder
from ittod.records.binary import HEADER, decode_batch
from ittod.records.typed import decode_line
from tests.book.reading import Follower, present, restored
from tests.harness import body, records
from tests.plain_book import message

HOUR = 3600 * 10**9
EARLY = 1_797_863_400_000_000_001
LATE = 1_797_863_400_000_000_002
MESSAGES = (
    message("H", 1, b"T"),
    message("a", 1, b"B", 1, 100, 5),
    message("Q", 1, 1, 7, b"O", 10_000, 5),
    message("B", 1, 7),
)


def moment(*utc):
    return int(datetime(*utc, tzinfo=UTC).timestamp()) * 10**9


def sent(times, *streams, **options):
    follower = Follower(*streams, **options)
    follower.books.apply(body(*MESSAGES), 1, times)
    return follower.books, follower.cursor.collect() + follower.cursor.drain(1 << 20)


@pytest.mark.parametrize(
    ("pairs", "expected"),
    [
        ((1, EARLY, 3, LATE), [EARLY, EARLY, LATE, LATE, LATE]),
        ((2, EARLY, 4, LATE, 9, 1), [None, EARLY, EARLY, LATE, LATE]),
        ((), [None] * 5),
    ],
)
def test_a_time_holds_until_the_next_pair(pairs, expected):
    _, lines = sent(pack(f"<{len(pairs)}Q", *pairs), "book", "trades", "orders", "events")
    assert [each["type"] for each in records(lines)] == ["event", "order", "trade", "break", "book"]
    assert [each["recv_ts"] for each in records(lines)] == expected
    assert [decode_line(line).recv_ts for line in lines.splitlines()] == expected


@pytest.mark.parametrize(
    ("stream", "size", "expected"), [("book", 88, [LATE]), ("orders", 80, [EARLY]), ("trades", 80, [LATE, LATE])]
)
def test_a_binary_record_ends_with_it(stream, size, expected):
    _, batch = sent(pack("<4Q", 1, EARLY, 3, LATE), stream, binary=(1, "x"))
    assert [unpack_from("<Q", batch, end - 8)[0] for end in range(48 + size, len(batch) + 1, size)] == expected
    assert decode_batch(batch).records["recv_ts"].tolist() == expected


def test_the_client_reads_the_shorter_records_of_the_first_release():
    batch = decode_batch(HEADER.pack(0xB1, 1, 1, 80, 80, 1, b"x") + pack("<Q72x", 5))
    assert (batch.records["seq"].tolist(), "recv_ts" in batch.records.dtype.names) == ([5], False)


def test_a_checkpoint_keeps_the_times_of_its_books_and_trades():
    books = restored(sent(pack("<6Q", 1, 1, 3, EARLY, 4, LATE), "book")[0])
    cursor = Cursor(Encoder(books, "x"), STREAMS["trades"])
    cursor.rewind_trades(0)
    trade, broken = records(cursor.sweep(1 << 20))
    assert (trade["recv_ts"], trade["cross_type"], broken["recv_ts"]) == (EARLY, "O", LATE)
    assert [each["recv_ts"] for each in present(books) + present(books, "orders")] == [LATE, LATE]


def test_a_time_never_stands_for_another_message():
    ledger = Ledger(FEEDS["itto-4.0"])
    for later in lambda: Run(ledger.next_seq, 1, body(MESSAGES[0])), lambda: Gap(ledger.next_seq + 5):
        ledger.apply(Run(ledger.next_seq, 1, body(MESSAGES[0]), pack("<2Q", ledger.next_seq, EARLY)))
        ledger.apply(later())
        assert present(ledger.books)[0]["recv_ts"] is None


@pytest.mark.parametrize(
    ("day", "utc_hour"),
    [
        (date(2026, 3, 6), 5),
        (date(2026, 3, 9), 4),
        (date(2026, 10, 30), 4),
        (date(2026, 11, 2), 5),
        (date(2006, 3, 31), 5),
    ],
)
def test_midnight_follows_summer_time(day, utc_hour):
    assert midnight(day) == moment(day.year, day.month, day.day, utc_hour)


@pytest.mark.parametrize(
    ("received", "hour", "expected"),
    [
        (moment(2026, 12, 21, 14, 30), 9.5, date(2026, 12, 21)),
        (moment(2026, 12, 22, 0, 59), 19.9, date(2026, 12, 21)),  # It is tomorrow in UTC.
        (moment(2026, 12, 22, 4, 0), 2, date(2026, 12, 21)),  # a replay late in the evening
        (moment(2026, 12, 22, 5, 30), 20, date(2026, 12, 21)),  # past midnight in New York
        (moment(2026, 7, 1, 4, 30), 0.5, date(2026, 7, 1)),  # In winter it would still be 30 June.
        (12 * HOUR, 9.5, None),
        (2**64 - 1, 9.5, None),
    ],
)
def test_the_date_of_a_message(received, hour, expected):
    assert trading_date(received, int(hour * HOUR)) == expected


def test_a_ledger_finds_each_days_date_once():
    ledger = Ledger(FEEDS["itto-4.0"])

    def date_after(received):
        ledger.apply(Run(ledger.next_seq, 1, body(MESSAGES[0]), pack("<2Q", ledger.next_seq, received)))
        return ledger.date

    ledger.apply(Session("MONDAY"))
    assert date_after(EARLY) == date_after(EARLY + 20 * HOUR) == date(2026, 12, 21)
    ledger.apply(Session("TUESDAY"))
    assert ledger.date is None
    assert date_after(EARLY + 24 * HOUR) == date(2026, 12, 22)
    ledger.apply(Session("GIVEN", date(2019, 1, 30)))
    assert date_after(EARLY) == date(2019, 1, 30)
