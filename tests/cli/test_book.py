"""`ittod book`."""

import pytest

from ittod.entries import Gap, Rewind, Session, SpinData, SpinDrop, SpinEnd, SpinStart
from ittod.feeds import CHANNEL_FEEDS, FEEDS
from ittod.sim import Reference, Simulator, glimpse_layouts, market_day, take_spin
from tests.files.making import ITTO, command, day, frames, journal_of, line, pcap, plain, run_of, saved
from tests.harness import Daemon, body, essentials

DAY = day()
SPIN = take_spin(Reference(ITTO, DAY[:300]))


@pytest.fixture
def book(tmp_path):
    return lambda data, *options: command("book", saved(tmp_path, data), "--json", *options)


def clock(ts):
    seconds, fraction = divmod(ts, 10**9)
    return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}.{fraction:09}"


@pytest.mark.parametrize("feed", CHANNEL_FEEDS, ids=lambda feed: feed.label)
def test_books_at_the_end_at_a_number_and_at_a_time(book, feed):
    some, data = day(feed), plain(feed, day(feed))
    if not feed.has_books:
        assert book(data).out == b""
        assert "no books" in book(data).err
        return
    assert book(data).has_books(feed, some)
    assert [each["symbol"] for each in book(data).records] == list(Reference(feed, some).books())
    assert book(data, "--at", 333).has_books(feed, some[:333])
    reference = Reference(feed)
    times = [reference.apply(message) or reference.decoder.ts for message in some]
    for moment in times[333], times[333] - 1:
        count = next(index for index, ts in enumerate(times) if ts > moment)
        assert book(data, "--at", clock(moment)).has_books(feed, some[:count])


def test_moments_outside_the_file(book):
    data = body(*DAY)
    result = book(data, "--at", 10**6)
    assert (result.status, len(result.records)) == (1, 7)
    assert f"ends at message {len(DAY)}" in result.err
    assert "before --at" in book(data, "--at", "23:59").err
    assert "no instrument is listed" in book(data, "--at", "0:01").err
    assert book(data + b"\0\x20a", "--at", 50).status == 0
    for wrong in "24:00", "9h30", "-1", "1e3", "", "9" * 30:
        assert book(data, f"--at={wrong}").status == 2


@pytest.mark.parametrize(
    ("feed", "layout"),
    [(feed, layout) for feed in CHANNEL_FEEDS for layout in glimpse_layouts(feed)],
    ids=lambda feed: feed.label,
)
def test_a_snapshot_and_then_the_day(book, tmp_path, feed, layout):
    some = day(feed)
    for count in 12, 300:
        spin = saved(tmp_path, body(*take_spin(Reference(feed, some[:count]), layout)), "spin")
        assert book(body(*some), "--snapshot", spin).has_books(feed, some)
    rest = body(*some[250:])
    assert book(rest, "--snapshot", spin, "--first-seq", 251, "--feed", feed.name).has_books(feed, some)
    assert book(spin.read_bytes()).has_books(feed, some[:300])


def test_a_snapshot_mends_a_capture_that_starts_late_and_has_a_gap_before_it(book, tmp_path):
    data = pcap(frames(line(DAY, first=100, lost=range(150, 160))))
    assert book(data, "--snapshot", saved(tmp_path, body(*SPIN), "spin")).has_books(ITTO, DAY)


def test_a_snapshot_at_the_very_end_of_one_day_leaves_the_next_alone(book, tmp_path):
    data = pcap(frames(line(DAY[:300]) + line(day(seed=2), session=b"DAY2", start=9999)))
    assert book(data, "--snapshot", saved(tmp_path, body(*SPIN), "spin")).has_books(ITTO, day(seed=2))


def test_snapshots_that_do_not_fit(book, tmp_path):
    def spin_of(name):
        return take_spin(Reference(FEEDS[name], day(FEEDS[name])[:300]), FEEDS[name])

    for data, spin, options, status, cause in [
        (body(*DAY), SPIN[:-1], [], 1, "has no end marker"),
        (body(*DAY[:200]), SPIN, [], 1, "ends at message 200"),
        (body(*DAY[300:]), SPIN, [], 2, "--first-seq (301"),
        (body(*DAY[350:]), SPIN, ["--first-seq", 351], 1, "messages 301 to 350 are missing"),
        (body(*DAY), SPIN, ["--at", 100], 1, "does not hold message 100"),
        (body(*DAY), SPIN, ["--at", "1:00"], 1, "after --at"),
        (journal_of(ITTO, run_of(DAY, 1, 9)), SPIN, [], 2, "its own snapshots"),
        (body(*day(FEEDS["itch-5.0"])), spin_of("itch-4.0"), [], 2, "layout of itch-4.0"),
        (body(*day(FEEDS["itto-3.2"])), spin_of("itto-4.0"), [], 2, "layout of itto-4.0"),
    ]:
        result = book(data, "--snapshot", saved(tmp_path, body(*spin), "spin"), *options)
        assert result.status == status
        assert cause in result.err


def test_a_file_from_mid_day_is_stale_and_no_failure(book):
    for result in book(body(*DAY[300:])), book(body(*DAY[300:]), "--first-seq", 301):
        assert (result.status, {each["stale"] for each in result.records}) == (0, {True})
        assert "the start of the day is missing" in result.err
    assert result.records[0]["seq"] == len(DAY)
    assert book(pcap(frames(line(DAY))), "--first-seq", 5).status == 2


def test_a_journal_with_a_gap_is_stale_until_it_is_mended(book):
    broken = Session("S"), run_of(DAY, 1, 100), Gap(200), run_of(DAY, 200, 250), SpinStart("itto-4.0"), SpinDrop()
    result = book(journal_of(ITTO, *broken))
    assert (result.status, {(each["stale"], each["channel"]) for each in result.records}) == (1, {(True, "nom")})
    spin = SpinStart("glimpse-3.0"), SpinData(body(*SPIN[:-1])), SpinEnd(301), run_of(DAY, 301, 999)
    assert book(journal_of(ITTO, *broken, *spin)).has_books(ITTO, DAY)
    assert book(journal_of(ITTO, *broken, Rewind(), run_of(DAY, 1, 999))).has_books(ITTO, DAY)


async def test_the_daemons_own_journal(place):
    services = {"services": ("mold", "requests", "glimpse"), "password_file": place / "password", "heartbeat": 0.1}
    async with (
        Simulator(market_day(ITTO, instruments=8), start=500, **services) as sim,
        Daemon(place, f'[record]\ndirectory = "{place}"\n{sim.channel_config("x")}') as daemon,
    ):
        await daemon.reaches("live")
        await sim.run(20_000, 500)
        await daemon.agrees_with(sim)
    [path] = place.glob("x/*.journal")
    assert essentials(command("book", path, "--json").records) == sim.reference.books()
    for stream in "snapshot", "messages":
        assert command("export", path, "--stream", stream, "-o", place / stream).status == 0
    result = command("book", place / "messages", "--json", "--snapshot", place / "snapshot", "--first-seq", 501)
    assert essentials(result.records) == sim.reference.books()


def test_symbols_depth_and_the_table(book, tmp_path):
    truth = Reference(ITTO, DAY[:400])
    symbol, best = next((symbol, each) for symbol, each in truth.books(1).items() if each["bids"] and each["asks"])
    data, options = body(*DAY[:400]), ["-s", symbol.replace(" ", "").lower(), "--depth", 1]
    assert essentials(book(data, *options).records) == {symbol: best}
    assert len(book(data, "-s", symbol[:6]).records) > 1
    assert "no book matches" in book(data, "-s", "\N{SNOWMAN}").err
    title, row = command("book", saved(tmp_path, data), *options).out.decode().splitlines()
    assert title.startswith(f"{symbol}  ({best['state']}")
    assert row.split() == [
        str(best["bids"][0][1]),
        best["bids"][0][0],
        "|",
        best["asks"][0][0],
        str(best["asks"][0][1]),
    ]


def test_the_table_cannot_steer_a_terminal(tmp_path):
    listing = b"R" + bytes(4) + b"\x1b[H\n\x9bA" + bytes(7)
    out = command("book", saved(tmp_path, body(listing)), "--feed", "itch-4.0").out.decode()
    assert out.startswith("\\x1b[H\\n\\x9bA  (")
    assert out[:-1].isprintable()
