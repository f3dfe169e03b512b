"""Folders of Nasdaq's day files, and dates. The messages are spelt out here."""

import datetime
import gzip
import pickle
import struct

import databento_dbn as dbn
import pytest

from ittod import history
from ittod.entries import Run, Session
from ittod.feeds import FEEDS
from ittod.journal import codec
from ittod.sim import Reference
from tests.files.making import ITTO, command, day, frames, line, pcap, saved
from tests.harness import body, essentials

HOUR = 3600 * 10**9


def itch(letter, hours, rest, locate=0):
    return letter + struct.pack(">H2x", locate) + round(hours * HOUR).to_bytes(6) + rest


def event(hours, code):
    return itch(b"S", hours, code)


def opening(hours, *tickers, price=100):
    """Each ticker is listed, trades, and has a bid whose reference is its locate."""
    some = [event(hours, b"O")]
    for locate, ticker in enumerate((each.ljust(8) for each in tickers), 1):
        some.append(itch(b"R", hours, ticker + b"QN\0\0\0\x64NCZ PNN1N\0\0\0\0N", locate))
        some.append(itch(b"H", hours, ticker + b"T     ", locate))
        some.append(itch(b"A", hours, struct.pack(">QcI8sI", locate, b"B", 1000, ticker, price * 10_000), locate))
    return some


def executed(hours, size, locate=1):
    return itch(b"E", hours, struct.pack(">QIQ", locate, size, round(hours * 1000)), locate)


def crossed(hours, size, price, kind):
    return itch(b"Q", hours, struct.pack(">Q8sIQc", size, b"AAPL    ", price * 10_000, size, kind), 1)


def whole(*tickers, price=100):
    trades = [executed(hours, 10, locate) for hours in (10, 19.5) for locate in range(1, len(tickers) + 1)]
    return body(*opening(3, *tickers, price=price), *trades, event(20.05, b"C"))


def dbn_of(source, stream, *options):
    result = command("export", source, "--stream", stream, "--format", "dbn", *options)
    decoder = dbn.DBNDecoder()
    decoder.write(result.out)
    metadata, *records = decoder.decode()
    return metadata, records


def test_files_of_one_date_are_partitions_and_pieces_stay_with_their_own(tmp_path):
    parts = {"ae": day(seed=1), "fm": day(seed=2), "ns": day(seed=3)}
    for date in "041122", "041222":
        for name, some in parts.items():
            saved(tmp_path, body(*some[:300]), f"S{date}-itto-v4-{name}.1.txt")
            saved(tmp_path, body(*some[300:]), f"S{date}-itto-v4-{name}.2.txt")
    books = command("book", tmp_path, "--json").records
    for name, some in parts.items():
        own = [book for book in books if book["channel"] == f"itto-v4-{name}"]
        assert essentials(own) == Reference(ITTO, some).books() and not any(book["stale"] for book in own)
    days = [(part.date.day, sorted(part.venues.values())) for part in history.open(tmp_path).parts()]
    assert days == [(11, ["NOM"] * 3), (12, ["NOM"] * 3)]
    assert len(command("info", tmp_path, "--json").records[0]["channels"]) == 6
    assert len(command("decode", tmp_path, "--channel", "itto-v4-fm", "--day", "2022-04-12").records) == len(
        parts["fm"]
    )


def test_partitions_that_open_with_their_directories_are_kept_apart(tmp_path):
    for name in "AAPL", "MSFT":
        saved(tmp_path, body(*opening(3, name.encode())[1:]), f"S120825-{name}.txt")
    assert [book["symbol"] for book in command("book", tmp_path, "--json").records] == ["AAPL", "MSFT"]


def test_files_of_one_date_are_venues_with_their_own_publishers(tmp_path):
    for price, name in enumerate(["07302019.NASDAQ_ITCH50", "20190730.BX_ITCH_50", "S073019-v50-psx.txt"], 2):
        saved(tmp_path, whole(b"AAPL", price=price), name)
    metadata, trades = dbn_of(tmp_path, "trades")
    assert sorted((each.publisher_id, each.price // 10**9) for each in trades) == sorted([(2, 2), (3, 3), (4, 4)] * 2)
    assert [len(intervals) for intervals in metadata.mappings.values()] == [1]
    best = command("export", tmp_path, "--stream", "best").records[-1]
    assert (best["bid_price"], best["bid_size"], best["bid_venues"]) == (4, 980, "PSX")


@pytest.mark.parametrize(
    ("venue", "publisher"), [("NOM", 32), ("bx", 33), ("PHLX", 35), ("ISE", 26), ("GEMX", 25), ("MRX", 27)]
)
def test_an_options_venue_has_opras_publisher(tmp_path, venue, publisher):
    feed = FEEDS["options-depth-2.1"]
    header = {"feed": feed.name, "group": None, "channel": "one", "venue": venue, "created": 1.8e9}
    run = Run(1, len(day(feed)), body(*day(feed)))
    data = codec.opening(codec.JOURNAL, header) + codec.encode(Session("S")) + codec.encode(run)
    assert {each.publisher_id for each in dbn_of(saved(tmp_path, data), "trades")[1]} == {publisher}


@pytest.mark.parametrize(
    ("name", "copy"),
    [
        ("10302019.NASDAQ_ITCH50.gz", gzip.compress),
        ("backup.bin", bytes),
        ("10302019.NASDAQ_ITCH50.part", lambda data: data[:-40]),
    ],
)
def test_a_copy_is_read_once(tmp_path, name, copy):
    data = whole(b"AAPL", b"MSFT", b"SPY")
    saved(tmp_path, data, "10302019.NASDAQ_ITCH50.bin")
    saved(tmp_path, copy(data), name)
    result = command("export", tmp_path, "--stream", "bars", "--every", "1d", "-s", "AAPL")
    assert [(bar["volume"], bar["time"][:10]) for bar in result.records] == [(20, "2019-10-30")]
    assert result.status == 0 and f"{name}: passed over: it is a copy" in result.err


def test_files_that_only_begin_alike_are_both_read_with_a_warning(tmp_path):
    data = whole(b"AAPL", b"MSFT", b"SPY")
    saved(tmp_path, data, "10302019.NASDAQ_ITCH50")
    saved(tmp_path, data[:-14] + body(executed(19.9, 5)), "10302019.NASDAQ_ITCH50_other")
    result = command("export", tmp_path, "--stream", "trades")
    assert len(result.records) == 13 and "both taken for the stock feed of NASDAQ" in result.err


@pytest.fixture
def two_days(tmp_path):
    """The second day gives the first one's locates to other stocks."""
    saved(tmp_path, whole(b"AAP", b"AAPL"), "S120825-v50.txt")
    saved(tmp_path, whole(b"AAOI", b"AAP", b"AAPL", price=200), "S120925-v50.txt")
    return tmp_path


def test_an_evenings_dbn_records_keep_their_symbol_on_the_next_date_in_utc(two_days):
    metadata, trades = dbn_of(two_days, "trades")
    found = []
    for trade in trades:
        date = datetime.datetime.fromtimestamp(trade.ts_recv // 10**9, datetime.UTC).date()
        found += [
            symbol
            for symbol, intervals in metadata.mappings.items()
            for each in intervals
            if each["symbol"] == str(trade.instrument_id) and each["start_date"] <= date < each["end_date"]
        ]
    assert found == ["AAP", "AAPL"] * 2 + ["AAOI", "AAP", "AAPL"] * 2


def test_a_day_is_chosen_and_what_could_mislead_warns(two_days):
    assert [each["date"] for each in command("export", two_days, "--stream", "trades").records] == [
        *["2025-12-08"] * 4,
        *["2025-12-09"] * 6,
    ]
    chosen = command("book", two_days, "--at", "09:00", "--day", "2025-12-09", "--json")
    assert (len(chosen.records), chosen.err) == (3, "")
    joined = saved(two_days / "..", b"".join(path.read_bytes() for path in sorted(two_days.iterdir())), "joined")
    for source in two_days, joined:
        oldest = command("book", source, "--at", "09:00", "--json")
        assert len(oldest.records) == 2 and "several days" in oldest.err
    assert "its first day is 2025-12-08" in command("book", two_days, "--date", "2025-12-09").err
    assert "first day" not in command("book", two_days, "--date", "2025-12-08").err
    parts = [pickle.loads(pickle.dumps(part)) for part in history.open(two_days).parts()]
    assert [(part.date.day, len(part.books()), part.books()[0].channel) for part in parts] == [
        (8, 2, two_days.name[:32]),
        (9, 3, two_days.name[:32]),
    ]


@pytest.mark.parametrize(
    ("name", "state"),
    [
        ("08132021.NASDAQ_ITCH50_BX.itch50", "halted"),
        ("S081321-v50_BX.bin", "halted"),
        ("20210813.BX_ITCH_50", "trading"),
        ("20210813.BX_ITCH_50_PSX", "trading"),
    ],
)
def test_a_ticker_in_a_name_is_not_the_market(tmp_path, name, state):
    halts = [itch(b"h", 10, b"BX      " + market + b"H", 1) for market in (b"Q", b"X")]
    [book] = command("book", saved(tmp_path, body(*opening(3, b"BX"), *halts), name), "--json").records
    assert book["state"] == state


@pytest.mark.parametrize("hours_in_a_day", [24, 99], ids=["starts again", "runs on"])
def test_a_session_runs_past_midnight(tmp_path, hours_in_a_day):
    times = 23.75, 24.25, 27, 34
    some = opening(20.5, b"AAPL") + [executed(hours % hours_in_a_day, 10) for hours in times]
    options = saved(tmp_path, body(*some)), "--date", "2026-12-14"
    rows = command("export", *options, "--stream", "trades", "--prices", "float").records
    assert [(row["time"][8:16], row["stale"]) for row in rows] == [
        (time, False) for time in ("15T04:45", "15T05:15", "15T08:00", "15T15:00")
    ]
    lines = command("export", *options, "--stream", "trades").records
    assert [each["date"][-2:] for each in lines] == ["14", "15", "15", "15"]
    for window, wanted in (
        (["--from", "09:30", "--to", "16:00"], [34]),
        (["--from", "23:00"], times),
        (["--to", "01:00"], times[:2]),
        (["--from", "2026-12-15T00:00", "--to", "2026-12-15T09:00"], times[1:3]),
    ):
        for form in [], ["--prices", "float"]:
            found = command("export", *options, "--stream", "trades", *window, *form).records
            assert [each["ts"] / HOUR for each in found] == list(wanted)
    assert command("book", *options, "--at", "04:00", "--json").records[0]["bids"][0][1] == 970


def test_a_clock_of_whole_seconds_runs_past_midnight_too(tmp_path):
    feed = FEEDS["itch-4.1"]

    def late(message):
        second = (int.from_bytes(message[1:5]) + 14 * 3600 + 29 * 60 + 58) % 86_400
        return b"T" + (max(second, 21 * 3600) if second > 15 * 3600 else second).to_bytes(4)

    some = day(feed, 2500)
    shifted = [late(message) if message[:1] == b"T" else message for message in some]
    trades = command("export", saved(tmp_path, body(*shifted)), "--stream", "trades").records
    wanted = [each["ts"] + (14 * 3600 + 29 * 60 + 58) * 10**9 for each in Reference(feed, some).trades]
    assert [each["ts"] for each in trades] == wanted and wanted[0] < 24 * HOUR < wanted[-1]
    assert not any(each["stale"] for each in trades)


@pytest.mark.parametrize("close", [16, 13])
def test_regular_bars_start_at_the_open_and_end_with_the_closing_cross(tmp_path, close):
    some = [*opening(3, b"AAPL"), executed(9.2, 1), event(9.5, b"Q"), crossed(9.5001, 5000, 101, b"O")]
    some += [executed(close - 0.001, 20), event(close + 1e-8, b"M"), crossed(close + 0.0001, 9000, 107, b"C")]
    options = saved(tmp_path, body(*some, executed(close + 0.005, 3))), "--stream", "bars", "--hours", "regular"
    for every, wanted in ("1d", [(9.5, 107, 14_020)]), ("1h", [(9.5, 101, 5000), (close - 0.5, 107, 9020)]):
        bars = command("export", *options, "--every", every).records
        assert [(bar["ts"] / HOUR, bar["close"], bar["volume"]) for bar in bars] == wanted


def test_ts_recv_never_goes_back_and_moved_records_are_flagged(tmp_path):
    some = day(ITTO, 2500)
    mended = line(some, lost=range(900, 940)) + line(some[:939], first=900, start=0.5)
    _, records = dbn_of(saved(tmp_path, pcap(frames(mended))), "orders")
    _, whole_records = dbn_of(saved(tmp_path, pcap(frames(line(some)))), "orders")
    assert [(each.sequence, each.order_id) for each in records] == [(e.sequence, e.order_id) for e in whole_records]
    assert [each.ts_recv for each in records] == sorted(each.ts_recv for each in records)
    moved = [each.sequence for each in records if each.flags & dbn.F_BAD_TS_RECV]
    assert moved and min(moved) >= 940 and 1400 < max(moved) < 1450


def test_mbp_10_says_which_level_changed(tmp_path):
    _, records = dbn_of(saved(tmp_path, body(*day(ITTO, 2500))), "depth", "--date", "2026-07-01")
    latest = {}
    for record in records:
        levels = [(e.bid_px, e.bid_sz, e.bid_ct, e.ask_px, e.ask_sz, e.ask_ct) for e in record.levels]
        before = latest.get(record.instrument_id, [(dbn.UNDEF_PRICE, 0, 0) * 2] * 10)
        assert record.depth == next((rank for rank in range(10) if levels[rank] != before[rank]), 0)
        if str(record.side) != "N":
            assert (record.price, record.size) == levels[record.depth][3 * (str(record.side) == "A") :][:2]
        latest[record.instrument_id] = levels
    assert len({record.depth for record in records}) > 3


def test_an_options_underlying_is_the_directorys_and_not_its_root(tmp_path):
    listed = [message for message in day() if message[:1] == b"R"]
    some = [message[:-16] + b"NDX".ljust(13) + message[-3:] if message in listed else message for message in day()]
    recording = history.open(saved(tmp_path, body(*some)), date="2026-07-01")
    for name in "bbo", "trades", "stats", "bars":
        assert set(recording.table(name)["underlying"].to_pylist()) == {"NDX"}


def test_an_expiry_is_the_calendars_or_null():
    import numpy as np

    from ittod.history.sessions import SessionFacts
    from ittod.history.tables.contracts import terms_of

    spelt = [(year, month, day) for year in (0, 23, 24, 99) for month in range(14) for day in range(33)]
    symbols = np.array([b"SPY   %02d%02d%02dP00012345" % each for each in spelt])
    for (year, month, day_of_month), terms in zip(spelt, terms_of(symbols, SessionFacts()).tolist(), strict=True):
        try:
            days = (datetime.date(2000 + year, month, day_of_month) - datetime.date(1970, 1, 1)).days
        except ValueError:
            days = 0
        assert terms == (b"SPY", b"put", 123_450, days)
