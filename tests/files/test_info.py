"""`ittod info`, against what was put into the files."""

import struct
from collections import Counter

from ittod import history
from ittod.feeds import FEEDS
from tests.files.making import A, B, C, command, day, frame, frames, line, mold, pcap, plain, saved
from tests.files.test_soup import spin
from tests.files.wrapping import GLIMPSE_SERVER, connection, in_time_order
from tests.harness import body

DAY, OTHER = day(), day(seed=2)
EPOCH = 1_700_000_000 * 10**9


def info(path, *options):
    result = command("info", path, "--json", *options)
    assert result.status == 0, result.err
    return result.records[0]


def test_two_lines_with_losses_leads_and_a_burst(tmp_path):
    sent = []
    for seq, data in enumerate(DAY[:100], 1):
        time = 20.5 if 50 < seq <= 80 else seq / 4 + (seq > 80)
        lead = 0.000_200 if seq % 4 else -0.000_030  # of line A
        sent += [(time, A, mold(seq, [data]))] * (seq not in (10, 11, 40, 100))
        sent += [(time + lead, B, mold(seq, [data]))] * (seq not in (20, 40))
    path = saved(tmp_path, pcap([*frames(sent), (30, frame(("192.0.2.9", 53), b"question"))]))
    facts = info(path)
    (channel,) = facts["channels"]
    assert (channel["feed"], channel["session"], channel["date"]) == ("itto-4.0", "DAY1", "2023-11-14")
    assert (channel["messages"], channel["gaps"], channel["missing"]) == (99, [[40, 40]], 1)
    assert channel["types"] == Counter(chr(data[0]) for data in DAY[:39] + DAY[40:100])
    assert (channel["first_recv_ts"], channel["last_recv_ts"]) == (EPOCH + 250_000_000, EPOCH + 25_999_970_000)
    assert (channel["first_ts"], channel["last_ts"]) == tuple(int.from_bytes(DAY[at][3:9]) for at in (0, 99))
    assert channel["peaks"]["second"] == {"messages": 30, "at": EPOCH + 20 * 10**9}
    assert channel["peaks"]["millisecond"] == {"messages": 22, "at": EPOCH + 20_500_000_000}
    keys = "address", "packets", "lost", "ahead", "mean_lead_ns", "max_lead_ns"
    assert [[each[key] for key in keys] for each in channel["lines"]] == [
        ["233.252.0.1:18000", 96, 4, 73, 200_000, 200_000],
        ["233.252.0.2:18000", 98, 2, 22, 30_000, 30_000],
    ]
    assert facts["passed_over"] == {"UDP to 192.0.2.9:53": 1}
    text = command("info", path).out.decode()
    assert "1 messages are missing: 40" in text and "76.8%" in text and "200.0 us" in text and "17:13:40" in text


def test_an_overtaken_packet_is_not_lost(tmp_path):
    sent = [(seq + 2.5 * (seq == 5), A, mold(seq, [data])) for seq, data in enumerate(DAY[:20], 1)]
    (channel,) = info(saved(tmp_path, pcap(frames(sent))))["channels"]
    assert (channel["gaps"], channel["lines"][0]["lost"], channel["lines"][0]["packets"]) == ([], 0, 20)


def test_every_channel_and_day_is_given_even_one_that_starts_late(tmp_path, small_sample):
    stocks = day(FEEDS["itch-5.0"])
    sent = line(DAY, pace=0.01) + line(OTHER, session=b"DAY2", start=86400) + line(stocks, C, session=b"Q", start=5)
    path = saved(tmp_path, pcap(frames(sent)))
    assert [(each["feed"], each["session"], each["date"], each["messages"]) for each in info(path)["channels"]] == [
        ("itto-4.0", "DAY1", "2023-11-14", len(DAY)),
        ("itto-4.0", "DAY2", "2023-11-15", len(OTHER)),
        ("itch-5.0", "Q", "2023-11-14", len(stocks)),
    ]
    assert [each["session"] for each in info(path, "--channel", "233.252.0.3:18001")["channels"]] == ["Q"]


def test_a_join_shows_its_snapshot_and_counts_each_message_once(tmp_path):
    timed = in_time_order(frames(line(DAY, first=250)), connection(spin(DAY, 300), GLIMPSE_SERVER, start=0.3))
    (channel,) = info(saved(tmp_path, pcap(timed)))["channels"]
    assert (channel["snapshots"], channel["first_seq"], channel["messages"]) == ([300], 250, len(DAY) - 249)


def test_a_plain_file_has_rates_by_the_exchanges_clock(tmp_path):
    def event(nanoseconds):
        return struct.pack(">cIQ", b"D", nanoseconds, 1)

    some = [b"T" + (34200).to_bytes(4), event(5), b"T" + (34201).to_bytes(4), *map(event, [10, 20, 30, 2_000_000])]
    path = saved(tmp_path, body(*some), "S010210-v41.txt")
    (channel,) = info(path, "--feed", "itch-4.1")["channels"]
    assert (channel["date"], channel["last_ts"], channel["lines"]) == ("2010-01-02", 34201_002_000_000, [])
    assert [channel["peaks"][key]["messages"] for key in ("second", "millisecond")] == [5, 4]
    assert history.open(path, feed="itch-4.1").info()["channels"] == [channel]


def test_a_cut_file_is_summarised_and_fails(tmp_path):
    text = FEEDS["itto-2.1"]
    result = command("info", saved(tmp_path, plain(text, day(text)[:100]) + b"A  1"), "--json")
    assert (result.status, result.records[0]["channels"][0]["messages"]) == (1, 100)


def test_text_from_the_wire_cannot_steer_the_terminal(tmp_path):
    some = [*DAY[:300], b"\x1b[2J"]
    sent = line(some) + line(OTHER, session=b"\x1b[2J\nX", start=99)
    assert b"\x1b" not in command("info", saved(tmp_path, pcap(frames(sent)))).out
