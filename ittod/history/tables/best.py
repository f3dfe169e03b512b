"""The table `best`: each change in a contract's best firm prices across venues."""

from collections.abc import Iterator

import numpy as np

from ittod.disk.stream import ChoiceError
from ittod.files.channels import Channels
from ittod.files.recording import Recording
from ittod.history.query import Query
from ittod.history.tables.columns import Batch, Column, flag_column, number_column, text_column, word_column
from ittod.history.tables.contracts import TERMS, contract_columns
from ittod.history.tables.tops import (
    PRICES,
    TOP,
    Latest,
    Numbering,
    TopKind,
    VenueQuotes,
    by_time,
    in_order,
    is_note,
    top_rows,
    venue_quotes,
)
from ittod.history.watchers.rows import ASK_FIRM, BID_FIRM, Array
from ittod.records.typed import option_root

_SHOWN = [*((name, "i8") for name in PRICES), ("bid_venues", "i8"), ("ask_venues", "i8"), ("stale", "?")]
_BEST = np.dtype(_SHOWN, align=True)  # A set of venues has a bit for each.
_LAST_ROW = np.dtype([("best", _BEST), ("terms", TERMS), ("symbol", "S21")], align=True)
_MOST_VENUES = 63
_MOST_ROWS = 1 << 16


def best_batches(channels: Channels, query: Query) -> Iterator[Batch]:
    """Beside options, stocks give only the underlyings' prices. Without options, the rows are the stocks'."""
    quoting = [each for each in channels.recordings if each.feed.has_books]
    market = _Market(quoting)
    yield market.batch(np.zeros(0, TOP))
    roots = [root for symbol in query.symbols if (root := option_root(symbol))]
    streams = [
        top_rows(each, channel, query.window, [*query.symbols, *(roots if each.has_stocks else ())])
        for channel, each in enumerate(quoting)
    ]
    for tops in in_order(streams):
        if is_note(tops):
            yield from map(market.batch, market.take_note(tops))
        else:
            yield market.batch(tops)


class _Market:
    def __init__(self, recordings: list[Recording]) -> None:
        self._recordings = recordings
        stocks = {channel: each for channel, each in enumerate(recordings) if each.has_stocks}
        options = {channel: each for channel, each in enumerate(recordings) if not each.has_stocks}
        self._channels = list(options or stocks)
        self._contracts = venue_quotes(options or stocks)
        self._underlyings = venue_quotes(stocks if options else {})
        self._venues = sorted({feed.venue for feed in [*self._contracts, *self._underlyings]})
        if len(self._venues) > _MOST_VENUES:
            raise ChoiceError(f"`best` compares {_MOST_VENUES} venues at most, and there are {len(self._venues)}")
        self._numbering = Numbering()
        self._last_rows = Latest(_LAST_ROW)
        self._day_start = 0

    def take_note(self, note: Array) -> Iterator[Array]:
        """Gives a question about each contract that has had a row today, since any of them may have changed."""
        [facts] = note
        for feed in *self._contracts, *self._underlyings:
            feed.take_note(facts)
        if facts["day_start"] > self._day_start:
            self._day_start = facts["day_start"]
            self._last_rows = Latest(_LAST_ROW)
        is_close = facts["kind"] == TopKind.ENDING and not facts["stale"]
        if is_close or facts["quote"]["channel"] not in self._channels:
            return
        shown = self._last_rows.values[self._last_rows.values["symbol"] != b""]
        for start in range(0, len(shown), _MOST_ROWS):
            some = shown[start : start + _MOST_ROWS]
            questions = np.repeat(note, len(some))
            questions["kind"] = TopKind.QUESTION
            questions["symbol"] = some["symbol"]
            questions["terms"] = some["terms"]
            yield questions

    def batch(self, tops: Array) -> Batch:
        """The changes that those rows make."""
        numbers = self._numbering.of(tops["symbol"])
        rows = np.flatnonzero(np.isin(tops["quote"]["channel"], self._channels))
        now = np.zeros(len(rows), _LAST_ROW)
        now["best"] = self._best(self._contracts, tops, numbers, rows, numbers[rows])
        now["symbol"] = tops["symbol"][rows]
        now["terms"] = tops["terms"][rows]
        before = self._last_rows.advance(numbers[rows], now, numbers[rows], np.arange(len(rows)))
        is_change = (now["best"] != before["best"]) & ~tops["is_early"][rows]
        rows = rows[is_change]
        underlyings = self._numbering.of(tops["terms"]["underlying"][rows])
        stocks = self._best(self._underlyings, tops, numbers, rows, underlyings)
        return self._columns(tops.take(rows), now["best"][is_change], stocks)

    def _best(self, feeds: list[VenueQuotes], tops: Array, numbers: Array, rows: Array, asked: Array) -> Array:
        best = np.zeros(len(rows), _BEST)
        for feed in feeds:
            quotes, stale = feed.advance(tops, numbers, rows, asked)
            best["stale"] |= stale
            venue = 1 << self._venues.index(feed.venue)
            for side, firm, better in ("bid", BID_FIRM, np.greater), ("ask", ASK_FIRM, np.less):
                price, size, venues = (best[f"{side}_{part}"] for part in ("price", "size", "venues"))
                counts = (quotes["firm"] & firm != 0) & ~stale
                improves = counts & ((venues == 0) | better(quotes[f"{side}_price"], price))
                price[improves] = quotes[f"{side}_price"][improves]
                size[improves] = venues[improves] = 0
                # A venue's second feed shows the same orders as its first.
                joins = counts & (quotes[f"{side}_price"] == price) & (venues & venue == 0)
                size[joins] += quotes[f"{side}_size"][joins]
                venues[joins] |= venue
        return best

    def _columns(self, tops: Array, best: Array, stocks: Array) -> Batch:
        batch = {"time": Column("time", by_time(tops), tops["day_start"] != 0), "symbol": text_column(tops["symbol"])}
        batch |= contract_columns(tops["terms"])
        for side in "bid", "ask":
            batch[f"{side}_price"] = number_column("price", best[f"{side}_price"], best[f"{side}_venues"] != 0)
            batch[f"{side}_size"] = number_column("signed", best[f"{side}_size"])
            batch[f"{side}_venues"] = self._venue_column(best[f"{side}_venues"])
        batch["stale"] = flag_column(best["stale"])
        for side in "bid", "ask":
            batch[f"underlying_{side}"] = number_column("price", stocks[f"{side}_price"], stocks[f"{side}_venues"] != 0)
        channels = tops["quote"]["channel"]
        return batch | {
            "channel": word_column([each.channel for each in self._recordings], channels),
            "venue": word_column([each.venue for each in self._recordings], channels),
            "seq": number_column("signed", tops["seq"]),
            "ts": number_column("signed", tops["ts"]),
        }

    def _venue_column(self, sets: Array) -> Column:
        distinct, codes = np.unique(sets, return_inverse=True)
        lists = [",".join(name for bit, name in enumerate(self._venues) if each >> bit & 1) for each in distinct]
        words = word_column(lists, codes)
        return Column("names", words.values, None, words.text)
