"""Reading one symbol passes over the other instruments, and must give what a reading of all of them gives for it."""

from random import Random
from struct import pack

import pytest

from ittod.feeds import FEEDS
from tests.files.making import day, plain
from tests.harness import body
from tests.history.truth import ITCH, SIZE, clock, opened, truth_of
from tests.plain_book import directory, message

pytestmark = pytest.mark.filterwarnings("ignore::ittod.history.RecordingWarning")

TICKERS = [f"S{number}" for number in range(8)]


class Stocks:
    """ITCH 5.0 messages, packed from the specification's offsets. A stock's locate is one more than its number."""

    def __init__(self):
        self.messages = []
        self._put(b"S", -1, b"O")
        for stock, ticker in enumerate(TICKERS):
            self.directory(stock, ticker)

    def _put(self, letter, stock, rest):
        self.messages.append(letter + pack(">HH", stock + 1, 0) + (len(self.messages) + 1).to_bytes(6) + rest)

    def directory(self, stock, ticker):
        self._put(b"R", stock, ticker.ljust(8).encode() + b"QN\0\0\0\x64NCZ PNN1N\0\0\0\0N")

    def add(self, stock, ref, size=100, price=10_000, side=b"B", ticker=None):
        name = (ticker or TICKERS[stock]).ljust(8).encode()
        self._put(b"A", stock, pack(">QcI8sI", ref, side, size, name, price))

    def delete(self, stock, ref):
        self._put(b"D", stock, pack(">Q", ref))

    def replace(self, stock, ref, new_ref, size=100, price=10_000):
        self._put(b"U", stock, pack(">QQII", ref, new_ref, size, price))

    def execute(self, stock, ref, size):
        self._put(b"E", stock, pack(">QIQ", ref, size, len(self.messages)))


def _rows(recording, table, **options):
    return recording.table(table, **options).to_pylist()


def _turning_stale(place, messages):
    """The number of the first stale row of S0."""
    rows = _rows(opened(place, body(*messages)), "bbo", symbols="S0")
    return next((row["seq"] for row in rows if row["stale"]), None)


def _opening():
    stocks = Stocks()
    stocks.add(0, 1)
    for stock in range(1, 8):
        stocks.add(stock, 10 + stock)
    for ref in range(100, 200):  # These fill a few batches, after which the other stocks are skimmed.
        stocks.add(1 + ref % 7, ref)
    return stocks


FAULTS = {
    "a delete of an order that was lost": lambda stocks: stocks.delete(1, 99),
    "a replace of one": lambda stocks: stocks.replace(1, 99, 300),
    "an execution of one": lambda stocks: stocks.execute(1, 99, 1),
    "a second delete": lambda stocks: (stocks.delete(1, 11), stocks.delete(1, 11)),
    "a delete of a replaced order": lambda stocks: (stocks.replace(1, 11, 300), stocks.delete(1, 11)),
    "a delete of a filled order": lambda stocks: (stocks.execute(1, 11, 100), stocks.delete(1, 11)),
    "a fill of more than a replace left": lambda stocks: (stocks.replace(1, 11, 300, 5), stocks.execute(1, 300, 6)),
    "a reference that the stock has": lambda stocks: stocks.add(1, 11),
    "a reference that another stock has": lambda stocks: stocks.add(1, 12),
    "a replace to a reference in use": lambda stocks: stocks.replace(1, 11, 12),
    "another stock's ticker": lambda stocks: stocks.add(1, 300, ticker="S2"),
    "a side that is neither": lambda stocks: stocks.add(1, 300, side=b"?"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_in_another_stock_makes_the_chosen_one_stale_at_that_message(tmp_path, fault):
    stocks = _opening()
    FAULTS[fault](stocks)
    assert _turning_stale(tmp_path, stocks.messages[:-1]) is None
    seq = len(stocks.messages)
    stocks.add(2, 400)
    assert _turning_stale(tmp_path, stocks.messages) == seq


def test_a_stock_that_takes_the_chosen_name_comes_with_the_orders_that_it_had(tmp_path):
    stocks = _opening()
    stocks.replace(1, 11, 300, size=7, price=20_000)
    stocks.directory(1, "NEW")
    stocks.add(1, 301, size=2, price=20_000, ticker="NEW")
    rows = _rows(opened(tmp_path, body(*stocks.messages)), "bbo", symbols="NEW")
    assert [(row["bid_price"], row["bid_size"], row["stale"]) for row in rows] == [(2.0, 7, False), (2.0, 9, False)]


@pytest.mark.parametrize("underlying", ["OLD", "NEW"])
def test_an_option_that_moves_to_another_underlying_gives_each_filter_its_own_orders(tmp_path, underlying):
    add = [message("a", ref, b"B", 1, 100, ref) for ref in (1, 2)]
    recording = opened(tmp_path, body(directory(1, underlying="OLD"), add[0], directory(1, underlying="NEW"), add[1]))
    expected = {"OLD": [("add", 1)], "NEW": [("add", 2)]}[underlying]
    records = [record for record in recording.records("orders", symbols=underlying) if record.cause != "directory"]
    assert [(record.action, record.ref) for record in records] == expected
    rows = [row for row in _rows(recording, "orders", symbols=underlying) if row["cause"] != "directory"]
    assert [(row["action"], row["ref"]) for row in rows] == expected


def _odd_day(rng):
    """Legal but unusual messages: no size, a replace that changes nothing, and a locate that is not the order's."""
    stocks, resting = Stocks(), {}
    for ref in range(1, 1500):
        size, price = rng.choice([0, 100, 100, 100, 200]), rng.choice([10_000, 10_100, 10_200])
        if len(resting) < 30:
            resting[ref] = rng.randrange(8)
            stocks.add(resting[ref], ref, size, price, rng.choice([b"B", b"S"]))
            continue
        old = rng.choice(list(resting))
        stock = resting.pop(old)
        named = rng.randrange(8) if rng.random() < 0.1 else stock
        if rng.random() < 0.5:
            stocks.delete(named, old)
        else:
            stocks.replace(named, old, ref, size, price)
            resting[ref] = stock
    return stocks.messages


def _assert_one_is_as_among_all(recording, **window):
    for table, options in ("bbo", {}), ("depth", {"depth": 3, "every": "20min"}), ("orders", {}), ("book", {}):
        among_all = _rows(recording, table, **options, **window)
        symbol = among_all[-1]["symbol"]
        alone = _rows(recording, table, symbols=symbol, **options, **window)
        assert alone == [row for row in among_all if row["symbol"] == symbol]


def _assert_books_are_the_last_records(recording):
    last = {record.symbol: record for record in recording.records("book", depth=0) if hasattr(record, "bids")}
    books = recording.books()
    assert len(books) == len(last) > 0
    for book in books:
        assert (book.bids, book.asks, book.ts) == (last[book.symbol].bids, last[book.symbol].asks, last[book.symbol].ts)


@pytest.mark.parametrize("seed", range(3))
def test_unusual_messages(tmp_path, seed):
    recording = opened(tmp_path, body(*_odd_day(Random(seed))))
    _assert_one_is_as_among_all(recording)
    _assert_books_are_the_last_records(recording)


@pytest.mark.parametrize("name", ["itch-5.0", "itch-4.1", "itto-4.0", "itto-3.2", "options-depth-2.1", "bx-top-2.2"])
def test_a_day_with_a_stretch_missing(tmp_path, name):
    feed = FEEDS[name]
    messages = day(feed, SIZE)
    recording = opened(tmp_path, plain(feed, messages[:1500] + messages[1560:]), feed=name)
    if name.startswith("bx"):  # It has no orders.
        among_all = _rows(recording, "bbo")
        symbol = among_all[-1]["symbol"]
        assert _rows(recording, "bbo", symbols=symbol) == [row for row in among_all if row["symbol"] == symbol]
    else:
        _assert_one_is_as_among_all(recording)
    _assert_books_are_the_last_records(recording)


def test_a_window_opens_on_books_that_were_passed_over_until_then(tmp_path):
    recording = opened(tmp_path, body(*day(ITCH, SIZE)))
    start = truth_of(ITCH).times[1000]
    _assert_one_is_as_among_all(recording, start=clock(start))
    whole = [row for row in _rows(recording, "depth") if row["ts"] >= start]
    assert _rows(recording, "depth", start=clock(start)) == whole
