"""Databento's own client, installed beside ittod, reads our DBN."""

import databento
import pytest

from ittod.feeds import FEEDS
from tests.files.making import command, day, plain, saved
from tests.history.truth import DATE, MIDNIGHT, SIZE, fixed, truth_of

pytestmark = pytest.mark.filterwarnings("ignore:::databento")  # The client uses what pandas has deprecated.

SCALE = 100_000
each_feed = pytest.mark.parametrize("feed", [FEEDS["itch-5.0"], FEEDS["itto-4.0"]], ids=lambda feed: feed.label)


def frame_of(directory, feed, stream):
    recording = saved(directory, plain(feed, day(feed, SIZE)))
    out = directory / f"{stream}.dbn.zst"
    assert command("export", recording, "--stream", stream, "--date", DATE, "-o", out).status == 0
    return databento.DBNStore.from_file(out).to_df(price_type="fixed", pretty_ts=False)


@each_feed
def test_trades_come_with_their_symbols(tmp_path, feed):
    expected = [
        [each["symbol"], MIDNIGHT + each["ts"], fixed(each["price"]) * SCALE, each["size"]]
        for each in truth_of(feed).trades
        if each["type"] == "trade"
    ]
    orders = frame_of(tmp_path, feed, "orders")
    for trades in frame_of(tmp_path, feed, "trades"), orders[orders["action"] == "T"]:
        assert trades[["symbol", "ts_event", "price", "size"]].to_numpy().tolist() == expected


@each_feed
def test_definitions_and_the_last_best_prices_are_the_simulators(tmp_path, feed):
    books = truth_of(feed).reference.books()
    assert sorted(set(frame_of(tmp_path, feed, "instruments")["raw_symbol"])) == list(books)
    bids = {
        symbol: [fixed(book["bids"][0][0]) * SCALE, book["bids"][0][1]]
        for symbol, book in books.items()
        if book["bids"]
    }
    assert bids
    for stream in "bbo", "depth":
        last = frame_of(tmp_path, feed, stream).groupby("symbol").last()
        assert {symbol: last.loc[symbol, ["bid_px_00", "bid_sz_00"]].tolist() for symbol in bids} == bids
