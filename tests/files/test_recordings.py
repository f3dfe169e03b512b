"""Many files as one recording: pieces, lines, days and directories, and the dates that they give."""

import datetime
import gzip
from itertools import permutations

import pytest
import zstandard

from ittod.entries import Session, SpinData, SpinEnd, SpinStart
from ittod.feeds import CHANNEL_FEEDS, FEEDS
from ittod.files.capture.network import timeline
from ittod.files.plain.file_names import date_in_name, market_in_name
from ittod.journal import codec as journal
from ittod.sim import Reference, take_spin
from ittod.transport.fingerprints import Fingerprints
from tests.files.making import ITTO, A, B, Reading, command, day, frames, line, pcap, pcapng, plain, run_of, saved
from tests.harness import body

DAY, OTHER = day(), day(seed=2)
ITCH = FEEDS["itch-5.0"]


def book(*paths):
    return command("book", *paths, "--json")


class ForgetfulFingerprints:
    """On a long day, the earliest messages are no longer remembered."""

    def __init__(self):
        self.real = Fingerprints()
        self.record = self.real.record

    def compare(self, seq, data):
        return self.real.compare(seq, data) if seq >= 400 else (0, 0)


def thirds(some):
    return [some[len(some) * part // 3 : len(some) * (part + 1) // 3] for part in range(3)]


@pytest.mark.parametrize("order", list(permutations(range(3))), ids=str)
@pytest.mark.parametrize("pace", [0.0001, 1])
def test_pieces_of_a_capture_in_any_order_named_or_joined(tmp_path, order, pace):
    timed = thirds(frames(line(DAY, A, lost=range(190, 230), pace=pace) + line(DAY, B, pace=pace)))
    pieces = [pcap(timed[0]), zstandard.compress(pcapng(timed[1], ">")), gzip.compress(pcap(timed[2], digits=9))]
    paths = [saved(tmp_path, pieces[part], f"cap{number}") for number, part in enumerate(order)]
    appended = pcap([each for part in order for each in timed[part]])
    assert book(*paths).has_books(ITTO, DAY)
    assert book(tmp_path).has_books(ITTO, DAY)
    for joined in b"".join(pieces[part] for part in order), appended:
        assert book(saved(tmp_path, joined)).has_books(ITTO, DAY)


def test_pieces_whose_times_are_blank_go_by_their_numbers(tmp_path):
    parts = thirds([(-1.7e9, data) for _, data in frames(line(DAY))])
    assert book(*(saved(tmp_path, pcap(parts[part]), f"cap{part}") for part in (2, 0, 1))).has_books(ITTO, DAY)


def test_pieces_joined_too_far_out_of_order_say_so(tmp_path, monkeypatch, small_sample):
    monkeypatch.setattr(timeline, "LOOKAHEAD_BYTES", 1)
    first, *rest = map(pcap, thirds(frames(line(DAY, pace=1))))
    result = book(saved(tmp_path, b"".join([*rest, first])))
    assert result.status == 1 and "too far out of order" in result.err
    assert {(each["stale"], each["seq"]) for each in result.records} == {(True, len(DAY))}


def test_an_earlier_day_that_is_joined_far_behind_a_later_one_is_read_whole(monkeypatch, small_sample):
    monkeypatch.setattr(timeline, "LOOKAHEAD_BYTES", 1)
    monkeypatch.setattr("ittod.files.capture.day.Fingerprints", ForgetfulFingerprints)
    joined = pcap(frames(line(OTHER, start=86400, pace=0.01))) + pcap(frames(line(DAY, pace=0.01)))
    assert Reading(joined, step=1000).messages == OTHER + DAY


def test_a_clock_that_is_set_back_changes_no_order(tmp_path):
    timed = [(time - 3600 * (index > 100), data) for index, (time, data) in enumerate(frames(line(DAY, pace=1)))]
    assert book(saved(tmp_path, pcap(timed))).has_books(ITTO, DAY)


@pytest.mark.parametrize("skew", [0, 0.5, -20])
def test_each_line_in_files_of_its_own(tmp_path, skew):
    a = [pcap(part) for part in thirds(frames(line(DAY, A, lost=range(40, 60), pace=0.1)))]
    b = pcapng(frames(line(DAY, B, lost=range(300, 330), start=skew, pace=0.1)))
    for name, data in {"a/cap": a[0], "a/cap10": a[2], "a/cap2": a[1], "b/cap": b}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        saved(tmp_path, data, name)
    assert book(tmp_path).has_books(ITTO, DAY)
    assert book(saved(tmp_path, b"".join([*a, b]))).has_books(ITTO, DAY)


def test_a_cut_piece_is_named_and_the_others_are_read(tmp_path):
    first, second, third = map(pcap, thirds(frames(line(DAY))))
    paths = [saved(tmp_path, data, name) for name, data in {"x": first, "y": second[:-30], "z": third}.items()]
    result = book(*paths)
    assert result.status == 1 and f"{paths[1]}: cut short" in result.err
    assert {(each["stale"], each["seq"]) for each in result.records} == {(True, len(DAY))}


def test_a_directory_may_hold_other_things_but_a_named_file_may_not(tmp_path):
    path = saved(tmp_path, pcap(frames(line(DAY))), "cap")
    notes = saved(tmp_path, b"d41d8cd98f00b204e9800998ecf8427e  cap\n", "MD5SUMS")
    saved(tmp_path, b"", "cap1")
    saved(tmp_path, b"", "lock")
    result = book(tmp_path, path)
    assert result.has_books(ITTO, DAY)
    assert "MD5SUMS: passed over" in result.err and "cap1: it is empty" in result.err
    assert "lock:" not in result.err
    assert book(path, notes).status == book(path, tmp_path / "absent").status == 1
    saved(tmp_path, bytes(5000), "cap2")
    assert book(tmp_path).status == 1
    assert book(path, saved(tmp_path, body(*DAY))).status == 2


@pytest.mark.parametrize("feed", CHANNEL_FEEDS, ids=lambda feed: feed.label)
def test_a_second_day_starts_new_books(tmp_path, feed):
    first, second = day(feed), day(feed, seed=2)
    closing = b"" if feed.text else b"\0\0"
    for data in plain(feed, first) + closing, plain(feed, first[:400]):
        for step in 5, 1 << 18:
            reading = Reading(data + plain(feed, second), step=step)
            assert reading.numbered[-len(second) :] == list(enumerate(second, 1))
            assert b"" not in reading.messages
    paths = [saved(tmp_path, gzip.compress(plain(feed, some)), name) for name, some in [("b", first), ("a", second)]]
    result = book(*paths)
    assert "with new books" in result.err
    assert not feed.has_books or result.has_books(feed, second)


@pytest.mark.parametrize("feed", [ITCH, FEEDS["itch-4.1"], FEEDS["bx-top-2.2"]], ids=lambda feed: feed.name)
def test_a_second_day_that_lacks_its_first_event_makes_the_books_stale(tmp_path, feed):
    second = [data for data in day(feed, seed=2) if data[:1] + data[-1:] != b"SO"]
    result = book(saved(tmp_path, body(*day(feed)[:400], *second)))
    assert "the time goes back" in result.err
    assert {record["stale"] for record in result.records} == {True}


@pytest.mark.parametrize("feed", [ITTO, FEEDS["itch-4.1"], FEEDS["itto-2.1"]], ids=lambda feed: feed.name)
def test_pieces_of_a_plain_day_go_by_their_times(tmp_path, feed):
    parts = thirds(day(feed, 3000))
    paths = [saved(tmp_path, plain(feed, parts[part]), f"{name}.bin") for name, part in zip("xyz", (2, 0, 1))]  # noqa: B905
    assert book(*paths).has_books(feed, day(feed, 3000))


@pytest.mark.parametrize(
    "make", [lambda: body(*DAY), lambda: gzip.compress(body(*DAY)), lambda: pcap(frames(line(DAY)))]
)
@pytest.mark.parametrize("names", [["xaa", "xab", "xac"], ["day.gz.001", "day.gz.002", "day.gz.003"]])
def test_a_file_that_split_cut_at_any_byte(tmp_path, make, names):
    for name, data in zip(names, thirds(make()), strict=True):
        saved(tmp_path, data, name)
    assert book(tmp_path).has_books(ITTO, DAY)


def test_files_of_different_feeds_are_refused(tmp_path):
    result = book(saved(tmp_path, body(*DAY), "a"), saved(tmp_path, body(*day(ITCH)), "b"))
    assert result.status == 2 and "itto-4.0" in result.err and "itch-5.0" in result.err


@pytest.mark.parametrize(
    ("name", "date", "market"),
    [
        ("07012026.NASDAQ_ITCH50.gz", (2026, 7, 1), None),
        ("dir/S070126-v50.txt.gz", (2026, 7, 1), None),
        ("s123119-v50-bx.txt", (2019, 12, 31), "B"),
        ("20190530.PSX_ITCH_50.gz", (2019, 5, 30), "X"),
        ("10302019.NASDAQ_ITCH50", (2019, 10, 30), None),
        ("20121012.BX_ITCH_50", (2012, 10, 12), "B"),
        ("13452026.NASDAQ_ITCH50", None, None),
        ("backup-20260701.bx.gz", None, None),
    ],
)
def test_the_names_of_nasdaqs_files(name, date, market):
    assert (date_in_name(name), market_in_name(name)) == (date and datetime.date(*date), market)


def dates(*arguments):
    rows = command("export", *arguments, "--stream", "bbo").records
    return list(dict.fromkeys(row["time"] and row["time"][:10] for row in rows))


def test_each_day_has_its_own_date(tmp_path):
    saved(tmp_path, body(*day(ITCH, seed=2)), "01022020.NASDAQ_ITCH50")
    saved(tmp_path, body(*day(ITCH)), "12302019.NASDAQ_ITCH50")
    assert dates(tmp_path) == ["2019-12-30", "2020-01-02"]
    assert book(tmp_path).has_books(ITCH, day(ITCH, seed=2))
    assert dates(tmp_path / "12302019.NASDAQ_ITCH50", "--date", "2001-02-03") == ["2001-02-03"]
    two_days = pcap(frames(line(DAY) + line(OTHER, session=b"DAY2", start=86400)))
    assert dates(saved(tmp_path, two_days)) == ["2023-11-14", "2023-11-15"]
    assert dates(saved(tmp_path, body(*DAY))) == [None]


def journal_at(created, *entries, channel="nom"):
    header = {"feed": ITTO.name, "group": None, "channel": channel, "created": created}
    return journal.opening(journal.JOURNAL, header) + b"".join(map(journal.encode, entries))


def test_journals_go_by_age_and_each_keeps_its_snapshot(tmp_path):
    spin = body(*take_spin(Reference(ITTO, OTHER[:299]), ITTO)[:-1])
    first = journal_at(1.7e9, Session("DAY1"), run_of(DAY, 1, 600))
    joined = SpinStart(ITTO.name), SpinData(spin), SpinEnd(300), Session("DAY2"), run_of(OTHER, 300, len(OTHER))
    second = journal_at(1.7e9 + 86400, *joined)
    saved(tmp_path, second, "a.journal")
    saved(tmp_path, first, "b.journal")
    saved(tmp_path, journal.CHECKPOINT + bytes(40), "b.checkpoint")
    assert book(tmp_path).has_books(ITTO, OTHER)
    assert dates(tmp_path) == ["2023-11-14", "2023-11-15"]
    saved(tmp_path, journal_at(1.8e9, run_of(DAY, 1, len(DAY)), channel="bx"), "c.journal")
    assert book(tmp_path).has_books(ITTO, DAY)  # the latest day, of which the other channel has no journal
    assert book(tmp_path, "--channel", "bx").has_books(ITTO, DAY)
    assert [each["channel"] for each in command("info", tmp_path, "--json").records[0]["channels"]] == [
        "bx",
        "nom",
        "nom",
    ]
    assert book(saved(tmp_path, first + second)).has_books(ITTO, OTHER)
