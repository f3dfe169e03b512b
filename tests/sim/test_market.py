from decimal import Decimal
from functools import cache
from itertools import islice

import pytest

from ittod.feeds import CHANNEL_FEEDS, FEEDS, find_feed
from ittod.feeds.table import Action
from ittod.sim import Reference, Session, glimpse_layouts, market_day, take_spin

every_feed = pytest.mark.parametrize("feed", CHANNEL_FEEDS, ids=lambda feed: feed.label)


@cache
def day(feed):
    return list(market_day(feed, seed=3, instruments=12, messages=3000).messages)


def listed(feed, **more):
    reference = Reference(feed, market_day(feed, messages=600, **more).messages)
    return {book.symbol: key for key, book in reference.instruments.items()}


@every_feed
def test_a_day_has_every_type_and_breaks_no_rule(feed):
    reference = Reference(feed)
    states = set()
    last_ts = 0
    for message in day(feed):
        assert feed.by_type[chr(message[0])].fits(len(message))
        reference.apply(message)
        assert reference.decoder.ts >= last_ts
        last_ts = reference.decoder.ts
        for symbol in reference.touched:
            book = reference.book(symbol, 1)
            states.add(book["state"])
            assert all(Decimal(level[0]) > 0 for level in book["bids"] + book["asks"])
            if book["bids"] and book["asks"]:
                assert Decimal(book["bids"][0][0]) < Decimal(book["asks"][0][0])
    assert not reference.faults
    assert {chr(message[0]) for message in day(feed)} == {m.type for m in feed.messages if m.action != Action.MARKER}
    assert states == set(feed.states.values())
    assert (reference.events[0], reference.events[-1]) == ("O", "C")
    assert abs(reference.seq - 3000) < 40
    assert len(reference.books()) == 13
    assert any(symbol.startswith("AAPL") for symbol in reference.books())


def everything(reference):
    books = [(book, reference.orders(symbol), reference.top(symbol)) for symbol, book in reference.books().items()]
    return books, reference.seq


@pytest.mark.parametrize(
    ("feed", "layout"),
    [(feed, layout) for feed in CHANNEL_FEEDS for layout in glimpse_layouts(feed)],
    ids=lambda feed: feed.label,
)
def test_a_spin_and_the_rest_equal_the_whole_day(feed, layout):
    messages = day(feed)
    for cut in 0, 1, 9, 150, 400, 700, 1200:
        live = Reference(feed, messages[:cut])
        joined = Reference.from_spin(feed, take_spin(live, layout), layout)
        assert everything(joined) == everything(live)
        assert set(live.book_by_ref) <= set(joined.book_by_ref)
        for message in messages[cut : cut + 90]:
            live.apply(message)
            joined.apply(message)
            assert joined.decoder.ts == live.decoder.ts
        assert everything(joined) == everything(live)
        assert not joined.faults


def test_which_feeds_lack_glimpse():
    lacking = {feed.label for feed in CHANNEL_FEEDS if not glimpse_layouts(feed)}
    assert lacking == {"itto-2.1", "options-trade-2.1", "bx-top-2.2 group T"}


def test_a_seed_decides_the_day():
    first, again, other = (
        list(market_day(FEEDS["itto-4.0"], seed=seed, instruments=4, messages=200).messages) for seed in (1, 1, 2)
    )
    assert first == again != other


def test_ids_change_overnight_and_symbols_mostly_stay():
    today, tomorrow = (listed(FEEDS["itto-4.0"], instruments=20, number=number) for number in (0, 1))
    kept = today.keys() & tomorrow.keys()
    assert len(kept) == len(today) - 1
    assert all(today[symbol] != tomorrow[symbol] for symbol in kept)


def test_both_groups_list_the_same_options_within_their_letters():
    quotes, trades = (listed(find_feed("bx-top-2.2", group), instruments=20, letters="mn") for group in "QT")
    assert quotes == trades
    assert {symbol[0] for symbol in quotes} <= {"M", "N"}


def test_calls_and_puts_keep_parity():
    feed = FEEDS["options-top-2.1"]
    reference = Reference(feed, islice(market_day(feed, instruments=40).messages, 163))

    def ask(right, strike):
        return float(reference.book(f"AAPL  270115{right}00{strike}000")["asks"][0][0])

    for strike in 225, 235:
        assert ask("C", strike) - ask("P", strike) == pytest.approx(231.4 - strike, abs=0.3)


def test_an_endless_day_stays_within_its_bounds():
    session = Session(market_day(FEEDS["itto-4.0"], instruments=4), history=1000)
    assert session.publish(6000) == 6000
    assert len(session.reference.book_by_ref) - len(session.reference.emptied_halves) <= 5 * 12
    assert session.read(1, 1) == []
    assert len(session.read(5001, 2000)) == 1000


def test_stock_books_grow_deep():
    reference = Reference(FEEDS["itch-4.0"], day(FEEDS["itch-4.0"]))
    assert len(reference.book("AAPL")["bids"]) > 30


def test_stock_locates_limit_the_instruments():
    with pytest.raises(ValueError, match="65,534"):
        market_day(FEEDS["itch-5.0"], instruments=70_000)
