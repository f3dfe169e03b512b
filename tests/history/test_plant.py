"""A plant's recordings as one, against the simulator's plain books."""

import asyncio
import contextlib
import shutil
import subprocess
import tempfile
from collections import defaultdict
from functools import cache
from itertools import chain
from pathlib import Path
from types import SimpleNamespace

import pytest

from ittod import history
from ittod.client import Book, Channel, Trade
from ittod.entries import Gap, Session, SpinData, SpinEnd, SpinStart
from ittod.history.watchers import watching
from ittod.journal import codec
from ittod.sim import Plant, Reference, plant_day, take_spin
from ittod.sim.plant import CHANNELS
from tests.files.making import command, run_of
from tests.harness import ITTOD, Daemon, Reader, body, essentials, until
from tests.history.truth import DATE, MIDNIGHT, clock
from tests.service.rig import recording
from tests.venues.plant import QUOTING, caught_up, true_side

pyarrow = pytest.importorskip("pyarrow")

SIDES = [f"{side}_{part}" for side in ("bid", "ask") for part in ("price", "size", "venues")]
VENUES = {name: channel.venue for name, channel in CHANNELS.items()}


def market():
    return plant_day(instruments=12, letters="A", messages=2500)


@cache
def messages():
    return {name: list(day.messages) for name, day in market().channels.items()}


@cache
def timeline():
    """Each message's time, channel and number, in the order of the merge."""
    found = []
    for name, some in messages().items():
        reference = Reference(CHANNELS[name].feed)
        for message in some:
            reference.apply(message)
            found.append((reference.decoder.ts, name, reference.seq))
    return sorted(found)


def ts_of(name, seq):
    return next(ts for ts, *message in timeline() if message == [name, seq])


def played():
    """After each message: its time, its channel, and the whole plant's books."""
    plant = SimpleNamespace(
        simulators={name: SimpleNamespace(reference=Reference(each.feed)) for name, each in CHANNELS.items()}
    )
    for ts, name, seq in timeline():
        plant.simulators[name].reference.apply(messages()[name][seq - 1])
        yield ts, name, plant


def true_best(venues=QUOTING):
    latest = defaultdict(lambda: (None, 0, [], None, 0, []))
    for ts, name, plant in played():
        for symbol in plant.simulators[name].reference.touched if name in venues.values() else ():
            sides = (*true_side(plant, symbol, "bid", venues), *true_side(plant, symbol, "ask", venues))
            if sides != latest[symbol]:
                latest[symbol] = sides
                stock = [true_side(plant, symbol[:6].strip(), side, {"": "stocks"})[0] for side in ("bid", "ask")]
                yield ts, symbol, *sides, *stock


def rows(table, *names):
    return list(zip(*(table[name].to_pylist() for name in names), strict=True))


def best_rows(table):
    return rows(table, "ts", "symbol", *SIDES, "underlying_bid", "underlying_ask")


def by_time_and_symbol(some):
    return sorted(some, key=lambda row: row[:2])


def journals(directory, **entries):
    """The plant's whole day, but for the channels that are given entries of their own."""
    for name, some in messages().items():
        feed = CHANNELS[name].feed
        header = {"feed": feed.name, "group": feed.group, "channel": name, "venue": VENUES[name]}
        own = entries.get(name, [run_of(some, 1, len(some))])
        opening = codec.opening(codec.JOURNAL, header | {"created": MIDNIGHT / 1e9 + 3600})
        (directory / f"{name}.journal").write_bytes(opening + b"".join(map(codec.encode, [Session("S"), *own])))
    return directory


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(watching, "_BATCH_BYTES", 8000)
    monkeypatch.setattr(watching, "STEP", 100)


@pytest.fixture(scope="module")
def recorded():
    """The record directory of a real daemon that heard the whole day."""

    async def record(place):
        async with Plant(market(), heartbeat=0.1, password_file=place / "password") as plant:
            async with Daemon(place, recording() + "".join(map(plant.channel_config, CHANNELS))):
                plant.publish(5)
                await caught_up(plant, place)
                while not plant.exhausted:
                    plant.publish(200)
                    await asyncio.sleep(0.005)
                await caught_up(plant, place)

    with tempfile.TemporaryDirectory(prefix="ittod-") as place:
        asyncio.run(record(Path(place)))
        yield next(Path(place).rglob("*.journal")).parents[1]


def test_a_daemons_journals_give_the_true_best_prices(recorded):
    plant = history.open(recorded)
    assert plant.venues == VENUES
    table = plant.table("best")
    truth = list(true_best())
    assert len(truth) > 300 and any(len(row[4]) > 1 for row in truth) and any(row[-1] for row in truth)
    assert by_time_and_symbol(best_rows(table)) == by_time_and_symbol(truth)
    assert not any(table["stale"].to_pylist())
    start, symbol = truth[len(truth) // 2][:2]
    some = plant.table("best", symbols=symbol, start=clock(start))
    assert best_rows(some) == [row for row in truth if row[0] >= start and row[1] == symbol]


def test_each_trade_meets_its_venues_quote_though_that_is_on_another_channel(recorded):
    truth = []
    quotes = defaultdict(list)  # of each venue's symbol, with the time from which each held
    for ts, name, plant in played():
        reference = plant.simulators[name].reference
        for trade in (
            each for each in reference.trades[-3:] if (each["type"], each["seq"]) == ("trade", reference.seq)
        ):
            earlier = [
                quote for since, quote in quotes[VENUES[name], trade["symbol"]] if since < ts or name != "bx-trades"
            ]
            truth.append((name, trade["seq"], *(earlier[-1] if earlier else (None, 0, None, 0))))
        for symbol in reference.touched if reference.feed.has_books else ():
            levels = (reference.book(symbol, 1)[side] for side in ("bids", "asks"))
            quote = [part for side in levels for part in ((float(side[0][0]), side[0][1]) if side else (None, 0))]
            quotes[VENUES[name], symbol].append((ts, quote))
    table = history.open(recorded).table("tbbo")
    assert {row[0] for row in truth if row[2]} == {"nom", "ise", "stocks", "bx-trades"}
    assert rows(table, "channel", "seq", "bid_price", "bid_size", "ask_price", "ask_size") == truth
    assert not any(table["stale"].to_pylist())


@pytest.mark.parametrize("name", ["bbo", "trades", "book", "instruments"])
def test_a_table_is_its_channels_tables_merged_by_time(tmp_path, name):
    table = history.open(journals(tmp_path)).table(name, depth=2).drop_columns("time")
    assert table["ts"].to_pylist() == sorted(table["ts"].to_pylist())
    merged = table.to_pylist()
    for channel in CHANNELS:
        with contextlib.nullcontext() if channel != "bx-trades" or name not in ("bbo", "book") else pytest.warns():
            alone = history.open(tmp_path, channel=channel).table(name, depth=2).drop_columns("time").to_pylist()
        blank = dict.fromkeys(table.column_names)
        assert [row for row in merged if row["channel"] == channel] == [blank | row for row in alone]
    for row in merged:
        terms = (
            row["right"] and f"{row['underlying']:6}{str(row['expiry'])[2:].replace('-', '')}{row['right'][0].upper()}"
        )
        assert row["symbol"] == (f"{terms}{round(row['strike'] * 1000):08}" if terms else row["underlying"])
        assert row["venue"] == VENUES[row["channel"]]


def test_books_records_and_json_lines_cover_every_channel(tmp_path):
    plant = history.open(journals(tmp_path))
    at = timeline()[1500][0]
    for ts, _, truth in played():
        if ts == at:
            wanted = {name: each.reference.books() for name, each in truth.simulators.items() if name != "bx-trades"}
    books = command("book", tmp_path, "--at", clock(at), "--json").records
    assert [book["symbol"] for book in books] == sorted(book["symbol"] for book in books)
    assert {name: essentials(book for book in books if book["channel"] == name) for name in wanted} == wanted
    trades = rows(plant.table("trades"), "channel", "seq")
    assert [(each.channel, each.seq) for each in plant.records("trades")] == trades
    lines = command("export", tmp_path, "--stream", "trades").records
    assert [(each["channel"], each["seq"], each["date"]) for each in lines] == [(*each, str(DATE)) for each in trades]
    assert set(history.open(tmp_path, venue="bx").venues) == {"bx-quotes", "bx-trades"}


def test_a_symbol_is_unmatched_only_if_no_channel_has_it(tmp_path):
    option = next(iter(Reference(CHANNELS["nom"].feed, messages()["nom"]).books()))
    result = command("export", journals(tmp_path), "--stream", "bbo", "--symbol", f"{option},AAPX")
    assert result.err.count("\n") == 1 and "matches AAPX; the nearest names are AAPL" in result.err


def troubles(kind, name):
    """A channel's entries, and the times between which it lacks messages."""
    some, feed = messages()[name], CHANNELS[name].feed
    first, resumed = len(some) // 2, len(some) * 3 // 4
    before, after = run_of(some, 1, first), run_of(some, resumed + 1, len(some))
    spin = SpinStart(feed.name), SpinData(body(*take_spin(Reference(feed, some[:resumed]), feed)[:-1]))
    return {
        "gap": ([before, Gap(resumed + 1), after], ts_of(name, first), None),
        "snapshot": ([before, *spin, SpinEnd(resumed + 1), after], ts_of(name, first), ts_of(name, resumed + 1)),
        "late start": ([*spin, SpinEnd(resumed + 1), after], 0, ts_of(name, resumed + 1)),
        "early end": ([before], ts_of(name, first) + 10**9, None),
    }[kind]


@pytest.mark.filterwarnings("ignore::ittod.history.RecordingWarning")
@pytest.mark.parametrize("kind", ["gap", "snapshot", "late start", "early end"])
def test_a_channel_that_lacks_messages_is_stale_alone_and_left_out_of_the_best(tmp_path, kind):
    entries, since, until_ts = troubles(kind, "nom")
    plant = history.open(journals(tmp_path, nom=entries))
    quotes = rows(plant.table("bbo"), "channel", "stale")
    assert not any(stale for channel, stale in quotes if channel != "nom")
    table = plant.table("best")
    is_stale = table["stale"].to_pylist()
    inside = range(since + 1, until_ts - 10**9 if until_ts else 2**63)
    found = [(row, stale) for row, stale in zip(best_rows(table), is_stale, strict=True) if row[0] in inside]
    others = {venue: name for venue, name in QUOTING.items() if venue != "NOM"}
    wanted = [row for row in true_best(others) if row[0] in inside]
    assert wanted and all(stale for _, stale in found)
    assert by_time_and_symbol(row for row, _ in found if any(row[3:7:3])) == by_time_and_symbol(
        row for row in wanted if any(row[3:7:3])
    )
    if until_ts:
        later = [row for row in true_best() if row[0] > until_ts]
        assert by_time_and_symbol(row for row in best_rows(table) if row[0] > until_ts) == by_time_and_symbol(later)
        assert not is_stale[-1]
    is_told = False
    for record in plant.records(["book", "trades"], depth=1):
        if isinstance(record, Channel):
            assert record.channel == "nom"
            is_told = record.stale
        elif isinstance(record, Book | Trade) and record.channel != "nom" and record.ts in inside:
            assert is_told and not record.stale


@pytest.mark.filterwarnings("ignore::ittod.history.RecordingWarning")
def test_a_trade_is_stale_if_its_venues_quotes_are(tmp_path):
    some = messages()["bx-quotes"]
    middle = len(some) // 2
    entries = [run_of(some, 1, middle), Gap(middle + 9), run_of(some, middle + 9, len(some))]
    since = ts_of("bx-quotes", middle)
    trades = rows(history.open(journals(tmp_path, **{"bx-quotes": entries})).table("tbbo"), "venue", "ts", "stale")
    assert {stale for venue, _, stale in trades if venue == "BX"} == {False, True}
    assert all(stale == (venue == "BX" and ts > since) for venue, ts, stale in trades)


async def test_a_replay_serves_every_channel_in_the_exchanges_order(place):
    entries, since, _ = troubles("early end", "nom")
    (place / "record").mkdir()
    source = journals(place / "record", nom=entries)
    arguments = [*ITTOD, "replay", source, "--socket", place / "s", "--wait", "1", "--speed", "0", "--exit"]
    with subprocess.Popen(arguments) as process, contextlib.ExitStack() as stack:
        stack.callback(process.kill)
        await until((place / "s").exists)
        reader = stack.enter_context(contextlib.closing(await Reader.open(place / "s")))
        reader.send(op="subscribe", streams=["book", "trades"], depth=1)
        await reader.read_to("shutdown")
    for stream, kinds in ("trades", ["trade", "break"]), ("book", ["book"]):
        exported = command("export", source, "--stream", stream, "--depth", 1).records
        assert [each | {"date": str(DATE)} for each in reader.of(*kinds)] == exported
    states = [each for each in reader.seen if each["type"] == "book" or each.get("state") == "degraded"]
    [place_of_notice] = [at for at, each in enumerate(states) if each["type"] == "channel"]
    assert states[place_of_notice - 1]["ts"] <= since <= states[place_of_notice + 1]["ts"]
    assert states[place_of_notice]["channel"] == "nom"


@pytest.fixture(scope="module")
def captured(tmp_path_factory):
    """Two days of the plant, as a capture of each channel."""
    directory = tmp_path_factory.mktemp("plant") / "captures"
    options = "--days", 2, "--messages", 1200, "--instruments", 8, "--letters", "A", "--date", DATE
    assert command("simulate", "--plant", *options, "-o", directory).status == 0
    return directory


@pytest.mark.filterwarnings("ignore:.*new books")
def test_captures_open_as_channels_and_days_whether_apart_or_in_one_file(captured, tmp_path):
    plant = history.open(captured)
    assert plant.venues == VENUES
    trades = rows(plant.table("trades").drop_columns("time"), "symbol", "seq", "recv_ts", "venue")
    parts = plant.parts()
    venues = sorted(set(VENUES.values()))
    assert [(str(part.date), *set(part.venues.values())) for part in parts] == [
        (date, venue) for date in ("2026-07-01", "2026-07-02") for venue in venues
    ]
    in_parts = [rows(part.table("trades"), "symbol", "seq", "recv_ts", "venue") for part in parts]
    assert all(in_parts) and sorted(chain(*in_parts)) == sorted(trades)
    second = history.open(captured, day="2026-07-02").table("trades")
    assert sorted(rows(second, "symbol", "seq", "recv_ts", "venue")) == sorted(chain(*in_parts[len(venues) :]))
    (tmp_path / "all.pcap").write_bytes(b"".join(path.read_bytes() for path in sorted(captured.iterdir())))
    result = command("export", tmp_path / "all.pcap", "--stream", "trades")
    assert result.status == 0 and "passed over" not in result.err
    assert sorted((each["symbol"], each["seq"], each["recv_ts"]) for each in result.records) == sorted(
        row[:3] for row in trades
    )


@pytest.mark.filterwarnings("ignore:.*new books")
def test_a_dataset_has_the_tables_rows_and_a_second_run_does_only_what_is_left(captured, tmp_path):
    import duckdb
    import polars
    import pyarrow.parquet

    source, out = shutil.copytree(captured, tmp_path / "source"), tmp_path / "out"
    arguments = "export", source, "--stream", "tbbo", "--dataset", out
    assert command(*arguments, "--jobs", 2).status == 0
    table = history.open(source).table("tbbo")
    read = pyarrow.parquet.read_table(out)
    assert {str(date) for date in read["date"].to_pylist()} == {"2026-07-01", "2026-07-02"}
    order = [(name, "ascending") for name in ("time", "channel", "seq")]
    read = read.set_column(read.column_names.index("venue"), "venue", read["venue"].cast("string"))
    assert read.select(table.column_names).sort_by(order) == table.sort_by(order)
    files = f"{out}/**/*.parquet"
    assert duckdb.sql(f"select count(*) from '{files}'").fetchall() == [(len(table),)]
    assert len(polars.read_parquet(files, hive_partitioning=True)) == len(table)

    def written():
        return {path.parent: path.stat().st_ino for path in out.rglob("*.parquet")}

    before = written()
    kept = [path.open("rb") for path in out.rglob("*.parquet")]  # A new file could otherwise reuse an old one's inode.
    (out / "date=2026-07-02" / "venue=NOM" / "part.parquet").unlink()
    (source / "ise.pcap").touch()
    assert "5 of the 8 parts were already" in command(*arguments).err
    assert sorted(path.name for path, inode in written().items() if before[path] != inode) == [
        "venue=ISE",
        "venue=ISE",
        "venue=NOM",
    ]
    for file in kept:
        file.close()
    refused = command(*arguments, "--symbol", "AAPL")
    assert refused.status == 2 and "other options" in refused.err


@pytest.mark.parametrize("fault", [KeyboardInterrupt, OSError(28, "No space left on device")])
def test_an_interrupted_dataset_has_no_half_written_part(tmp_path, monkeypatch, fault):
    from ittod.history.tables import arrow

    (tmp_path / "record").mkdir()
    arguments = "export", journals(tmp_path / "record"), "--stream", "bbo", "--dataset", tmp_path / "out"
    real = arrow.write_parquet

    def second_one_fails(file, batches):
        real(file, batches)
        if list(tmp_path.rglob("*.parquet")):
            raise fault

    with monkeypatch.context() as patched:
        patched.setattr(arrow, "write_parquet", second_one_fails)
        assert command(*arguments).status != 0
    visible = [path for path in (tmp_path / "out").rglob("*") if path.is_file() and path.suffix != ".json"]
    assert [path.parent.name for path in visible] == ["venue=BX"]
    assert "1 of the 4 parts were already" in command(*arguments).err
    assert len(list(tmp_path.rglob("*.parquet"))) == 4


def test_a_damaged_part_is_reported_by_every_run_and_a_venue_cannot_name_a_path(tmp_path, monkeypatch):
    monkeypatch.setitem(VENUES, "ise", "../up")
    (tmp_path / "record").mkdir()
    source = journals(tmp_path / "record")
    (source / "nom.journal").write_bytes((source / "nom.journal").read_bytes() + b"R\1")
    for _ in range(2):
        result = command("export", source, "--stream", "trades", "--dataset", tmp_path / "out")
        assert result.status == 1 and "nom.journal" in result.err
    assert {path.parents[2] for path in tmp_path.rglob("*.parquet")} == {tmp_path / "out"}


def test_lobster_gives_each_channel_with_orders_a_folder(tmp_path):
    (tmp_path / "record").mkdir()
    result = command("export", journals(tmp_path / "record"), "--format", "lobster", "-s", "AAPL", "-o", tmp_path / "l")
    assert result.status == 0
    assert {path.parent.name for path in tmp_path.rglob("*.csv")} == {"nom", "ise", "stocks"}


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["decode"], "choose with --channel"),
        (["book", "--at", "7"], "choose with --channel"),
        (["export", "--stream", "messages"], "choose with --channel"),
        (["book", "--venue", "CBOE"], "but BX, ISE, NASDAQ, NOM"),
        (["book", "--day", "2026-07-02"], "does not hold 2026-07-02, but 2026-07-01"),
        (["export", "--stream", "bbo", "--jobs", "2"], "--dataset"),
    ],
)
def test_what_cannot_be_done_says_what_to_choose(tmp_path, arguments, advice):
    result = command(*arguments, journals(tmp_path))
    assert (result.status, result.out) == (2, b"") and advice in result.err
