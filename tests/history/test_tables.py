"""The tables against the simulator's truth, as Arrow and in the libraries that people load them into."""

import csv
import gzip
import json
from decimal import Decimal

import pytest

from ittod.feeds import CHANNEL_FEEDS
from ittod.history.tables import bars
from ittod.history.watchers import rows, watching
from tests.files.making import ITTO, command, day, plain, saved
from tests.harness import body, essentials
from tests.history.truth import (
    DATE,
    DEPTH,
    ITCH,
    MIDNIGHT,
    SIZE,
    Truth,
    changes_in,
    clock,
    fixed,
    levels_of,
    opened,
    opened_day,
    truth_of,
)

pa = pytest.importorskip("pyarrow")

SECOND = 10**9
BOOK_FEEDS = [feed for feed in CHANNEL_FEEDS if feed.has_books]
TABLES = "bbo", "depth", "bars", "book", "stats", "instruments", "imbalances", "trades", "orders", "events"


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    """So that every table of a small day spans many batches."""
    monkeypatch.setattr(watching, "_BATCH_BYTES", 2000)
    monkeypatch.setattr(watching, "STEP", 200)


def without_time(table):
    return table.drop_columns("time").to_pylist()


@pytest.mark.parametrize("feed", BOOK_FEEDS, ids=lambda feed: feed.label)
def test_bbo_and_depth_have_a_row_for_each_change_and_no_other(tmp_path, feed):
    recording = opened_day(tmp_path, feed)
    for name, depth in ("bbo", 1), ("depth", DEPTH):
        table = recording.table(name, depth=DEPTH, prices="fixed")
        table.validate(full=True)
        assert changes_in(table, depth) == sorted(truth_of(feed).changes(depth)) != []
        assert table["time"].cast("int64").to_pylist() == [MIDNIGHT + ts for ts in table["ts"].to_pylist()]
        assert not any(table["stale"].to_pylist())


@pytest.mark.parametrize("feed", [each for each in CHANNEL_FEEDS if each.group != "Q"], ids=lambda feed: feed.label)
def test_trades_know_whether_they_are_broken_and_bars_leave_those_out(tmp_path, feed):
    recording = opened_day(tmp_path, feed)
    truth = truth_of(feed)
    found = without_time(recording.table("trades", prices="decimal"))
    assert [(row["type"], row["symbol"], row["seq"], row["price"], row["size"]) for row in found] == [
        (trade["type"], trade["symbol"], trade["seq"], Decimal(trade["price"]), trade["size"]) for trade in truth.trades
    ]
    assert {row["seq"] for row in found if row["broken"] and row["type"] == "trade"} == truth.broken_seqs()
    assert all(row["broken"] for row in found if row["type"] == "break")
    for every, length in ("100ms", SECOND // 10), ("1min", 60 * SECOND):
        wanted = [bar | {"vwap": pytest.approx(bar["vwap"], abs=0.5001), "stale": False} for bar in truth.bars(length)]
        bars = recording.table("bars", every=every, prices="fixed")
        assert (
            without_time(bars.drop_columns(["channel", "venue", "underlying", "expiry", "right", "strike"])) == wanted
        )


def test_the_simulated_days_have_breaks_to_leave_out():
    assert truth_of(ITCH).broken_seqs() and truth_of(ITTO).broken_seqs()


def test_a_trade_that_comes_out_of_order_joins_its_own_bar():
    import numpy as np

    from ittod.history.tables.trades import Trades

    def part(*times):
        array = np.zeros(len(times), rows.EVENT_ROW)
        array["ts"], array["size"], array["symbol"] = times, 1, b"A"
        return Trades(rows.Rows(array), np.zeros(len(times), bool), [])

    found = np.concatenate([each.array for each in bars.bar_rows(iter([part(1, 11), part(9, 12), part(25)]), 10)])
    assert found[["ts", "trades"]].tolist() == [(0, 2), (10, 2), (20, 1)]


@pytest.mark.parametrize("feed", [ITCH, ITTO], ids=lambda feed: feed.label)
def test_a_sample_is_the_book_after_every_message_up_to_its_time(tmp_path, feed):
    truth = truth_of(feed)
    changes = list(truth.changes(DEPTH))
    step = SECOND // 4
    start = changes[0][1] // SECOND * SECOND
    end = start + 20 * SECOND
    wanted, quoted = [], set()
    for moment in range(start, end, step):
        books = {symbol: levels for _, ts, symbol, levels in changes if ts <= moment}
        seq = sum(ts <= moment for ts in truth.times)
        quoted |= {symbol for symbol, (bids, asks) in books.items() if bids[0][1] or asks[0][1]}
        wanted += [(seq, moment, symbol, books[symbol]) for symbol in quoted]
    table = opened_day(tmp_path, feed).table("depth", depth=DEPTH, every="250ms", end=clock(end), prices="fixed")
    assert changes_in(table, DEPTH) == sorted(wanted)


def test_the_last_sample_of_a_day_holds_its_closing_books(tmp_path):
    truth = truth_of(ITCH)
    samples = without_time(opened_day(tmp_path, ITCH).table("bbo", every="1h", prices="fixed"))
    last = max(row["ts"] for row in samples)
    assert 0 <= last - truth.times[-1] < 3600 * SECOND
    closing = {symbol: levels for _, _, symbol, levels in truth.changes(1)}
    assert {row["symbol"]: levels_of(row, 1) for row in samples if row["ts"] == last} == closing


@pytest.mark.parametrize("name", [name for name in TABLES if name != "bars"])
def test_a_window_and_a_filter_only_leave_rows_out(tmp_path, name):
    recording = opened_day(tmp_path, ITTO)
    times = truth_of(ITTO).times
    start, end = (times[3], times[2000]) if name == "instruments" else (times[300], times[2000])
    whole = without_time(recording.table(name))
    inside = [row for row in whole if start <= times[row["seq"] - 1] < end]
    assert without_time(recording.table(name, start=clock(start), end=clock(end))) == inside != []
    symbol = next(row["symbol"] for row in inside if row["symbol"])
    for wanted, names in (symbol.lower().replace(" ", ""), [symbol]), ([symbol[:6].strip()], None):
        kept = [row for row in whole if not row["symbol"] or row["symbol"] in (names or [row["symbol"]])]
        kept = [row for row in kept if not row["symbol"] or row["symbol"][:6] == symbol[:6]]
        assert without_time(recording.table(name, symbols=wanted)) == kept


def test_a_break_after_the_window_still_breaks_a_trade_inside_it(tmp_path):
    truth = truth_of(ITCH)
    seq = min(truth.broken_seqs())
    table = opened_day(tmp_path, ITCH).table("trades", end=clock(truth.times[seq - 1] + 1))
    assert [(row["seq"], row["broken"]) for row in without_time(table)][-1] == (seq, True)


def test_every_table_has_a_time_signed_integers_and_the_prices_asked_for(tmp_path):
    recording = opened_day(tmp_path, ITCH)
    for name in TABLES:
        floats, decimals, whole = (
            recording.table(name, depth=2, prices=form) for form in ("float", "decimal", "fixed")
        )
        assert floats.schema.field("time").type == pa.timestamp("ns", "UTC")
        assert "uint" not in str(floats.schema) and "decimal" not in str(floats.schema)
        assert pa.Table.from_batches(recording.batches(name, depth=2), floats.schema) == floats
        assert recording.table(name, depth=2, start="23:59").schema == floats.schema
        for field in decimals.schema:
            if field.type == pa.decimal128(18, 4) and field.name != "vwap":
                exact = decimals[field.name].to_pylist()
                assert floats[field.name].to_pylist() == [price and float(price) for price in exact]
                assert whole[field.name].to_pylist() == [price and price * 10_000 for price in exact]


def spreads(changes):
    """For each symbol, the sum of its spreads and of its bid sizes less its ask sizes, while it has both sides."""
    sums = {}
    for _, _, symbol, ((bid,), (ask,)) in changes:
        if bid[1] and ask[1]:
            spread, imbalance = sums.get(symbol, (0, 0))
            sums[symbol] = spread + (ask[0] - bid[0]) / 10_000, imbalance + bid[1] - ask[1]
    return {symbol: (pytest.approx(spread), imbalance) for symbol, (spread, imbalance) in sums.items()}


def volumes(truth):
    by_second = {}
    for bar in truth.bars(SECOND):
        by_second[MIDNIGHT + bar["ts"]] = by_second.get(MIDNIGHT + bar["ts"], 0) + bar["volume"]
    return by_second


def test_pandas_filters_subtracts_resamples_and_joins(tmp_path):
    pandas = pytest.importorskip("pandas")
    recording, truth = opened_day(tmp_path, ITCH), truth_of(ITCH)
    quotes = recording.table("bbo").to_pandas()
    both = quotes.dropna(subset=["bid_price", "ask_price"])
    both = both.assign(spread=both.ask_price - both.bid_price, imbalance=both.bid_size - both.ask_size)
    sums = both.groupby("symbol")[["spread", "imbalance"]].sum()
    assert {row.Index: (row.spread, row.imbalance) for row in sums.itertuples()} == spreads(truth.changes(1))
    assert (both.imbalance < 0).any()
    trades = recording.table("trades").to_pandas()
    resampled = trades[~trades.broken].resample("1s", on="time")["size"].sum()
    assert {time.value: size for time, size in resampled.items() if size} == volumes(truth)
    assert len(pandas.merge_asof(trades, quotes, on="time", by="symbol")) == len(truth.trades)
    opening = pandas.Timestamp("2026-07-01 09:30:01", tz="America/New_York")
    assert len(recording.table("bbo", end=opening)) == (quotes.time < opening).sum() > 0


def test_polars_filters_subtracts_and_resamples(tmp_path):
    polars = pytest.importorskip("polars")
    column = polars.col
    recording, truth = opened_day(tmp_path, ITCH), truth_of(ITCH)
    both = polars.from_arrow(recording.table("bbo")).drop_nulls(["bid_price", "ask_price"])
    sums = both.group_by("symbol").agg(
        (column("ask_price") - column("bid_price")).sum(), (column("bid_size") - column("ask_size")).sum()
    )
    assert {symbol: (spread, imbalance) for symbol, spread, imbalance in sums.rows()} == spreads(truth.changes(1))
    trades = polars.from_arrow(recording.table("trades")).filter(~column("broken"))
    resampled = trades.group_by_dynamic("time", every="1s").agg(column("size").sum())
    assert dict(resampled.with_columns(column("time").cast(polars.Int64)).rows()) == volumes(truth)


def test_duckdb_queries_a_table_and_an_exported_file(tmp_path):
    duckdb = pytest.importorskip("duckdb")
    recording, truth = opened_day(tmp_path, ITCH), truth_of(ITCH)
    out = tmp_path / "bbo.parquet"
    assert command("export", tmp_path / "day.dat", "--stream", "bbo", "--date", DATE, "-o", out).status == 0
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as database:
        database.register("quotes", recording.table("bbo"))
        database.register("trades", recording.table("trades"))
        for source in "quotes", f"'{out}'":
            sums = database.sql(
                f"select symbol, sum(ask_price - bid_price), sum(bid_size - ask_size) from {source}"
                " where bid_price is not null and ask_price is not null group by symbol"
            ).fetchall()
            assert {symbol: (spread, imbalance) for symbol, spread, imbalance in sums} == spreads(truth.changes(1))
        resampled = "select epoch_ns(date_trunc('second', time)), sum(size) from trades where not broken group by 1"
        assert dict(database.sql(resampled).fetchall()) == volumes(truth)


@pytest.mark.parametrize("name", ["bbo", "depth", "bars"])
def test_the_command_writes_the_same_table_in_every_format(tmp_path, name):
    import pyarrow.csv
    import pyarrow.parquet

    table = opened_day(tmp_path, ITCH).table(name, depth=2, every="2s", start="09:30", end="09:31")
    options = "--stream", name, "--date", DATE, "--depth", 2, "--every", "2s", "--from", "09:30", "--to", "09:31"
    for out in "out.parquet", "out.csv.gz", "out.jsonl":
        result = command("export", tmp_path / "day.dat", *options, "-o", tmp_path / out)
        assert (result.status, result.err) == (0, "")
    assert pyarrow.parquet.read_table(tmp_path / "out.parquet") == table
    typed = pyarrow.csv.ConvertOptions(column_types=table.schema, strings_can_be_null=True)
    assert pyarrow.csv.read_csv(tmp_path / "out.csv.gz", convert_options=typed) == table
    with gzip.open(tmp_path / "out.csv.gz", "rt") as file:
        times = [row["time"] for row in csv.DictReader(file)]
    printed = [json.loads(line) for line in (tmp_path / "out.jsonl").read_bytes().splitlines()]
    assert [row.pop("time") for row in printed] == times
    assert printed == without_time(table) != []


def test_prices_can_be_changed_in_a_released_export(tmp_path):
    path = saved(tmp_path, plain(ITCH, day(ITCH, SIZE)))
    found = command("export", path, "--stream", "trades", "--prices", "fixed", "--date", DATE).records
    assert [row["price"] for row in found] == [fixed(trade["price"]) for trade in truth_of(ITCH).trades]


def test_records_are_the_clients_own_in_the_order_of_the_messages(tmp_path):
    from ittod import client

    truth = truth_of(ITTO)
    found = list(opened_day(tmp_path, ITTO).records(["book", "trades"], depth=1))
    assert {type(record) for record in found} == {client.Book, client.Trade, client.Break}
    assert [record.seq for record in found] == sorted(record.seq for record in found)
    assert [each.seq for each in found if not isinstance(each, client.Book)] == [each["seq"] for each in truth.trades]
    told = {(each.seq, each.symbol) for each in found if isinstance(each, client.Book)}
    assert told >= {(seq, symbol) for seq, _, symbol, _ in truth.changes(1)}


def test_books_and_records_at_a_moment(tmp_path):
    import msgspec

    from ittod.client import Mirror

    recording, times = opened_day(tmp_path, ITTO), truth_of(ITTO).times
    seq = next(seq for seq in range(1000, SIZE) if times[seq - 1] + 1 < times[seq])
    wanted = Truth(ITTO, day(ITTO, SIZE)[:seq]).reference.books()

    def as_json(books):
        return essentials({"open": None} | msgspec.to_builtins(book) for book in books)

    for at in seq, clock(times[seq - 1]), f"{DATE}T{clock(times[seq] - 1).zfill(18)}":
        assert json.loads(json.dumps(as_json(recording.books(at=at)))) == wanted
    mirror = Mirror()
    for record in recording.records("book", start=clock(times[seq - 1] + 1), end=clock(times[seq]), depth=0):
        mirror.apply(record)
    assert json.loads(json.dumps(as_json(mirror.books()))) == wanted


def test_numbers_too_large_for_a_signed_column_are_not_wrapped_in_silence(tmp_path):
    data = body(b"A" + bytes(8) + b"\xff" * 8 + b"B\0\0\0\1" + b"\0\0\0\1" * 2)
    with pytest.warns(UserWarning) as caught:
        table = opened(tmp_path, data, feed="itto-4.0").table("orders")
    assert table["ref"].to_pylist() == [-1]
    assert any("`ref` has numbers of 2**63" in str(each.message) for each in caught)
