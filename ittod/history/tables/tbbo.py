"""The table `tbbo`: each trade, with its venue's quote just before it."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ittod.files.channels import Channels
from ittod.files.merging import Times
from ittod.files.recording import Recording
from ittod.history.query import Query
from ittod.history.tables.batches import trade_batch
from ittod.history.tables.columns import Batch, flag_column, number_column, padded_text
from ittod.history.tables.merging import merged_batches, times_of
from ittod.history.tables.tops import QUOTE, TOP, Numbering, TopKind, by_time, in_order, is_note, top_rows, venue_quotes
from ittod.history.tables.trades import settled_trades
from ittod.history.watchers.rows import EVENT_ROW, Array, Rows, TradeKind

_DAY_SHIFT = 48  # bits, which leave room for any day's sequence numbers


def tbbo_batches(channels: Channels, query: Query) -> Iterator[Batch]:
    """Trades come only once the whole recording has been read, so their quotes come from a second reading."""
    with contextlib.ExitStack() as readings:

        def again(recordings: list[Recording]) -> list[Recording]:
            return readings.enter_context(contextlib.closing(channels.again("tbbo", recordings))).recordings

        with_books = [each for each in channels.recordings if each.feed.has_books]
        tables = [_with_own_quotes(each, again([each]), query) for each in with_books]
        trades_alone = [each for each in channels.recordings if not each.feed.has_books]
        for venue in sorted({each.venue for each in trades_alone}):
            quoting = [each for each in with_books if each.venue == venue]
            if not quoting:
                channels.warn(f"it holds no quotes of the venue {venue}, so that venue's trades have none")
            trading = [each for each in trades_alone if each.venue == venue]
            tables.append(_with_quotes_by_time(trading, again(quoting) if quoting else [], query))
        yield from merged_batches(tables)


def _trades(recording: Recording, query: Query) -> Iterator[tuple[int, Batch]]:
    """Each batch with its day. The first has no rows."""
    yield 0, trade_batch(recording, Rows(np.zeros(0, EVENT_ROW)), np.zeros(0, np.bool_))
    for trades in settled_trades(recording, query):
        is_trade = trades.rows.array["kind"] != TradeKind.BREAK
        yield trades.rows.day, trade_batch(recording, trades.rows.where(is_trade), trades.broken[is_trade])


def _with_own_quotes(recording: Recording, quoting: list[Recording], query: Query) -> Iterator[Batch]:
    """A trade has the number of the change that it makes, and many messages can share a time."""

    def by_number(tops: Array) -> Times:
        places: Times = (tops["day"] << _DAY_SHIFT) + tops["seq"]
        return places

    trades = ((batch, {"day": day, "seq": batch["seq"].values}) for day, batch in _trades(recording, query))
    return _joined(trades, quoting, by_number, query)


def _with_quotes_by_time(trading: list[Recording], quoting: list[Recording], query: Query) -> Iterator[Batch]:
    """Separate channels are numbered apart. A quote with the trade's own time is taken to be its effect."""
    batches = merged_batches([(batch for _, batch in _trades(each, query)) for each in trading])
    return _joined(((batch, {"ts": times_of(batch)}) for batch in batches), quoting, by_time, query)


def _joined(
    trades: Iterator[tuple[Batch, dict[str, object]]],
    quoting: list[Recording],
    place: Callable[[Array], Times],
    query: Query,
) -> Iterator[Batch]:
    """Each batch of trades comes with the fields of TOP by which `place` puts it among the quotes."""
    yield _with_quotes(next(trades)[0], np.zeros(0, QUOTE), np.zeros(0, np.bool_))
    waiting: deque[Batch] = deque()
    has_asked_all = False

    def questions() -> Iterator[Array]:
        nonlocal has_asked_all
        for batch, fields in trades:
            asking = np.zeros(len(batch["ts"]), TOP)
            asking["kind"] = TopKind.QUESTION
            asking["symbol"] = padded_text(batch["symbol"])
            for name, values in fields.items():
                asking[name] = values
            if len(asking):
                waiting.append(batch)
                yield asking
        has_asked_all = True

    streams = [top_rows(each, channel, query.window, query.symbols) for channel, each in enumerate(quoting)]
    held = np.zeros(0, QUOTE)
    held_stale = np.zeros(0, np.bool_)
    for quotes, stale in _answers(in_order([questions(), *streams], place), quoting):
        held = np.concatenate([held, quotes], dtype=QUOTE)
        held_stale = np.concatenate([held_stale, stale])
        while waiting and len(held) >= (rows := len(waiting[0]["ts"])):
            yield _with_quotes(waiting.popleft(), held[:rows], held_stale[:rows])
            held, held_stale = held[rows:], held_stale[rows:]
        if has_asked_all and not waiting:
            return


def _answers(ordered: Iterator[Array], quoting: list[Recording]) -> Iterator[tuple[Array, Array]]:
    """Where a venue has two feeds of quotes, a fresh one is preferred."""
    feeds = venue_quotes(dict(enumerate(quoting)))
    numbering = Numbering()
    for tops in ordered:
        if is_note(tops):
            for feed in feeds:
                feed.take_note(tops[0])
            continue
        numbers = numbering.of(tops["symbol"])
        rows = np.flatnonzero(tops["kind"] == TopKind.QUESTION)
        quotes = np.zeros(len(rows), QUOTE)
        stale = np.zeros(len(rows), np.bool_)
        for feed in feeds:
            own, is_own_stale = feed.advance(tops, numbers, rows, numbers[rows])
            is_better = (~quotes["is_known"] & (own["is_known"] | is_own_stale)) | (stale & own["is_known"])
            quotes[is_better] = own[is_better]
            stale[is_better] = is_own_stale[is_better]
        yield quotes, stale


def _with_quotes(trades: Batch, quotes: Array, stale: Array) -> Batch:
    batch = trades | {"stale": flag_column(trades["stale"].values | stale)}
    for side in "bid", "ask":
        size = number_column("signed", quotes[f"{side}_size"])
        batch[f"{side}_price"] = number_column("price", quotes[f"{side}_price"], size.values != 0)
        batch[f"{side}_size"] = size
    # Unlike those of `trades`, its integers were never published as unsigned.
    return {name: replace(each, kind="signed") if each.kind == "integer" else each for name, each in batch.items()}
