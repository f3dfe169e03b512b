"""The commands that the bridge writes to the broker."""

import asyncio
import json
from random import Random

import pytest

from ittod.bridge.settings import parse_server
from ittod.bridge.states import StatePacker, distinct_listings
from ittod.bridge.subjects import Subjects
from ittod.bridge.window import ReadWindow

pytest.importorskip("nats", reason="the nats extra is not installed")

OPTION = "BRKB  270115C00500000"


def line(symbol, kind="book", channel="c", seq=7, **more):
    record = {"type": kind, "channel": channel, "symbol": symbol, "seq": seq, **more}
    return json.dumps(record, separators=(",", ":")).encode()


def packer_of(subjects):
    def stem_of(text):
        record = json.loads(text)
        if record["type"] == "trade":
            return None
        stem = subjects.stem(record["channel"], "book", record["symbol"]) if record["type"] == "book" else ""
        return record["channel"], stem.encode()

    return StatePacker(stem_of)


def test_it_packs_states_up_to_the_first_line_that_needs_more():
    subjects = Subjects("ittod")
    subjects.learn(OPTION, "BRK.B")
    lines = [line(OPTION), line(OPTION, "stats"), line("AAPL", channel="d", seq=9), line("AAPL", "trade"), line("AAPL")]
    commands = b"PUB ittod.c.book.BRK%2EB.BRKB%20%20270115C00500000 70\r\n" + lines[0] + b"\r\n"
    commands += b"PUB ittod.d.book.AAPL.AAPL 53\r\n" + lines[2] + b"\r\n"
    assert packer_of(subjects).pack(lines, 0, 1000) == (3, commands, {"c": 7, "d": 9})
    assert packer_of(subjects).pack(lines, 0, 69) == (0, b"", {})


def test_any_symbol_gets_its_subject_or_is_left_for_the_slow_way():
    rng, subjects = Random(1), Subjects("ittod")
    subjects.learn("A" * 21, "X")
    packer, packed = packer_of(subjects), 0
    for _ in range(3000):
        letters = rng.choice(["A", "A ", "Aa9_- ", 'A .*>%"\\\r\xe9,'])
        symbol = "".join(rng.choices(letters, k=rng.choice([0, 1, 5, 6, 7, 21, 22]))) or rng.choice(["", None])
        text = line(symbol, channel=rng.choice(["c", 'a,"symbol":"b']))
        end, commands, _ = packer.pack([text], 0, 1000)
        subject = subjects.of_data(json.loads(text)["channel"], "book", symbol)
        assert commands == (b"PUB %b %d\r\n%b\r\n" % (subject.encode(), len(text), text) if end else b"")
        packed += end
    assert packed == packer.packed > 1000


def test_only_a_listing_that_repeats_the_root_and_underlying_before_it_is_left_out():
    listings = [
        (OPTION, "A"),
        (OPTION, "A"),
        (OPTION, "AB"),
        ("BRKC" + OPTION[4:], "AB"),
        ("BRKC", "AB"),
        (OPTION, "A"),
    ]
    lines = [line(symbol, "instrument", underlying=underlying, id=1) for symbol, underlying in listings]
    assert distinct_listings([line(OPTION, underlying="Z", id=1), *lines]) == [lines[0], *lines[2:]]


@pytest.mark.parametrize(("seconds_a_read", "most_reads"), [(0.001, 32), (0.03, 8), (0.5, 1)])
def test_more_is_sent_unconfirmed_only_while_the_broker_is_prompt(seconds_a_read, most_reads):
    window, now, sizes = ReadWindow(), 0.0, []
    for _ in range(20):
        while not window.is_full:
            window.note_read(now)
        sizes.append(window.reads)
        now += window.reads * seconds_a_read
        window.note_confirmed(now)
    assert max(sizes) == most_reads


async def test_the_ping_that_confirms_records_comes_after_them():
    from ittod.bridge.broker import Broker

    heard = []

    async def serve(reader, writer):
        writer.write(b'INFO {"max_payload":4096}\r\n')
        async for text in reader:
            heard.append(text.split()[0])
            if text == b"PING\r\n":
                writer.write(b"PONG\r\n")
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        broker = Broker(parse_server(f"127.0.0.1:{server.sockets[0].getsockname()[1]}"), {})
        await broker.open()
        heard.clear()
        await broker.publish("a", b"first")
        broker.client.add_commands(b"PUB a 6\r\nsecond\r\n")
        await broker.publish("a", b"third")
        await broker.confirm()
        assert heard == [b"PUB", b"first", b"PUB", b"second", b"PUB", b"third", b"PING"]
        await broker.close()
