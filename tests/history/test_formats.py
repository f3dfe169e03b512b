"""DBN and LOBSTER, read back with no code of ours and replayed against the simulator's books."""

import csv
import datetime
import io
from collections import defaultdict

import databento_dbn as dbn
import pytest
import zstandard

from ittod.entries import Gap, Session
from ittod.feeds import FEEDS
from ittod.history.watchers import watching
from ittod.sim import Reference
from tests.files.making import ITTO, command, day, frames, journal_of, line, pcap, plain, run_of, saved
from tests.harness import body
from tests.history.truth import DATE, DEPTH, EMPTY, ITCH, MIDNIGHT, SIZE, clock, fixed, levels_in, truth_of

DEPTH_FEEDS = [FEEDS[name] for name in ("itch-5.0", "itch-4.1", "itto-4.0", "itto-3.2", "itto-2.1")]
SCALE = 100_000


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(watching, "_BATCH_BYTES", 20_000)
    monkeypatch.setattr(watching, "STEP", 300)


def export_dbn(directory, data, stream, *options, date=("--date", DATE)):
    out = directory / "out.dbn.zst"
    result = command("export", saved(directory, data), "--stream", stream, *date, "-o", out, *options)
    decoder = dbn.DBNDecoder()
    decoder.write(zstandard.ZstdDecompressor().stream_reader(io.BytesIO(out.read_bytes())).read())
    metadata, *records = decoder.decode()
    assert not decoder.buffer()
    names = {int(each["symbol"]): name for name, intervals in metadata.mappings.items() for each in intervals}
    assert all(metadata.start <= record.ts_recv < metadata.end for record in records)
    return result, metadata, names, records


def day_bytes(feed):
    return plain(feed, day(feed, SIZE))


def replayed(records, names):
    """As the backtesters do it: a Cancel takes the whole order, and a Modify gives what is left."""
    books = defaultdict(dict)
    for record in records:
        orders, action = books[names[record.instrument_id]], str(record.action)
        if action == "R":
            orders.clear()
        elif action == "C":
            assert orders.pop(record.order_id) == (str(record.side), record.price, record.size)
        elif action in "AM":
            assert (record.order_id in orders) == (action == "M") and record.size
            orders[record.order_id] = str(record.side), record.price, record.size
    return {symbol: orders for symbol, orders in books.items() if orders}


def resting(reference):
    books = {
        symbol: {
            order["ref"]: ("B" if order["side"] == "buy" else "A", fixed(order["price"]) * SCALE, order["size"])
            for order in reference.orders(symbol)
        }
        for symbol in reference.books()
    }
    return {symbol: orders for symbol, orders in books.items() if orders}


@pytest.mark.parametrize("feed", DEPTH_FEEDS, ids=lambda feed: feed.label)
def test_orders_rebuild_the_books_and_hold_the_trades(tmp_path, feed):
    truth = truth_of(feed)
    end = truth.times[2000]
    result, metadata, names, records = export_dbn(tmp_path, day_bytes(feed), "orders", "--to", clock(end))
    assert (result.status, str(metadata.schema), metadata.version) == (0, "mbo", 3)
    count = sum(ts < end for ts in truth.times)
    assert replayed(records, names) == resting(Reference(feed, day(feed, SIZE)[:count])) != {}
    assert {record.publisher_id for record in records} == {2 if feed.name.startswith("itch") else 32}
    assert all(record.ts_event == MIDNIGHT + truth.times[record.sequence - 1] for record in records)

    by_message = defaultdict(list)
    for record in records:
        by_message[record.sequence].append(record)
    assert all(each[-1].flags & dbn.F_LAST for each in by_message.values())
    trades = [trade for trade in truth.trades if trade["type"] == "trade" and trade["seq"] <= count]
    assert sum(str(record.action) == "T" for record in records) == len(trades)
    for trade in trades:
        first, *rest = by_message[trade["seq"]]
        assert (str(first.action), first.price, first.size) == ("T", fixed(trade["price"]) * SCALE, trade["size"])
        if trade["kind"] == "execution":
            fill, reduction = rest
            assert (str(fill.action), fill.size, fill.order_id) == ("F", trade["size"], reduction.order_id)
            assert str(reduction.action) in "CM" and not (first.flags | fill.flags) & dbn.F_LAST
            assert {str(first.side), str(fill.side)} == {"A", "B"} and fill.side == reduction.side


def test_a_window_opens_with_a_snapshot(tmp_path):
    truth = truth_of(ITCH)
    window = "--from", clock(truth.times[1000]), "--to", clock(truth.times[2000])
    _, _, names, records = export_dbn(tmp_path, day_bytes(ITCH), "orders", *window, "--market", "X")
    snapshot = [record for record in records if record.flags & dbn.F_SNAPSHOT]
    assert snapshot == records[: len(snapshot)] and str(snapshot[0].action) == "R"
    assert {str(record.action) for record in snapshot} == {"R", "A"}
    reference = Reference(ITCH, day(ITCH, SIZE)[: snapshot[0].sequence])
    queues = {symbol: list(orders) for symbol, orders in resting(reference).items()}
    assert {symbol: list(orders) for symbol, orders in replayed(snapshot, names).items()} == queues
    assert replayed(records, names) == resting(Reference(ITCH, day(ITCH, SIZE)[: records[-1].sequence]))
    assert {record.publisher_id for record in records} == {4}


def test_stale_records_are_flagged_and_a_second_day_starts_from_empty_books(tmp_path):
    some = day(ITTO, SIZE)
    data = journal_of(ITTO, Session("S"), run_of(some, 1, 1000), Gap(1100), run_of(some, 1100, 1500))
    result, _, _, records = export_dbn(tmp_path, data, "orders")
    assert result.status == 1
    assert all(bool(record.flags & dbn.F_MAYBE_BAD_BOOK) == (record.sequence > 1000) for record in records)

    data = pcap(frames(line(some[:1500]) + line(some[:900], session=b"DAY2", start=86_400)))
    _, metadata, names, records = export_dbn(tmp_path, data, "orders", date=())
    assert replayed(records, names) == resting(Reference(ITTO, some[:900]))
    assert max(len(intervals) for intervals in metadata.mappings.values()) == 1  # A symbol keeps its id.
    assert not any(record.flags & dbn.F_BAD_TS_RECV for record in records if str(record.action) == "A")


@pytest.mark.parametrize("name", ["itch-4.1", "itto-4.0", "bx-top-2.2"])
def test_quotes_trades_and_definitions_agree_with_the_truth_and_on_ids(tmp_path, name):
    feed = FEEDS[name].in_group("Q") if FEEDS[name].groups else FEEDS[name]
    truth = truth_of(feed)
    _, _, _, definitions = export_dbn(tmp_path, day_bytes(feed), "instruments")
    symbols = {each.instrument_id: each.raw_symbol for each in definitions}
    assert sorted(symbols.values()) == list(truth.reference.books())
    for option in definitions if not name.startswith("itch") else ():
        expiry = datetime.datetime.fromtimestamp(option.expiration // 10**9, datetime.UTC)
        terms = f"{expiry:%y%m%d}{option.instrument_class}{option.strike_price // 10**6:08}"
        assert (terms, option.publisher_id) == (option.raw_symbol[6:], 33 if name.startswith("bx") else 32)

    def level(price, size, count):
        return EMPTY if price == dbn.UNDEF_PRICE else (price // SCALE, size, count)

    for stream, depth in ("bbo", 1), ("depth", DEPTH):
        found = set()
        for record in export_dbn(tmp_path, day_bytes(feed), stream)[3]:
            bids = tuple(level(each.bid_px, each.bid_sz, each.bid_ct) for each in record.levels[:depth])
            asks = tuple(level(each.ask_px, each.ask_sz, each.ask_ct) for each in record.levels[:depth])
            found.add((record.sequence, record.ts_event - MIDNIGHT, symbols[record.instrument_id], (bids, asks)))
        assert found == set(truth.changes(1)) if depth == 1 else found >= set(truth.changes(depth))

    result, _, _, records = export_dbn(tmp_path, day_bytes(feed), "trades")
    assert [(symbols[each.instrument_id], each.price, each.size) for each in records] == [
        (each["symbol"], fixed(each["price"]) * SCALE, each["size"]) for each in truth.trades if each["type"] == "trade"
    ]
    assert ("broken trades stay" in result.err) == bool(truth.broken_seqs())


def lobster_pairs(directory):
    for path in sorted(directory.glob("*_message_*")):
        books = path.with_name(path.name.replace("_message_", "_orderbook_"))
        yield path.name, *(list(csv.reader(each.read_text().splitlines())) for each in (path, books))


def lobster_levels(levels, depth):
    row = []
    asks, bids = (sorted((price, size) for price, size in levels[side].items() if size) for side in (-1, 1))
    filled = min(depth, max(len(asks), len(bids)))
    for rank in range(filled):
        row += asks[rank] if rank < len(asks) else (9_999_999_999, 0)
        row += bids[-1 - rank] if rank < len(bids) else (-9_999_999_999, 0)
    return list(map(str, row)) + ["9999999999", "0", "-9999999999", "0"] * (depth - filled)


@pytest.mark.parametrize("feed", [ITCH, FEEDS["itto-3.2"]], ids=lambda feed: feed.label)
def test_each_lobster_row_is_the_book_after_its_own_event(tmp_path, feed):
    truth = truth_of(feed)
    symbols = list(truth.reference.books())
    chosen = [word for symbol in symbols for word in ("-s", symbol)]
    for depth in 2, 100:
        arguments = "--format", "lobster", "--depth", depth, "--date", DATE, "--from", "00:00", "--to", "23:00", *chosen
        assert command("export", saved(tmp_path, day_bytes(feed)), *arguments, "-o", tmp_path / f"{depth}").status == 0
    closing = {}
    for (name, messages, books), (_, *shallow) in zip(
        lobster_pairs(tmp_path / "100"), lobster_pairs(tmp_path / "2"), strict=True
    ):
        assert name.endswith("_2026-07-01_0_82800000_message_100.csv")
        prices, levels, within_two = {}, {1: defaultdict(int), -1: defaultdict(int)}, []
        for message, book in zip(messages, books, strict=True):
            kind, ref, size, price, direction = map(int, message[1:])
            before = lobster_levels(levels, 2)
            if kind == 1:
                prices[ref] = price
            if kind <= 4:
                levels[direction][prices[ref]] += size if kind == 1 else -size
            assert book == lobster_levels(levels, 100)
            if kind > 4 or book[:8] != before:
                within_two.append((message, book[:8]))
        assert list(zip(*shallow, strict=True)) == within_two
        closing[name.split("_")[0]] = books[-1][:4]
    for symbol, book in truth.reference.books().items():
        (bid,), (ask,) = levels_in(book, 1)
        wanted = [ask[0] or 9_999_999_999, ask[1], bid[0] or -9_999_999_999, bid[1]]
        assert closing[symbol.replace(" ", "")] == list(map(str, wanted))


def test_a_symbol_from_the_wire_cannot_name_a_path(tmp_path):
    names = [b"../A", b"-rf", b"A_B\xff"]
    add = b"A" + (34_201 * 10**9).to_bytes(10) + b"%sB\0\0\0\1%-8s\0\0\0\1"
    data = body(*(add % (bytes([ref] * 8), name) for ref, name in enumerate(names, 1)))
    chosen = [f"--symbol={name.decode('latin-1')}" for name in names]
    command("export", saved(tmp_path, data), "--feed=itch-5.0", "--format=lobster", *chosen, "-o", tmp_path / "out")
    assert sorted(name for name, _, _ in lobster_pairs(tmp_path / "out")) == [
        f"{name}_undated_34200000_57600000_message_10.csv" for name in ("%2Drf", "%2E.%2FA", "A%5FB%FF")
    ]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--stream", "orders", "-o", "out.dbn"], "give it with --date"),
        (["--stream", "bars", "-o", "out.dbn"], "and not bars"),
        (["--stream", "bbo", "-o", "out.parquet.gz"], "compressed inside"),
        (["--format", "lobster", "-o", "out"], "choose some with --symbol"),
        (["--format", "lobster", "-s", "A"], "-o"),
        (["--stream", "bbo", "--format", "xlsx"], "no format"),
        (["--stream", "messages", "--from", "09:30", "-o", "out"], "do not apply"),
        ([], "--stream"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(tmp_path, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    result = command("export", saved(tmp_path, day_bytes(ITCH)), *options)
    assert (result.status, cause in result.err) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == ["day.dat"]
