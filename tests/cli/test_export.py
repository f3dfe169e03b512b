"""`ittod export`."""

import csv
import re
from decimal import Decimal

import pytest

from ittod.entries import Gap, Rewind, Session, SpinData, SpinDrop, SpinEnd, SpinStart
from ittod.feeds import CHANNEL_FEEDS, FEEDS
from ittod.history.tables import arrow
from ittod.history.tables import batches as tables
from ittod.sim import Reference, take_spin
from tests.files.making import ITTO, command, day, frames, journal_of, line, pcap, plain, run_of, saved
from tests.harness import BOOK_KEYS, body, records

parquet = pytest.importorskip("pyarrow.parquet")

STREAMS = "book", "stats", "instruments", "imbalances", "trades", "orders", "events"
DAY = day(size=3000)
SPIN = take_spin(Reference(ITTO, DAY[:1000]))
EVERY_FEED = pytest.mark.parametrize("feed", CHANNEL_FEEDS, ids=lambda feed: feed.label)


@pytest.fixture
def export(tmp_path):
    return lambda data, stream, *options: command("export", saved(tmp_path, data), "--stream", stream, *options)


def csv_rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file, strict=True, restkey="too many", restval="too few"))


def as_cells(record):
    cells = {key: value for key, value in record.items() if key not in ("bids", "asks")}
    for side in "bid", "ask":
        for rank, level in enumerate(record.get(f"{side}s", ()), 1):
            cells |= zip((f"{side}_{part}_{rank}" for part in ("price", "size", "count")), level, strict=True)
    texts = {key: str(value).lower() if isinstance(value, bool) else value for key, value in cells.items()}
    return {key: str(value) for key, value in texts.items() if value not in (None, "")}


def as_json(value):
    if isinstance(value, list):
        return [[as_json(part) for part in level.values()] for level in value]
    return f"{value:f}" if isinstance(value, Decimal) else value


def as_on_the_socket(row):
    contract = () if row["type"] == "instrument" else ("underlying", "expiry", "right", "strike")
    labels = ("venue",) if row["type"] == "reset" else ()
    return {key: value for key, value in row.items() if key not in ("broken", *contract, *labels)}


def without_nulls(record):
    return {key: value for key, value in record.items() if value is not None}


@EVERY_FEED
def test_csv_and_parquet_hold_what_json_lines_do(export, tmp_path, monkeypatch, feed):
    monkeypatch.setattr(arrow, "_ROW_GROUP_BYTES", 1)
    monkeypatch.setattr(tables, "_LINES_BYTES", 1)
    some = day(feed, 3000)
    for stream in STREAMS:
        data = plain(feed, some[:500] if stream in ("book", "orders") else some)
        for name in "out.jsonl", "out.CSV", "out.parquet":
            result = export(data, stream, "--depth", 3, "-o", tmp_path / name)
            assert (result.status, result.out) == (0, b"")
        truth = records((tmp_path / "out.jsonl").read_bytes())
        rows = [{key: cell for key, cell in row.items() if cell} for row in csv_rows(tmp_path / "out.CSV")]
        assert list(map(as_on_the_socket, rows)) == list(map(as_cells, truth))
        table = parquet.ParquetFile(tmp_path / "out.parquet").read()
        rows = [{key: as_json(value) for key, value in without_nulls(row).items()} for row in table.to_pylist()]
        for row in (*rows, *truth) if stream == "instruments" and feed.text else ():  # Its column has more places.
            row["strike"] = Decimal(row["strike"])
        assert list(map(as_on_the_socket, rows)) == list(map(without_nulls, truth))
        prices = [field for field in table.schema if re.search("price$|strike|last|level_", field.name)]
        assert all(str(field.type).startswith("decimal") for field in prices)


@EVERY_FEED
def test_trades_and_every_state_of_the_books_are_the_references(export, feed):
    some = day(feed, 3000)
    truth = Reference(feed, some).trades
    found = export(plain(feed, some), "trades").records
    assert [{key: each[key] for key in trade} for each, trade in zip(found, truth, strict=True)] == truth
    found, reference, known = export(plain(feed, some[:400]), "book", "--depth", 0).records, Reference(feed), {}
    for message in some[:400]:
        reference.apply(message)
        while found and found[0]["seq"] == reference.seq:
            book = found.pop(0)
            known[book["symbol"]] = {key: book[key] for key in BOOK_KEYS}
        assert known == (reference.books() if feed.has_books else {})


HOSTILE = [b"=1+1", b"+A", b"-A", b"@A", b"\t=A", b"\r=A", b" =A", b"A;=1", b'"=A"', b"A\n=B"]
AWKWARD = [b"A,B", b'A"B', b"[A]", b"null", b"A\\", b"\xff\xf8\x80", b"A\0B", b"A\nB", b"\x1b[2J", b"BRK-B", b"true"]


def test_text_from_the_wire_stays_text(export, tmp_path):
    data = body(*(b"R" + bytes(4) + name.ljust(6) + b"=n" + bytes(4) + b"N" for name in AWKWARD + HOSTILE))
    names = [name.decode("latin-1") for name in AWKWARD + HOSTILE]
    assert [each["symbol"] for each in export(data, "instruments").records] == names
    export(data, "instruments", "-o", tmp_path / "out.parquet")
    assert parquet.ParquetFile(tmp_path / "out.parquet").read()["symbol"].to_pylist() == names
    export(data, "instruments", "-o", tmp_path / "out.csv")
    rows = csv_rows(tmp_path / "out.csv")
    spelt = {"\0": r"\x00", "\t": r"\x09", "\n": r"\x0a", "\r": r"\x0d", "\x1b": r"\x1b", "\x80": r"\x80"}
    shown = [name.translate(str.maketrans(spelt)) for name in names]
    assert [row["symbol"].replace("'", "") for row in rows] == shown
    assert [row["symbol"] for row in rows[: len(AWKWARD)]] == shown[: len(AWKWARD)]
    for row in rows:
        assert (row["market_category"], row["round_lots_only"]) == ("'=", "N")
        assert not any(re.search(r'(^|[;\t\r\n])[ "]*[=+@-]', cell) for cell in row.values())


@pytest.mark.parametrize("options", [["--format", "csv"], [], ["--prices", "float"]])
def test_no_control_character_reaches_a_text_export(export, options):
    names = [bytes([65, byte, 66]) for byte in (*range(32), *range(127, 160))]
    data = body(*(b"R" + bytes(4) + name.ljust(6) + name[1:2] + b"n" + bytes(4) + b"N" for name in names))
    lines = export(data, "instruments", *options).out.decode().split("\n")[:-1]
    assert len(lines) == len(names) + ("csv" in options)
    assert [line for line in lines if not line.isprintable()] == []


def test_extreme_numbers_are_exact(export, tmp_path):
    data = body(*(b"A" + bytes(8) + bytes([255] * 7 + [ref]) + b"B\0\0\0\1" + price + b"\xff" * 4
                  for ref, price in enumerate([b"\x80\0\0\0", b"\x7f\xff\xff\xff"])))  # fmt: skip
    for name in "out.parquet", "out.csv":
        export(data, "orders", "--feed", "itto-4.0", "-o", tmp_path / name)
    for rows in parquet.ParquetFile(tmp_path / "out.parquet").read().to_pylist(), csv_rows(tmp_path / "out.csv"):
        assert [(int(row["ref"]), str(row["price"]), int(row["size"])) for row in rows] == [
            (2**64 - 256, "-214748.3648", 2**32 - 1),
            (2**64 - 255, "214748.3647", 2**32 - 1),
        ]


def test_a_cut_file_still_leaves_a_whole_table(export, tmp_path):
    assert export(body(*DAY)[:-3], "trades", "-o", tmp_path / "out.parquet").status == 1
    assert parquet.ParquetFile(tmp_path / "out.parquet").metadata.num_rows == len(Reference(ITTO, DAY).trades)


def test_records_are_stale_from_the_message_that_shows_a_fault(export):
    found = export(body(*DAY[:500], b"D" + bytes(16), *DAY[500:]), "orders").records
    assert all(each["stale"] == (each["seq"] > 500) for each in found)


def test_a_journal_that_goes_back_gives_each_trade_and_message_once(export):
    data = journal_of(ITTO, Session("S"), run_of(DAY, 1, 2000), Rewind(), run_of(DAY, 1, 9999))
    assert [each["seq"] for each in export(data, "trades").records] == [t["seq"] for t in Reference(ITTO, DAY).trades]
    assert export(data, "messages", "-o", "-").out == body(*DAY)


def test_a_snapshot_in_a_journal(export):
    spin = SpinStart("glimpse-3.0"), SpinData(body(*SPIN[:-1])), SpinEnd(1001)
    dropped = SpinStart("glimpse-3.0"), SpinData(body(*SPIN[:5])), SpinDrop()
    data = journal_of(ITTO, Session("S"), run_of(DAY, 1, 500), *dropped, *spin, run_of(DAY, 1001, 2000))
    assert export(data, "snapshot").out == body(*SPIN)
    assert "messages 501 to 1000 are missing" in export(data, "trades").err
    assert export(data, "messages").status == 1
    sides = {}
    for each in export(data, "orders").records:
        if each["type"] == "reset":
            sides.clear()
        else:
            sides[each["ref"]] = each["size"] * (each["action"] != "delete")
    truth = Reference(ITTO, DAY[:2000])
    resting = {side["ref"]: side["size"] for symbol in truth.books() for side in truth.orders(symbol)}
    assert {ref: size for ref, size in sides.items() if size} == resting
    assert "holds no snapshot" in export(journal_of(ITTO, Gap(9), run_of(DAY, 9, 20)), "snapshot").err


def test_tables_of_a_journal_with_a_gap_and_a_snapshot_hold_what_json_lines_do(export, tmp_path):
    spin = SpinStart("glimpse-3.0"), SpinData(body(*SPIN[:-1])), SpinEnd(1001)
    entries = run_of(DAY, 1, 500), Gap(600), run_of(DAY, 600, 800), *spin, run_of(DAY, 1001, 2000)
    data = journal_of(ITTO, Session("S"), *entries)
    for stream in "orders", "trades":
        export(data, stream, "-o", tmp_path / "out.csv")
        rows = [{key: cell for key, cell in row.items() if cell} for row in csv_rows(tmp_path / "out.csv")]
        assert list(map(as_on_the_socket, rows)) == list(map(as_cells, export(data, stream).records))


def test_a_plain_file_gets_only_a_captures_first_day(export):
    result = export(pcap(frames(line(DAY[:100]) + line(day(seed=2), session=b"DAY2", start=9999))), "messages")
    assert (result.status, result.out) == (1, body(*DAY[:100]))
    assert "a new session begins after message 100" in result.err


@pytest.mark.parametrize("name", ["out.jsonl", "out.csv", "out.parquet"])
def test_outputs_that_cannot_be_written(export, tmp_path, name):
    (tmp_path / name).symlink_to("/dev/full")
    for path, cause in (tmp_path / name, "No space left"), (tmp_path / "absent" / name, "No such file"):
        result = export(body(*DAY), "orders", "-o", path)
        assert result.status == 1
        assert f"cannot write {path}: {cause}" in result.err


def test_wrong_usage_leaves_the_output_alone(export, tmp_path):
    out, spin = saved(tmp_path, b"kept", "out.csv"), saved(tmp_path, body(*SPIN), "spin.json")
    other = saved(tmp_path, body(*day(FEEDS["itch-5.0"])), "other")
    for options in [
        ("trade", "-o", out),
        ("messages", "-o", out),
        ("book", "-o", out, "--depth", 0),
        ("book", "-o", out, "--snapshot", other),
        ("book", "-o", spin, "--snapshot", spin),
        ("book", "-o", tmp_path / "out.xlsx"),
        ("messages", "-o", tmp_path / "day.dat"),
    ]:
        assert export(body(*DAY), *options).status == 2
    assert (out.read_bytes(), spin.read_bytes()) == (b"kept", body(*SPIN))


def test_every_decimal_of_an_itto_2_1_strike_is_kept(export, tmp_path):
    strikes = {"A123457": "12345.7", "C123457": "123.457", "D123457": "12.3457", "E123457": "1.23457", "E550000": "5.5"}
    listed = next(message for message in day(FEEDS["itto-2.1"]) if message.startswith(b"R"))
    data = b"".join(listed[:12] + strike.encode() + listed[19:] + b"\n" for strike in strikes)
    wanted = list(map(Decimal, strikes.values()))
    assert [Decimal(each["strike"]) for each in export(data, "instruments").records] == wanted
    export(data, "instruments", "-o", tmp_path / "out.parquet")
    assert parquet.read_table(tmp_path / "out.parquet")["strike"].to_pylist() == wanted
