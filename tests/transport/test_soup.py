"""The Soup client, against bytes written from the specifications."""

import tracemalloc
import zlib

import pytest

from ittod.entries import Marker, Run
from ittod.transport.runs import messages
from ittod.transport.soup import BLANK_SESSION, Accepted, Ended, Failed, Heartbeat, Login, SoupClient
from tests.harness import body

ACCEPTED = b"A" + b"   SESSION" + b"5".rjust(20)


def client(text=False, markers=b"", compressed=False):
    soup = SoupClient(
        Login("USER", "secret", compressed), BLANK_SESSION, 5, text=text, markers=markers, timeout=15, now=0
    )
    soup.connected(0)
    return soup


def hear(soup, *reads, now=0):
    """The events, with each message on its own."""
    events = []
    for data in reads:
        soup.received(data)
        events += soup.poll(now)
        while soup.behind:
            events += soup.poll(now)
    return [
        each
        for event in events
        for each in (enumerate(messages(event.body), event.seq) if isinstance(event, Run) else [event])
    ]


def test_the_login_is_padded_as_specified():
    assert client().outgoing() == b"\0\x2fLUSER  secret    " + b" " * 10 + b" " * 19 + b"5"
    assert client(text=True).outgoing() == b"LUSER  secret    " + b" " * 10 + b"         5\n"
    assert "secret" not in repr(Login("USER", "secret"))


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("step", [1, 2, 7, 1000])
@pytest.mark.parametrize("text", [False, True])
def test_bytes_may_arrive_in_any_pieces(text, step, compressed):
    packets = [b"+debug", ACCEPTED[:11] + b"5".rjust(10 if text else 20), b"Sone", b"H", b"+more", b"SMtwo"]
    data = b"\n".join([*packets, b"S", b""]) if text else body(*packets, b"Z")
    data = zlib.compress(data) if compressed else data
    events = hear(client(text, compressed=compressed), *(data[at : at + step] for at in range(0, len(data), step)))
    assert events == [Accepted(b"   SESSION", 5), (5, b"one"), Heartbeat(), (6, b"Mtwo"), Ended()]


@pytest.mark.parametrize("number", [b"7".rjust(20), b"7".ljust(20), b"7".zfill(20)])
def test_either_padding_is_taken_and_the_servers_number_is_trusted(number):
    events = hear(client(markers=b"M"), body(b"ASESSION   " + number, b"S", b"Sx", b"SM" + number))
    assert events == [Accepted(b"SESSION   ", 7), (7, b""), (8, b"x"), Marker(7)]


def test_what_came_before_a_close_still_counts():
    soup = client(markers=b"M")
    soup.outgoing()
    soup.received(body(ACCEPTED, *[b"S" + b"x" * 999] * 500, b"SM" + b"9".rjust(20)))
    soup.lost("closed by the server")
    events = hear(soup, b"")
    assert (len(events), events[-1], soup.outgoing()) == (502, Marker(9), b"")


def test_a_cut_in_mid_packet_gives_only_whole_messages():
    soup = client()
    assert hear(soup, body(ACCEPTED, b"Sone", b"Stwo")[:-1])[1:] == [(5, b"one")]
    soup.lost("closed by the server")
    assert (soup.poll(0), soup.next_seq) == ([Failed("closed by the server in the middle of a packet")], 6)


@pytest.mark.parametrize(("said", "reason"), [([], "no answer to the login"), ([ACCEPTED], "silent")])
def test_a_server_that_says_nothing_times_out_however_much_it_debugs(said, reason):
    soup = client()
    hear(soup, body(*said))
    assert hear(soup, body(b"+chatter"), now=14.9) == []
    assert soup.poll(15) == [Failed(f"{reason} for 15 s")]


def test_heartbeats_go_on_during_a_replay_and_a_logout_ends_it():
    soup = client()
    soup.outgoing()
    hear(soup, body(ACCEPTED))
    for tenth in range(55):
        hear(soup, body(b"Sx"), now=tenth / 10)
    soup.log_out(6)
    assert soup.outgoing() == body(*[b"R"] * 6, b"O")


@pytest.mark.parametrize(
    ("data", "said"),
    [
        (body(b"JA"), "wrong username or password"),
        (body(b"JS"), "no such session"),
        (body(b"Sx"), "check `feed`"),
        (zlib.compress(body(ACCEPTED)), "`compressed`"),
        (body(ACCEPTED[:-1] + b"x"), "in place of a sequence number"),
        (body(ACCEPTED[:-1] + b"0"), "message 0"),
        (body(ACCEPTED, b""), "unexpected packet"),
        (body(ACCEPTED, ACCEPTED), "unexpected packet"),
        (body(ACCEPTED, b"SM12"), "in place of a sequence number"),
    ],
)
def test_each_failure_names_its_cause(data, said):
    soup = client(markers=b"M")
    assert said in hear(soup, data)[-1].reason
    assert soup.closed


def test_a_line_without_end_is_refused():
    assert "longer than" in hear(client(text=True), b"+" * 200_000)[-1].reason


def test_a_stream_that_inflates_enormously_is_taken_in_slices():
    deflate = zlib.compressobj(9)
    data = deflate.compress(body(ACCEPTED))
    data += b"".join(deflate.compress(body(b"S" + bytes(997)) * 1000) for _ in range(64)) + deflate.flush(
        zlib.Z_SYNC_FLUSH
    )
    soup = client(compressed=True)
    count = 0
    tracemalloc.start()
    soup.received(data)
    while soup.behind:
        count += sum(event.count for event in soup.poll(0) if isinstance(event, Run))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 64_000
    assert peak < 2 << 20
