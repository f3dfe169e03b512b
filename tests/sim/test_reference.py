import json
import struct

import pytest

from ittod.feeds import FEEDS, find_feed
from ittod.feeds.table import Action
from ittod.sim import Reference, glimpse_layouts, take_spin
from ittod.sim.codec import Decoder, Encoder
from tests.harness import SHARED, needs_shared

FOLDERS = {name: feed for name, feed in FEEDS.items() if feed.live and not feed.groups} | {
    "bx-top-2.2-quotes": find_feed("bx-top-2.2", "Q"),
    "bx-top-2.2-trades": find_feed("bx-top-2.2", "T"),
}
ITTO = FEEDS["itto-4.0"]
SYMBOL = "EPAM  230616C00220000"


def framed(path):
    data = path.read_bytes()
    at = 0
    messages = []
    while at < len(data):
        end = at + 2 + int.from_bytes(data[at : at + 2])
        messages.append(data[at + 2 : end])
        at = end
    return messages


def day(folder):
    if FOLDERS[folder].text:
        return (SHARED / "vectors" / folder / "day.txt").read_bytes().splitlines()
    return framed(SHARED / "vectors" / folder / "day.bin")


def expected(folder, name):
    path = SHARED / "vectors" / folder / f"{name}.jsonl"
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


@needs_shared
@pytest.mark.parametrize("folder", FOLDERS)
def test_vectors(folder):
    reference = Reference(FOLDERS[folder], day(folder))
    if reference.feed.has_books:
        assert list(reference.books().values()) == expected(folder, "books")
    keys = "type", "symbol", "ts", "price", "size"
    assert [{key: trade[key] for key in keys} for trade in reference.trades] == expected(folder, "trades")


@needs_shared
def test_the_glimpse_vector_joins_the_itto_day():
    spin = framed(SHARED / "vectors/glimpse-3.0/snapshot.bin")
    reference = Reference.from_spin(ITTO, spin, FEEDS["glimpse-3.0"])
    assert list(reference.books().values()) == expected("glimpse-3.0", "books")
    for message in day("itto-4.0")[reference.seq :]:
        reference.apply(message)
    assert list(reference.books().values()) == expected("itto-4.0", "books")


@needs_shared
@pytest.mark.parametrize("folder", [name for name, feed in FOLDERS.items() if glimpse_layouts(feed)])
def test_our_spin_joins_each_vector_day(folder):
    feed = FOLDERS[folder]
    messages = day(folder)
    layout = glimpse_layouts(feed)[0]
    joined = Reference.from_spin(feed, take_spin(Reference(feed, messages[:-1500]), layout), layout)
    for message in messages[joined.seq :]:
        joined.apply(message)
    assert list(joined.books().values()) == expected(folder, "books")


@needs_shared
def test_encoding_gives_back_nasdaqs_own_bytes():
    decoder = Decoder(ITTO)
    encoder = Encoder(ITTO)
    for message in framed(SHARED / "real/itto-4.0-twenty-messages.bin"):
        action, values = decoder.decode(message)
        encoder.encode("system_event" if action is Action.NOTICE else action, decoder.ts, values)
        reserved = 3 if action is Action.IMBALANCE else 0
        assert encoder.messages.pop()[: len(message) - reserved] == message[: len(message) - reserved]


@needs_shared
def test_a_fragment_keeps_unlisted_instruments_by_id_and_spins():
    reference = Reference(ITTO, framed(SHARED / "real/itto-4.0-twenty-messages.bin"))
    assert reference.book("#136005")["asks"] == [["0.0500", 8, 1]]
    assert reference.book("#58384")["bids"] == [["669.0000", 5, 1]]
    assert reference.faults["unknown_reference"]
    assert Reference.from_spin(ITTO, take_spin(reference, ITTO)).book("#3409") == reference.book("#3409")


def itto(letter, layout, *values):
    return letter.encode() + bytes(8) + struct.pack(f">{layout}", *values)


def directory(tradable):
    return itto("R", "I6sBBBicB13s3s", 7, b"EPAM  ", 23, 6, 16, 2_200_000, b"C", 1, b"EPAM", b"N" + tradable + b"S")


def bid(ref, cents, size):
    return itto("a", "QcIHH", ref, b"B", 7, cents, size)


def quote(bid_ref, ask_ref):
    return itto("j", "QQIHHHH", bid_ref, ask_ref, 7, 100, 5, 110, 6)


def refs(reference, **more):
    return [side["ref"] for side in reference.orders(SYMBOL, **more)]


def test_an_update_keeps_priority_and_a_replace_loses_it():
    reference = Reference(ITTO, [directory(b"Y"), bid(1, 90, 1), bid(2, 100, 1), bid(3, 100, 1)])
    reference.apply(itto("G", "QciI", 1, b"U", 10_000, 4))
    assert refs(reference) == [1, 2, 3]
    reference.apply(itto("u", "QQHH", 2, 4, 100, 1))
    assert refs(reference) == [1, 3, 4]
    assert reference.touched == {SYMBOL}


def test_not_tradable_empties_quotes_and_leaves_orders():
    reference = Reference(ITTO, [quote(1, 2), bid(3, 90, 8)])
    assert list(reference.books()) == ["#7"]
    reference.apply(directory(b"N"))
    assert reference.books() == {
        SYMBOL: {"symbol": SYMBOL, "state": "halted", "open": None, "bids": [["0.9000", 8, 1]], "asks": []}
    }
    assert refs(reference, empty=True) == [1, 3, 2]


def test_a_lone_half_is_still_a_quote_after_a_spin():
    reference = Reference(ITTO, [directory(b"Y"), quote(10, 11), itto("D", "Q", 10)])
    joined = Reference.from_spin(ITTO, take_spin(reference, ITTO))
    assert refs(joined) == [11]
    joined.apply(directory(b"N"))
    assert refs(joined) == []


def test_broken_input_is_counted_and_applied_as_far_as_it_goes():
    messages = [
        directory(b"Y"),
        bid(1, 100, 5) + b"more",
        bid(1, 101, 2),
        bid(2, 100, 5)[:-1],
        b"?",
        itto("D", "Q", 99),
        bid(3, 99, 1),
        itto("X", "QI", 3, 2),
        quote(4, 5),
        itto("k", "QQQQHHHH", 98, 6, 5, 7, 95, 1, 120, 1),
    ]
    reference = Reference(ITTO, messages)
    assert refs(reference) == [1, 4, 6, 7]
    assert reference.faults == dict.fromkeys(
        ["duplicate_reference", "malformed", "unknown_type", "unknown_reference", "excess_reduction", "unknown_half"], 1
    )


@pytest.mark.parametrize(("strike", "text"), [(55_000, b"E550000"), (2_057_500, b"C205750"), (211_000_000, b"A211000")])
def test_itto_2_1_spells_out_time_and_contract(strike, text):
    encoder = Encoder(FEEDS["itto-2.1"])
    contract = {"root": "F", "year": 27, "month": 2, "day": 19, "right": "P", "strike": strike}
    encoder.encode(Action.TRADING_ACTION, 34_200_007_000_001, contract | {"state": "T"})
    assert encoder.messages == [b"T34200", b"M  7", b"HF     N1927" + text + b"T"]
