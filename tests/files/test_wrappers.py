"""Tags, tunnels, fragments and containers around the packets. tshark confirms that each capture is what it claims."""

import shutil
import struct
import subprocess
from itertools import pairwise
from random import Random

import pytest

from ittod.entries import Gap, Run
from ittod.files.capture.network import fragments as reassembly
from tests.files.making import ITTO, A, B, Reading, command, day, frame, frames, line, mold, pcap, pcapng, saved
from tests.files.wrapping import (
    MACS,
    SOUP_SERVER,
    WRAPPERS,
    connection,
    erf,
    fragments,
    in_time_order,
    ipv6,
    soup_bytes,
    udp,
)

DAY = day()[:150]
SENT = line(DAY, A, lost=range(40, 60)) + line(DAY, B, lost=range(100, 130), start=0.02)
TIMED = frames(SENT)
NAMES = list(WRAPPERS)


def wrapped(timed, *names):
    for name in names:
        timed = [(time, WRAPPERS[name][0](data)) for time, data in timed]
    return timed


def in_fragments(timed, size=32, order=list, first_id=0):
    return [
        (time, piece)
        for number, (time, data) in enumerate(timed, first_id)
        for piece in order(fragments(data, size, number))
    ]


def assert_whole(data):
    reading = Reading(data)
    assert (reading.error, reading.remarks) == (None, [])
    assert reading.numbered == list(enumerate(DAY, 1))


@pytest.mark.parametrize("names", [(name,) for name in NAMES] + list(pairwise(NAMES)) + [NAMES[::2]], ids="+".join)
def test_wrappers_alone_and_inside_one_another(names):
    assert_whole(pcap(wrapped(TIMED, *names)))


@pytest.mark.parametrize("order", [list, reversed, lambda some: some * 2, lambda some: some[1:] + some[:1]])
def test_fragments_in_any_order_inside_and_outside_a_tunnel(order):
    assert_whole(pcap(in_fragments(TIMED, order=order)))
    assert_whole(pcapng(in_fragments(wrapped(in_fragments(TIMED, 64, order), "erspan 2"), 48, order)))


def test_fragments_whose_identification_never_changes():
    assert_whole(pcap([(time, piece) for time, data in frames(line(DAY)) for piece in fragments(data, 64, 0)]))


def test_a_datagram_that_lacks_a_fragment_is_counted_and_its_gap_shows():
    timed = frames([(seq / 1000, A, mold(seq, [data])) for seq, data in enumerate(DAY, 1)])
    pieces = in_fragments(timed[9:10], 16)
    reading = Reading(pcap(timed[:9] + pieces[1:] + timed[10:]))
    assert Gap(11) in reading.entries
    assert f"{len(pieces) - 1} IP fragments to 233.252.0.1 whose datagram is not whole" in reading.remarks[0]


def test_waiting_fragments_are_bounded(monkeypatch):
    monkeypatch.setattr(reassembly, "_MOST_DATAGRAMS", 4)
    halves = [fragments(frame(B, bytes(100)), 64, number) for number in range(5)]
    timed = [(-1, half[0]) for half in halves] + [(-1, halves[0][1])]
    assert "6 IP fragments" in Reading(pcap(timed + frames(line(DAY)))).remarks[0]


def modified_pcap(timed):
    header = struct.pack("<IHH8xII", 0xA1B2CD34, 2, 4, 65535, 1)
    records = (
        struct.pack("<4I8x", 1_700_000_000, int(time * 1e6), len(data), len(data)) + data for time, data in timed
    )
    return header + b"".join(records)


CONTAINERS = {
    "modified pcap": modified_pcap(TIMED),
    "erf in pcap": pcap([(time, erf(data)) for time, data in TIMED], link=197),
    "extended erf in pcapng": pcapng([(time, erf(data, True)) for time, data in TIMED], link=197),
    "ipv6": pcap([(time, ipv6(17, udp(18000, data))) for time, _, data in line(DAY)]),
    "mpls": pcap([(time, MACS + bytes.fromhex("8847 00010140") + data[14:]) for time, data in TIMED]),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_rarer_containers_and_links(name):
    assert_whole(CONTAINERS[name])


def blanked(sent, session=None, seq=None):
    def blank(data):
        return (session or data[:10]) + (data[10:18] if seq is None else seq.to_bytes(8)) + data[18:]

    return frames([(time, ("0.0.0.0", 0), blank(data)) for time, _, data in sent])


@pytest.mark.parametrize("session", [None, bytes(10), b" " * 10])
@pytest.mark.parametrize("seq", [None, 0, 1, 777, 2**64 - 1])
def test_blanked_headers(tmp_path, session, seq):
    result = command("book", saved(tmp_path, pcap(blanked(line(DAY), session, seq))), "--json")
    assert result.has_books(ITTO, DAY)
    assert ("numbered in the order of capture" in result.err) == (seq is not None)


def test_blanked_addresses_put_both_lines_in_one_flow():
    assert_whole(pcap(blanked(SENT, bytes(10))))


def test_blanked_numbers_in_mid_day_give_stale_books(tmp_path):
    path = saved(tmp_path, pcap(blanked(line(DAY, first=100), bytes(10), 0)))
    result = command("book", path, "--json")
    assert (result.status, {book["stale"] for book in result.records}) == (0, {True})
    assert [record["seq"] for record in command("decode", path, "--first-seq", 100).records] == list(range(100, 151))


@pytest.mark.parametrize("session", [bytes(10), b"DAY2      "])
def test_a_second_day_with_blanked_numbers_starts_new_books(tmp_path, session):
    tomorrow = day(seed=2)
    timed = blanked(line(DAY), bytes(10), 0) + blanked(line(tomorrow, start=86400), session, 0)
    assert command("book", saved(tmp_path, pcap(timed)), "--json").has_books(ITTO, tomorrow)


def test_each_message_has_the_time_of_its_first_arrival():
    rng = Random(1)
    sent = [(time + rng.randrange(900) / 1e6, to, data) for time, to, data in line(DAY, A) + line(DAY, B)]
    first = {}
    for time, _, data in sorted(sent):
        seq, count = struct.unpack_from(">QH", data, 10)
        for number in range(seq, seq + count):
            first.setdefault(number, round((1.7e9 + time) * 1e6) * 1000)
    times = {}
    for run in (entry for entry in Reading(pcap(frames(sent))).entries if isinstance(entry, Run)):
        pairs = dict(struct.iter_unpack("<QQ", run.times))
        for seq in range(run.seq, run.seq + run.count):
            times[seq] = pairs.get(seq) or times[seq - 1]
    assert times == first


def tshark(path, *fields):
    rules = "udp.port==18000,moldudp64", f"tcp.port=={SOUP_SERVER[1]},soupbintcp", "mpls.label==32,pwethcw"
    ports = [option for rule in rules for option in ("-d", rule)]
    options = [option for field in fields for option in ("-e", field)]
    run = subprocess.run(
        ["tshark", "-n", "--disable-protocol", "ouch", "-r", path, *ports, "-T", "fields", *options],
        capture_output=True,
        check=True,
    )
    return [row.split("\t") for row in run.stdout.decode().splitlines()]


@pytest.mark.skipif(not (shutil.which("tshark") and shutil.which("mergecap")), reason="tshark is not installed")
def test_tshark_finds_the_same_messages_in_these_captures(tmp_path):
    """tshark is slow to start, so all the captures are joined and it runs once."""
    captures = {name: pcap(wrapped(TIMED, name)) for name in NAMES if name != "cisco ttag"}  # It does not know that.
    captures["nested"] = pcap(wrapped(TIMED, "vlan", "vxlan", "erspan 3", "arista 64"))
    captures["fragments"] = pcap(in_fragments(TIMED, order=reversed))
    captures["fragmented tunnel"] = pcap(in_fragments(wrapped(TIMED, "erspan 2"), 48, first_id=1000))
    captures |= {name: data for name, data in CONTAINERS.items() if "erf" not in name}
    captures["erf"] = CONTAINERS["erf in pcap"]
    captures["soup"] = pcap(in_time_order(connection(soup_bytes(DAY), size=60_000)))
    divider = saved(tmp_path, pcap([(0, frame(("192.0.2.9", 9), b"next"))]), "divider")
    paths = [path for name, data in captures.items() for path in (saved(tmp_path, data, name), divider)]
    subprocess.run(["mergecap", "-a", "-w", tmp_path / "all", *paths], check=True)
    fields = "udp.dstport", "frame.protocols", "moldudp64.msgseq", "moldudp64.msgdata", "soupbintcp.message"
    rows = iter(tshark(tmp_path / "all", *fields))
    for name in captures:
        messages, protocols = {}, set()
        while (row := next(rows))[0] != "9":
            protocols.update(row[1].split(":"))
            messages.update(zip(map(int, filter(None, row[2].split(","))), row[3].split(","), strict=False))
            messages.update(enumerate(filter(None, row[4].split(",")), len(messages) + 1))
        assert messages == {seq: data.hex() for seq, data in enumerate(DAY, 1)}, name
        assert WRAPPERS.get(name, (None, None))[1] in (None, *protocols), name


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
def test_tshark_reassembles_the_same_tcp_stream(tmp_path):
    timed = connection(soup_bytes(DAY), size=97, origin=2**32 - 500)
    timed[9], timed[10] = timed[10], timed[9]
    path = saved(tmp_path, pcap(timed))
    run = subprocess.run(["tshark", "-nq", "-r", path, "-z", "follow,tcp,raw,0"], capture_output=True, check=True)
    from_server = [row for row in run.stdout.decode().splitlines() if row.startswith("\t")]
    assert bytes.fromhex("".join(from_server)) == soup_bytes(DAY)
