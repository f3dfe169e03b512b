"""itch-book, a book builder by other people, on the same ITCH 5.0 day. Each difference is named where it is allowed."""

import csv
from decimal import Decimal

import pytest

from ittod import history
from tests.files.making import command
from tests.harness import SHARED, needs_shared
from tests.history.truth import DATE

itch_book = pytest.importorskip("itch_book")
pytest.importorskip("pyarrow")
pytestmark = needs_shared

DAY = SHARED / "vectors" / "itch-5.0" / "day.bin"


def theirs(name):
    (batch,) = itch_book.open(str(DAY), date=DATE, price_type="fixed").batches(tables=(name, "symbols"), rows=1 << 30)
    symbols = dict(zip(batch.symbols["locate"], batch.symbols["symbol"], strict=True))
    columns = {key: values.tolist() for key, values in getattr(batch, name).items()}
    rows = [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
    return [row | {"symbol": symbols.get(row["locate"])} for row in rows]


def ours(name):
    table = history.open(DAY, date=DATE).table(name, prices="fixed")
    return table.set_column(table.schema.get_field_index("time"), "time", table["time"].cast("int64")).to_pylist()


def test_best_prices_are_the_same():
    # itch-book writes an absent price as 0.
    found = [
        [row["time"], row["symbol"]]
        + [row[f"{side}_{part}"] or 0 for side in ("bid", "ask") for part in ("price", "size", "count")]
        for row in ours("bbo")
    ]
    assert found == [
        [row["ts_event"], row["symbol"]]
        + [row[f"{side}_{part}"] for side in ("bid", "ask") for part in ("px", "sz", "ct")]
        for row in theirs("bbo")
    ]
    assert len(found) > 2000


def test_trades_are_the_same():
    kinds = {b"E": "execution", b"C": "execution", b"P": "hidden", b"Q": "cross"}
    sides = {b"B": "buy", b"S": "sell", b"N": None}
    wanted = []
    for row in theirs("trades"):
        if row["kind"] == b"B":  # Its breaks have only a match number, where ours repeat the trade's terms.
            wanted.append((row["ts_event"], row["match_number"]))
        elif row["size"]:  # It lists a cross in which nothing traded, which for us is an event.
            terms = row["symbol"], row["price"], row["size"], kinds[row["kind"]], sides[row["side"]]
            wanted.append((row["ts_event"], row["match_number"], *terms))
    keys = {"break": ("time", "match"), "trade": ("time", "match", "symbol", "price", "size", "kind", "side")}
    assert [tuple(row[key] for key in keys[row["type"]]) for row in ours("trades")] == wanted
    assert len(wanted) > 1000


def lobster_rows(directory, name):
    files = directory / name, directory / name.replace("_message_", "_orderbook_")
    messages, books = ([list(map(Decimal, row)) for row in csv.reader(path.read_text().splitlines())] for path in files)
    return list(zip(messages, books, strict=True))


def test_lobster_rows_are_the_same(tmp_path):
    from itch_book.lobster import export

    symbols = [book.symbol for book in history.open(DAY).books()]
    (tmp_path / "theirs").mkdir()
    export(str(DAY), str(tmp_path / "theirs"), symbols, levels=10, date=DATE)
    chosen = [f"--symbol={symbol}" for symbol in symbols]
    assert command("export", DAY, "--format=lobster", "--date", DATE, *chosen, "-o", tmp_path / "ours").status == 0
    names = sorted(path.name for path in (tmp_path / "theirs").glob("*_message_*"))
    assert names == sorted(path.name for path in (tmp_path / "ours").glob("*_message_*"))
    compared = 0
    for name in names:
        # It lists a cross in which nothing traded.
        wanted = [row for row in lobster_rows(tmp_path / "theirs", name) if row[0][1] != 6 or row[0][3]]
        found = lobster_rows(tmp_path / "ours", name)
        assert [message for message, _ in found] == [message for message, _ in wanted]
        for (message, book), (following, _), (_, their_book) in zip(found, [*found[1:], found[0]], wanted, strict=True):
            # A replace is a deletion and a submission at one time. itch-book gives both the book after the
            # submission. Our first row has the book between the two, as test_formats.py checks.
            if not (message[1] == 3 and following[:2] == [message[0], 1]):
                assert book == their_book
                compared += 1
    assert compared > 4000
