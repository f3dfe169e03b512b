"""Packet captures. They are only ever read; nothing here opens a socket."""

import pytest

from ittod.disk.stream import ChoiceError
from ittod.entries import Gap, Session
from ittod.feeds import FEEDS
from tests.files.making import (
    CLIENT,
    ITTO,
    A,
    B,
    C,
    Reading,
    command,
    day,
    frame,
    frames,
    line,
    mold,
    pcap,
    pcapng,
    saved,
)

DAY, OTHER = day(), day(seed=2)
BOTH = line(DAY, A, lost=range(40, 60)) + line(DAY, B, lost=range(100, 130), start=0.02)
HOLE = range(200, 210)


def is_whole(reading, some=DAY):
    assert reading.error is None
    assert reading.numbered == list(enumerate(some, 1))
    return not any(isinstance(entry, Gap) for entry in reading.entries)


@pytest.mark.parametrize("write", [pcap, pcapng])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("digits", [6, 9])
def test_byte_orders_and_clocks(write, order, digits):
    """Line B mends A only if its lag of two seconds is read as that."""
    sent = line(DAY, A, lost=HOLE, pace=0.01) + line(DAY, B, first=150, start=2, pace=0.01)
    assert is_whole(Reading(write(frames(sent), order, digits)))


@pytest.mark.parametrize(
    "framing",
    [
        {"vlans": [0x8100]},
        {"vlans": [0x88A8, 0x9100, 0x8100, 0x8100]},
        {"trailer": bytes(range(20))},
        {"options": bytes(8)},
        {"link": 0},
        {"link": 101},
        {"link": 113},
        {"link": 113, "vlans": [0x8100]},
        {"link": 276, "trailer": b"\0\5"},
    ],
    ids=str,
)
def test_links_tags_and_trailers(framing):
    assert is_whole(Reading(pcap(frames(BOTH, **framing), link=framing.get("link", 1))))


def test_pcapng_sections_and_simple_blocks():
    timed = frames(BOTH)
    assert is_whole(Reading(pcapng(timed[:50], ">") + pcapng(timed[50:], simple=True)))


def test_unrelated_traffic_is_counted_and_passed_over_even_when_snapped_or_first(small_sample):
    false = mold(200, OTHER[199:205])
    noise = [
        bytes(12) + b"\x08\x06" + bytes(28),
        bytes(12) + b"\x86\xdd" + bytes(60),
        frame(A, false, protocol=6),
        frame(A, false, fragment=0x00B9),
        frame(("192.0.2.9", 514), b"<13>a long line of text " * 60),
        frame(("192.0.2.9", 1900), b"NOTIFY * HTTP/1.1\r\n"),
        frame(("192.0.2.9", 18100), mold(200)[:-2] + b"\0\5"),
    ]
    timed = [(-9, data) for data in noise * 20] + frames(line(DAY)) + [(0.1, data) for data in noise]
    reading = Reading(pcap(sorted(timed, key=lambda each: each[0]), snap=600))
    assert is_whole(reading)
    for name in "21 ARP", "21 UDP to 192.0.2.9:1900", "21 cut short by the snap length":
        assert name in reading.remarks[-1]


def test_little_endian_mold():
    some = day(FEEDS["itto-2.1"])
    sent = line(some, A, lost=HOLE, little=True) + line(some, B, little=True)
    reading = Reading(pcap(frames([*sent, (9, A, mold(len(some) + 1, [b""], little=True))])))
    assert is_whole(reading, some)
    assert reading.feed.name == "itto-2.1"


@pytest.mark.parametrize(
    "second", [{"session": b"OTHER"}, {}, {"first": 400}], ids=["own session", "same session", "later numbers"]
)
def test_several_channels_are_listed_and_chosen(second):
    data = pcap(frames(BOTH + line(OTHER, C, **second)))
    error = Reading(data).error
    assert isinstance(error, ChoiceError)
    assert "1: session DAY1 from message 1 on 233.252.0.1:18000, 233.252.0.2:18000\n  2: " in str(error)
    for name in "1", "233.252.0.2", "18000", " 233.252.0.1:18000":
        assert is_whole(Reading(data, channel=name))
    assert Reading(data, channel="2").messages == OTHER[second.get("first", 1) - 1 :]
    assert isinstance(Reading(data, channel="3").error, ChoiceError)


def test_channels_with_one_session_name_and_no_number_in_common_stay_apart():
    assert isinstance(Reading(pcap(frames(line(DAY[:100]) + line(OTHER, C, first=300)))).error, ChoiceError)


@pytest.mark.parametrize("pace", [0, 0.001, 0.1])
def test_a_real_gap_is_named_and_all_else_is_read(tmp_path, pace):
    sent = line(DAY, A, lost=range(195, 210), pace=pace) + line(DAY, B, lost=range(200, 220), pace=pace)
    path = saved(tmp_path, pcap(frames(sent)))
    result = command("decode", path)
    assert [record["seq"] for record in result.records] == [seq for seq in range(1, len(DAY) + 1) if seq not in HOLE]
    assert result.status == 1
    assert "messages 200 to 209 are missing" in result.err
    result = command("book", path, "--json")
    assert result.status == 1
    assert {book["stale"] for book in result.records} == {True}
    assert command("book", path, "--json", "--at", 199).has_books(ITTO, DAY[:199])
    assert "does not hold message 205" in command("book", path, "--at", 205).err


def test_a_heartbeat_shows_a_loss_at_the_end():
    reading = Reading(pcap(frames([*line(DAY[:50]), (1, A, mold(60))])))
    assert reading.entries[-1] == Gap(60)


@pytest.mark.parametrize("late", [False, True])
def test_a_request_servers_answers_fill_gaps(request, late):
    if late:
        request.getfixturevalue("small_sample")
    answers = [(0.25, CLIENT, mold(200, DAY[199:204])), (0.26, CLIENT, mold(205, DAY[204:209]))]
    assert is_whole(Reading(pcap(frames(line(DAY, lost=HOLE) + answers))))


@pytest.mark.parametrize("start", range(300, 400, 10))
def test_a_channel_that_starts_late_is_chosen_by_address_with_both_its_lines(small_sample, start):
    late = {"session": b"OTHER", "start": start / 1000}
    lines = line(OTHER[:300], C, **late) + line(OTHER, ("233.252.0.4", 18001), **late | {"start": start / 1000 + 0.02})
    data = pcap(frames(BOTH + lines))
    assert "--channel" in Reading(data).remarks[0]
    assert is_whole(Reading(data, channel="233.252.0.3:18001"), OTHER)
    for name in "2", "18001", "233.252.0.9:18001":
        error = Reading(data, channel=name).error
        assert isinstance(error, ChoiceError) and "1: session DAY1 from message 1" in str(error)


def test_lines_that_part_after_the_sample_make_the_books_stale(small_sample, tmp_path):
    result = command("book", saved(tmp_path, pcap(frames(line(DAY) + line(DAY[:300] + OTHER[300:], B)))), "--json")
    assert result.status == 1 and "different messages" in result.err
    assert {book["stale"] for book in result.records} == {True}


def test_a_late_line_fills_gaps_and_a_late_channel_does_not(small_sample):
    lossy = line(DAY, lost=range(500, 510))
    assert is_whole(Reading(pcap(frames(lossy + line(DAY, B, first=400)))))
    for other in line(OTHER, C, first=400), line(OTHER, CLIENT, first=400), line(OTHER[:505], C, first=500):
        reading = Reading(pcap(frames(lossy + other)))
        assert reading.messages == DAY[:499] + DAY[509:]
        assert "starts late" in reading.remarks[0]


@pytest.mark.parametrize(
    ("session", "start", "ends"), [(b"DAY2", 50_000, False), (b"DAY2", 7, True), (b"DAY1", 50_000, False)]
)
@pytest.mark.parametrize("first", [1, 550])
def test_a_day_change_loses_nothing_that_the_capture_holds(tmp_path, session, start, ends, first):
    old = line(DAY, first=first, lost=[len(DAY) - 20], pace=0.01)
    end = [(start - 0.1, A, mold(len(DAY) + 1)[:-2] + b"\xff\xff")] * ends
    data = pcap(frames(old + end + line(OTHER, session=session, start=start, pace=0.01)))
    reading = Reading(data)
    assert reading.messages == DAY[first - 1 : -21] + DAY[-20:] + OTHER
    assert [entry.name for entry in reading.entries if isinstance(entry, Session)] == ["DAY1", session.decode()]
    books = command("book", saved(tmp_path, data), "--json").records
    assert {(book["seq"], book["stale"]) for book in books} == {(len(OTHER), False)}


@pytest.mark.parametrize("lost", [range(60, 101), range(96, 101), range(90, 103)], ids=str)
def test_a_loss_in_a_day_of_the_same_name_does_not_join_it_to_the_day_before(lost):
    """The second day's numbers come out of the loss at, or near, where the first day's stopped."""
    sent = line(DAY[:100]) + line(OTHER, start=100, pace=0.0001, lost=lost)
    kept = [(seq, message) for seq, message in enumerate(OTHER, 1) if seq not in lost]
    assert Reading(pcap(frames(sent))).numbered == [*enumerate(DAY[:100], 1), *kept]


def test_strays_are_left_out_and_counted():
    strays = [(0.1, A, mold(5, OTHER[:2], b"ELSEWHERE")), (0.2, A, mold(10**9, OTHER[:2])), (0.3, A, mold(1)[:15])]
    reading = Reading(pcap(frames(line(DAY) + strays)))
    assert is_whole(reading)
    (remark,) = reading.remarks
    assert "2 Mold of another session, or numbered far from the rest; 1 malformed Mold" in remark


@pytest.mark.parametrize("write", [pcap, pcapng])
@pytest.mark.parametrize("snap", [30, 42, 54, 96, 200])
def test_a_short_snap_length_is_named(write, snap):
    reading = Reading(write(frames(line(DAY)), snap=snap), ITTO)
    assert "snap length" in str(reading.error)
    assert all(DAY[seq - 1] == message for seq, message in reading.numbered)
