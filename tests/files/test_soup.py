"""Soup in captures and in bare streams, and captures of a whole join."""

import zlib
from random import Random

import pytest

from ittod.feeds import FEEDS
from ittod.files.capture.soup import connections as soup_connections
from ittod.files.capture.soup import tcp_connections as connections
from ittod.sim import Reference, take_spin
from tests.files.making import CLIENT, ITTO, A, B, C, Reading, command, day, frames, line, mold, pcap, saved
from tests.files.wrapping import GLIMPSE_SERVER, SOUP_SERVER, connection, in_time_order, login, segment, soup_bytes
from tests.harness import body, essentials

DAY, OTHER = day(), day(seed=2)
TEXT = FEEDS["itto-2.1"]


def books(tmp_path, *timed, options=()):
    return command("book", saved(tmp_path, pcap(in_time_order(*timed))), "--json", *options)


def spin(some, marker, feed=ITTO, layout=None):
    messages = take_spin(Reference(feed, some[: marker - 1]), layout)
    assert messages[-1][1:] == b"%20d" % marker
    return soup_bytes(messages, session=b"SPIN", last=[b"Z"])


@pytest.mark.parametrize("feed", [ITTO, TEXT, FEEDS["itch-5.0"], FEEDS["options-top-2.1"]], ids=lambda feed: feed.name)
@pytest.mark.parametrize("compress", [bytes, zlib.compress])
def test_a_soup_session_in_a_capture_or_bare(tmp_path, feed, compress):
    data = compress(soup_bytes(day(feed), text=feed.text, last=[b"H", b"S" if feed.text else b"Z"]))
    for file in data, pcap(connection(data)), pcap(connection(data, size=61, whole=False)):
        result = command("book", saved(tmp_path, file), "--json")
        assert result.has_books(feed, day(feed))
        assert result.err == ""


@pytest.mark.parametrize("seed", range(6))
def test_segments_that_are_reordered_repeated_and_cut_anew_as_the_numbers_wrap(seed):
    rng, data = Random(seed), soup_bytes(DAY)
    options = {"origin": 2**32 - 3000, "whole": seed % 2}
    again = connection(data, size=333, pace=0.00011, **options | {"whole": False})
    timed = connection(data, size=300, **options) + rng.sample(again, 20)
    reading = Reading(pcap(sorted(((time + rng.random() * 0.0005, data) for time, data in timed), key=lambda x: x[0])))
    assert (reading.error, reading.remarks, reading.messages) == (None, [], DAY)


def test_a_reconnection_that_overlaps_and_one_that_leaves_a_gap(tmp_path):
    first = connection(soup_bytes(DAY[:300])[:-5])
    assert books(tmp_path, first, connection(soup_bytes(DAY[249:], 250), start=9, origin=5)).has_books(ITTO, DAY)
    backup = connection(soup_bytes(DAY[299:], 300), ("192.0.2.30", 9000), start=9)
    assert books(tmp_path, first, backup).has_books(ITTO, DAY)
    result = books(tmp_path, first, connection(soup_bytes(DAY[349:], 350), start=9, port=40002))
    assert result.status == 1 and "messages 300 to 349 are missing" in result.err


@pytest.mark.parametrize("bound", [64 << 20, 1000])
def test_a_lost_segment_ends_the_reading_and_is_named(tmp_path, monkeypatch, bound):
    monkeypatch.setattr(connections, "_HELD_BYTES", bound)
    timed = connection(soup_bytes(DAY), pace=0.1)
    result = command("decode", saved(tmp_path, pcap(timed[:20] + timed[21:])))
    assert result.status == 1
    assert f"TCP data is missing after message {len(result.records)}," in result.err


def test_a_lost_segment_fails_on_a_feed_whose_day_looks_like_a_snapshot(tmp_path):
    timed = connection(soup_bytes(day(FEEDS["options-top-2.1"])))
    result = books(tmp_path, timed[:20] + timed[21:])
    assert result.status == 1 and "TCP data is missing" in result.err


@pytest.mark.parametrize("feed", [ITTO, TEXT], ids=lambda feed: feed.name)
@pytest.mark.parametrize("origin", [5, 10**6, 10**9])
@pytest.mark.parametrize("whole", [True, False], ids=["with handshakes", "without"])
def test_another_connection_between_the_same_ports(tmp_path, feed, origin, whole):
    def sent(some, first=1, **options):
        return connection(soup_bytes(some, first, text=feed.text), whole=whole, **options)

    today, tomorrow = day(feed), day(feed, seed=2)
    first = sent(today[:300], origin=10**6)
    assert books(tmp_path, first, sent(today[300:], 301, start=1, origin=origin)).has_books(feed, today)
    assert books(tmp_path, first, sent(tomorrow, start=86400, origin=origin)).has_books(feed, tomorrow)


def test_data_that_follows_a_reset_is_counted(tmp_path):
    timed = connection(soup_bytes(DAY))
    reset = timed[-5][0], segment(("192.0.2.7", 40001), SOUP_SERVER, 200, flags=0x04)
    assert "3 packets were passed over: 3 TCP from 192.0.2.20:9000" in books(tmp_path, timed, [reset]).err


def test_soup_that_is_taken_up_after_its_login(tmp_path):
    timed = connection(soup_bytes(DAY), whole=False)[9:]
    reading = Reading(pcap(timed))
    assert len(reading.messages) > 300 and DAY[-len(reading.messages) :] == reading.messages
    assert "login is missing" in reading.remarks[0]
    assert {book["stale"] for book in books(tmp_path, timed).records} == {True}
    assert Reading(body(*(b"S" + data for data in DAY))).messages == DAY


def test_a_password_is_never_shown(tmp_path):
    data = soup_bytes(DAY)
    files = login(), login() + data, login()[:-3], pcap(connection(data)), pcap(connection(data)[:3])
    for file in files:
        for arguments in ["decode"], ["decode", "--feed", "itto-4.0"], ["info"], ["export", "--stream", "messages"]:
            result = command(*arguments, saved(tmp_path, file))
            said = result.out + result.err.encode()
            assert b"HUNTER2" not in said and b"HUNTER2".hex().encode() not in said
    assert Reading(login() + data).messages == DAY


JOINS = [
    (ITTO, None),
    (ITTO, FEEDS["glimpse-3.0"]),
    (FEEDS["itto-3.2"], FEEDS["glimpse-3.0"]),
    (FEEDS["itch-5.0"], None),
    (FEEDS["options-top-2.1"], None),
]


@pytest.mark.parametrize(("feed", "layout"), JOINS, ids=lambda feed: feed and feed.name)
@pytest.mark.parametrize("lines_from", [50, 280, 300], ids=lambda seq: f"lines from {seq}")
def test_a_join_gives_the_books_with_no_flags(tmp_path, monkeypatch, feed, layout, lines_from, either_sample):
    """With a small sample, the reader cannot know that a snapshot is coming."""
    monkeypatch.setattr(soup_connections, "SPOOL_MEMORY", 500)
    some = day(feed)
    mold_lines = line(some, A, first=lines_from, lost=[400], pace=0.05) + line(some, B, first=lines_from, pace=0.05)
    result = books(tmp_path, frames(mold_lines), connection(spin(some, 300, feed, layout), GLIMPSE_SERVER, start=15.3))
    assert result.has_books(feed, some)
    assert result.err == ""


def test_a_spin_before_the_lines_with_requests_between(tmp_path, either_sample):
    sent = [*line(DAY, first=310, start=20, pace=0.01), (23.2, CLIENT, mold(300, DAY[299:309]))]
    glimpse = connection(spin(DAY, 300), GLIMPSE_SERVER)
    assert books(tmp_path, frames(sent), glimpse).has_books(ITTO, DAY)
    result = books(tmp_path, frames(sent[:-1]), glimpse)
    assert result.status == 1 and "messages 300 to 309 are missing" in result.err


@pytest.mark.parametrize("start", [-20, 3.1, 8])
@pytest.mark.parametrize("last", [[], [b"SM%20d" % 321]], ids=["logged out", "marker"])
def test_a_replay_from_the_start_joins_the_lines(tmp_path, either_sample, start, last):
    replay = connection(soup_bytes(DAY[:320], last=last), start=start)
    assert books(tmp_path, frames(line(DAY, first=300, pace=0.01)), replay).has_books(ITTO, DAY)


def test_a_spin_that_broke_off_is_never_taken_for_the_day(tmp_path):
    lines = frames(line(DAY, first=250, pace=0.01))
    broken = connection(spin(DAY, 300)[:-200], GLIMPSE_SERVER, start=3)
    result = books(tmp_path, lines, broken)
    assert {book["stale"] for book in result.records} == {True}
    assert "messages in the Soup from 192.0.2.21:9001 were passed over" in result.err
    second_try = connection(spin(DAY, 400), GLIMPSE_SERVER, start=4, port=40002)
    assert books(tmp_path, lines, broken, second_try).has_books(ITTO, DAY)


def test_a_snapshot_mends_a_gap_and_a_needless_one_is_named(tmp_path):
    glimpse = connection(spin(DAY, 300), GLIMPSE_SERVER, start=3)
    result = books(tmp_path, frames(line(DAY, lost=range(250, 260), pace=0.01)), glimpse)
    assert result.has_books(ITTO, DAY) and "250 to 259 are missing" in result.err
    result = books(tmp_path, frames(line(DAY, pace=0.01)), glimpse)
    assert result.has_books(ITTO, DAY) and "whole without it" in result.err


@pytest.mark.parametrize("order", [(3, 3.1), (3.1, 3)])
def test_each_of_two_channels_gets_its_own_snapshot(tmp_path, order):
    lines = frames(line(DAY, A, first=250, pace=0.01) + line(OTHER, C, first=250, pace=0.01))
    spins = [
        connection(spin(DAY, 300), GLIMPSE_SERVER, start=order[0]),
        connection(spin(OTHER, 300), ("192.0.2.22", 9001), start=order[1]),
    ]
    for number, some in (1, DAY), (2, OTHER):
        assert books(tmp_path, lines, *spins, options=["--channel", number]).has_books(ITTO, some)


def test_a_snapshot_from_elsewhere_in_the_day_is_not_used(tmp_path):
    result = books(tmp_path, frames(line(DAY[:400], first=100, pace=0.1)), connection(spin(DAY, 500), start=11))
    assert {book["stale"] for book in result.records} == {True}
    assert "not where this channel was" in result.err


def test_a_captured_spin_alone_and_as_the_snapshot_of_a_day(tmp_path):
    for data in spin(DAY, 300), pcap(connection(spin(DAY, 300), GLIMPSE_SERVER)):
        path = saved(tmp_path, data, "spin")
        assert essentials(command("book", path, "--json").records) == Reference(ITTO, DAY[:299]).books()
        assert command("book", saved(tmp_path, body(*DAY)), "--snapshot", path, "--json").has_books(ITTO, DAY)


def test_soup_of_another_service_is_named_and_changes_nothing(tmp_path):
    orders = connection(soup_bytes([b"A" + bytes(65)] * 30, session=b"OUCH"), SOUP_SERVER)
    result = books(tmp_path, frames(line(DAY)), orders, connection(b"GET / HTTP/1.1\r\n" * 99, ("192.0.2.40", 80)))
    assert result.has_books(ITTO, DAY)
    assert "30 messages in the Soup from 192.0.2.20:9000" in result.err and "4 TCP with 192.0.2.40:80" in result.err
