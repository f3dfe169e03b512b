"""Dates, gaps, snapshots, second days and bad input."""

import datetime
import os
import subprocess
import sys
import threading
import warnings
from functools import partial

import pytest

from ittod import client, history
from ittod.entries import Gap, Rewind, Session, SpinData, SpinEnd, SpinStart
from ittod.sim import Reference, take_spin
from tests.files.making import ITTO, command, day, frames, journal_of, line, pcap, run_of, saved
from tests.harness import body
from tests.history.truth import DATE, ITCH, SIZE, changes_in, clock, levels_of, opened, opened_day, truth_of

pytest.importorskip("pyarrow")

DAY = day(ITTO, SIZE)
SECOND = 10**9


def rows_of(table):
    return table.drop_columns("time").to_pylist()


def latest(rows):
    return {row["symbol"]: row for row in rows}


def spin_after(seq):
    return SpinStart("glimpse-3.0"), SpinData(body(*take_spin(Reference(ITTO, DAY[:seq]))[:-1])), SpinEnd(seq + 1)


@pytest.mark.parametrize(
    ("date", "offset"), [("2026-03-06", 5), ("2026-03-09", 4), (datetime.date(2026, 10, 30), 4), ("2026-11-02", 5)]
)
def test_summer_time(tmp_path, date, offset):
    first = opened(tmp_path, body(*DAY), date=date).table("bars", every="1min", start="09:30")["time"][0].as_py()
    assert first.isoformat() == f"{date}T{9 + offset}:30:00+00:00"


def test_without_a_date_time_is_null_and_one_warning_names_the_callers_line(tmp_path):
    recording = history.open(saved(tmp_path, body(*DAY)))
    with pytest.warns(history.RecordingWarning, match="date is not known.*date=") as caught:
        table = recording.table("bbo")
    assert [each.filename for each in caught] == [__file__]
    assert table["time"].null_count == len(table) > 0
    with pytest.raises(history.RecordingError, match="does not tell its date"):
        recording.table("bbo", start="2026-07-01T09:30")


def test_a_capture_gives_the_date_and_each_messages_receive_time(tmp_path):
    recording = history.open(saved(tmp_path, pcap(frames(line(DAY)))))
    sent = {int.from_bytes(packet[10:18]): round((1.7e9 + time) * 10**6) * 1000 for time, _, packet in line(DAY)}
    for name in "bbo", "trades", "orders", "book":
        table = recording.table(name)
        assert table["time"][-1].value - table["ts"][-1].as_py() == 1_699_938_000 * SECOND  # 14 November 2023
        for row in rows_of(table)[::50]:
            assert row["recv_ts"] == sent[max(seq for seq in sent if seq <= row["seq"])]


def test_after_a_gap_every_book_has_a_row_that_says_it_is_stale(tmp_path):
    recording = opened(tmp_path, journal_of(ITTO, Session("S"), run_of(DAY, 1, 1000), Gap(1100)))
    with pytest.warns(history.DamageWarning, match="1001 to 1099"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=history.RecordingWarning)
        warnings.filterwarnings("always", category=history.DamageWarning)
        rows = rows_of(recording.table("bbo"))
    assert all(row["stale"] == (row["seq"] > 1000) for row in rows)
    assert {row["stale"] for row in latest(rows).values()} == {True}


@pytest.mark.filterwarnings("ignore::ittod.history.RecordingWarning")
def test_rows_are_stale_from_the_message_that_shows_a_fault(tmp_path):
    recording = opened(tmp_path, body(*DAY[:1000], b"D" + bytes(16), *DAY[1000:]))
    for name in "bbo", "trades", "orders":
        assert all(row["stale"] == (row["seq"] > 1000) for row in rows_of(recording.table(name)))
    before = latest(row for row in rows_of(recording.table("bbo")) if row["seq"] <= 1000)
    assert {row["symbol"] for row in rows_of(recording.table("bbo")) if row["seq"] == 1001} == set(before)


@pytest.mark.filterwarnings("ignore::ittod.history.RecordingWarning")
def test_the_time_that_a_snapshot_stands_in_for_is_stale_in_every_table(tmp_path):
    entries = Session("S"), run_of(DAY, 1, 800), *spin_after(1600), run_of(DAY, 1601, 9999)
    recording = opened(tmp_path, journal_of(ITTO, *entries))
    truth = truth_of(ITTO)
    lost_from = truth.times[799]
    changes = list(truth.changes(1))

    quotes = rows_of(recording.table("bbo", prices="fixed"))
    assert {row["stale"] for row in latest(row for row in quotes if row["seq"] < 1600).values()} == {True}
    told = {symbol: levels_of(row, 1) for symbol, row in latest(row for row in quotes if row["seq"] <= 1600).items()}
    assert told.items() >= {symbol: levels for seq, _, symbol, levels in changes if seq <= 1600}.items()
    lost_until = next(row["ts"] for row in quotes if row["seq"] == 1600)

    end = clock(truth.times[2000])
    samples = rows_of(recording.table("bbo", every="100ms", end=end, prices="fixed"))
    assert {row["stale"] for row in samples} == {True, False}
    for row in samples:
        assert row["stale"] == (lost_from <= row["ts"] < lost_until)
        if not row["stale"]:
            books = {symbol: levels for _, ts, symbol, levels in changes if ts <= row["ts"]}
            assert levels_of(row, 1) == books[row["symbol"]]

    bars = rows_of(recording.table("bars", every="1s", prices="fixed"))
    whole = {(bar["ts"], bar["symbol"]): bar["volume"] for bar in truth.bars(SECOND)}
    assert {bar["stale"] for bar in bars} == {True, False}
    assert all(bar["stale"] == (lost_from - SECOND < bar["ts"] <= lost_until) for bar in bars)
    assert all(bar["volume"] == whole[bar["ts"], bar["symbol"]] for bar in bars if bar["ts"] > lost_until)

    controls = [each for each in recording.records(["trades"]) if not isinstance(each, client.Trade | client.Break)]
    assert controls == [client.Missed("nom", "S", 801, 1600), client.Reset("nom", "snapshot"), client.ResetEnd("nom")]


@pytest.mark.filterwarnings("ignore::ittod.history.RecordingWarning")
def test_a_trade_before_a_snapshot_is_broken_by_a_break_after_it(tmp_path):
    seq = min(truth_of(ITTO).broken_seqs())
    entries = Session("S"), run_of(DAY, 1, seq), *spin_after(seq), run_of(DAY, seq + 1, 9999)
    rows = rows_of(opened(tmp_path, journal_of(ITTO, *entries)).table("trades"))
    assert {row["seq"] for row in rows if row["broken"] and row["type"] == "trade"} == truth_of(ITTO).broken_seqs()


def test_a_journal_that_goes_back_gives_no_time_twice(tmp_path):
    data = journal_of(ITTO, Session("S"), run_of(DAY, 1, 1500), Rewind(), run_of(DAY, 1, 9999))
    recording, whole = opened(tmp_path, data), opened(tmp_path / "..", body(*DAY))
    quotes = recording.table("bbo", prices="fixed")
    assert quotes["ts"].to_pylist() == sorted(quotes["ts"].to_pylist())
    assert [row for row in changes_in(quotes, 1) if row[0] != 1500] == [
        row for row in sorted(truth_of(ITTO).changes(1)) if row[0] != 1500
    ]
    ours, theirs = (each.table("bars", every="1s").drop_columns("channel") for each in (recording, whole))
    assert ours == theirs


@pytest.mark.filterwarnings("ignore:.*new books")
def test_a_time_of_day_applies_to_each_day_and_a_dated_one_to_its_own(tmp_path):
    sent = line(DAY) + line(DAY, session=b"DAY2", start=86_400)
    recording = history.open(saved(tmp_path, pcap(frames(sent))))
    times = truth_of(ITTO).times
    start, end = clock(times[500]).zfill(18), clock(times[900]).zfill(18)
    wanted = [row for row in sorted(truth_of(ITTO).changes(1)) if times[500] <= row[1] < times[900]]
    table = recording.table("bbo", start=start, end=end, prices="fixed")
    assert changes_in(table, 1) == sorted(wanted * 2)
    days = [datetime.datetime.fromtimestamp(time.value // SECOND, datetime.UTC).day for time in table["time"]]
    assert days == [14] * len(wanted) + [15] * len(wanted)
    second = recording.table("bbo", start=f"2023-11-15 {start}", end=f"2023-11-15T{end}", prices="fixed")
    assert second == table.slice(len(wanted))
    with pytest.warns(history.RecordingWarning, match="its last message is at"):
        assert {book.seq for book in recording.books(at="2023-11-14T23:59")} == {len(DAY)}
    assert {book.seq for book in recording.books(at=f"2023-11-15T{end}")} == {times.index(times[900]) + 1}
    assert len(recording.table("bars", every="1h")) == 2 * len(list(truth_of(ITTO).bars(3600 * SECOND)))


def test_a_cut_file_warns_and_gives_what_could_be_read(tmp_path):
    recording = opened(tmp_path, body(*DAY[:2000]) + b"\0\x20A")
    with pytest.warns(history.DamageWarning, match="day.dat"):
        table = recording.table("bbo", prices="fixed")
    assert changes_in(table, 1) == [row for row in sorted(truth_of(ITTO).changes(1)) if row[0] <= 2000]
    with pytest.warns(history.DamageWarning):
        assert all(recording.table("bars", every="1h")["stale"].to_pylist())
    with warnings.catch_warnings(), pytest.raises(history.DamageWarning):
        warnings.simplefilter("error", history.DamageWarning)
        recording.table("bbo")


def test_what_cannot_be_read_raises(tmp_path):
    with pytest.raises(FileNotFoundError):
        history.open(tmp_path / "absent")
    for data, options, cause in [
        (b"PK\3\4" + bytes(100), {}, "zip"),
        (body(*DAY), {"feed": "itch-5.0"}, "itto-4.0"),
        (body(*DAY), {"feed": "itto-9"}, "itto-9"),
        (body(*DAY), {"date": "tomorrow"}, "not a date"),
    ]:
        with pytest.raises(history.RecordingError, match=cause):
            opened(tmp_path, data, **options)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("quotes", {}, "no table 'quotes'"),
        ("bbo", {"start": "9.30"}, "not a time"),
        ("bbo", {"start": "2026-02-30T09:30"}, "not a time"),
        ("bbo", {"start": "10:00", "end": "09:30"}, "not after its start"),
        ("bbo", {"every": "often"}, "not an interval"),
        ("bars", {"every": "0s"}, "from a millisecond"),
        ("trades", {"every": "1s"}, "not to trades"),
        ("depth", {"depth": 0}, "from 1 to 1000"),
        ("book", {"depth": -1}, "cannot be -1"),
        ("book", {"depth": None}, "cannot be None"),
        ("depth", {"depth": 2.5}, "cannot be 2.5"),
        ("depth", {"depth": "3"}, "cannot be '3'"),
        ("bbo", {"prices": "cents"}, "float, decimal, fixed"),
    ],
)
def test_a_wrong_argument_raises_at_the_call(tmp_path, name, options, cause):
    with pytest.raises(ValueError, match=cause):
        opened(tmp_path, body(*DAY[:300])).batches(name, **options)


def test_each_symbol_that_matches_nothing_is_named_with_its_nearest(tmp_path):
    recording = opened_day(tmp_path, ITCH)
    symbol = next(iter(truth_of(ITCH).reference.books()))
    advice = f"matches {symbol}X; the nearest names are {symbol}"
    with pytest.warns(history.RecordingWarning, match=advice) as caught:
        assert len(recording.table("bbo", symbols=[symbol.lower(), f"{symbol}X"])) > 0
    assert len(caught) == 1
    for arguments in ["book"], ["export", "--stream", "trades"], ["export", "--stream", "bars", "--date", DATE]:
        result = command(*arguments, tmp_path / "day.dat", "-s", symbol, "-s", f"{symbol}X")
        assert (result.status, result.err.count(" matches "), advice in result.err) == (0, 1, True)


def test_a_pipe_is_read_once(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    writer = threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[body(*DAY)])
    writer.start()
    recording = history.open(tmp_path / "pipe", date=DATE)
    assert len(recording.table("trades")) == len(truth_of(ITTO).trades)
    writer.join()
    with pytest.raises(history.RecordingError, match="only once"):
        recording.table("trades")


def test_the_client_loads_none_of_it_and_csv_needs_no_pyarrow(tmp_path):
    script = f"""
import sys
import ittod.client
assert not [name for name in sys.modules if name.startswith(("ittod.history", "pyarrow"))]
sys.modules["pyarrow"] = None
from ittod.cli import app
app(["export", {str(saved(tmp_path, body(*DAY)))!r}, "--stream", "bars", "--format", "csv"])
"""
    assert subprocess.check_output([sys.executable, "-c", script]).startswith(b"time,symbol,open,")


def test_arguments_may_come_from_a_table(tmp_path):
    recording = opened(tmp_path, body(*DAY), date=20260701)
    quotes = recording.table("bbo")
    symbols = quotes["symbol"].unique()[:2]
    assert set(recording.table("bbo", symbols=symbols)["symbol"]) == set(symbols)
    seq = quotes["seq"].to_numpy()[50]
    assert {book.seq for book in recording.books(at=seq)} == {seq}


def test_a_numpy_time_is_refused_with_a_spelling_that_gives_the_right_moment(tmp_path):
    recording = opened(tmp_path, body(*DAY))
    changes = sorted(truth_of(ITTO).changes(1))
    time = recording.table("bbo")["time"].to_numpy()[500]
    for read in partial(recording.table, "bbo", start=time), partial(recording.books, at=time):
        with pytest.raises(history.RecordingError, match=f"no time zone.*'{time}Z'"):
            read()
    table = recording.table("bbo", start=f"{time}Z", prices="fixed")
    assert changes_in(table, 1) == [row for row in changes if row[1] >= changes[500][1]]


def test_the_missing_time_of_pandas_is_refused(tmp_path):
    pandas = pytest.importorskip("pandas")
    with pytest.raises(history.RecordingError, match="'NaT' is not a time"):
        opened(tmp_path, body(*DAY[:300])).table("bbo", start=pandas.NaT)


def test_arguments_that_are_likely_mistakes_warn(tmp_path):
    recording = opened(tmp_path, body(*DAY))
    for read in partial(recording.table, "bbo"), partial(recording.batches, "bbo"), recording.records, recording.books:
        with pytest.warns(history.RecordingWarning, match="symbols is empty"):
            list(read(symbols=[]))
    with pytest.warns(history.RecordingWarning, match='message number 930; for the time of day, write at="09:30"'):
        recording.books(at="0930")


def test_a_channel_record_has_the_date(tmp_path):
    recording = history.open(saved(tmp_path, pcap(frames(line(DAY, first=100)))))
    with pytest.warns(history.RecordingWarning, match="start of the day is missing"):
        dates = [record.date for record in recording.records() if isinstance(record, client.Channel)]
    assert dates == ["2023-11-14"]
