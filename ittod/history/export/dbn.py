"""Writes Databento Binary Encoding (DBN), which backtesters such as NautilusTrader and hftbacktest read."""

import contextlib
import datetime
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import databento_dbn as dbn
import numpy as np
from databento_dbn import v3

from ittod.dates import SECOND, midnight
from ittod.disk.stream import ChoiceError
from ittod.feeds.table import Action, Feed, Role
from ittod.files.recording import Recording
from ittod.history.export import dbn_records
from ittod.history.export.dbn_ids import DayIds
from ittod.history.lines import stream_lines
from ittod.history.query import Query
from ittod.history.records import decoded
from ittod.history.spool import Spool
from ittod.history.watchers.rows import Array, Note, Rows, RowStream, TradeKind
from ittod.history.watchers.watching import book_event_rows, quote_rows, trade_rows
from ittod.records.typed import Instrument

_UNPRINTABLE = re.compile(rb"[^ -~]")
_VERSION = 3
_DOLLAR = 10**9
# A dataset, a publisher's id and an exchange's code. Nasdaq's options feeds have none in DBN, so they take OPRA's.
_STOCK_MARKETS = {"Q": ("XNAS.ITCH", 2, "XNAS"), "B": ("XBOS.ITCH", 3, "XBOS"), "X": ("XPSX.ITCH", 4, "XPSX")}
_NOM = "OPRA.PILLAR", 32, "XNDQ"
_BX_OPTIONS = "OPRA.PILLAR", 33, "XBXO"


def dbn_bytes(recording: Recording, query: Query, schema: str) -> Iterator[bytes]:
    """The file opens with every symbol and the range of times, so its records are put aside until those are known."""
    if query.table == "orders" and Action.ADD not in recording.feed.actions:
        raise ChoiceError(f"{recording.name}: {recording.feed.name} carries no orders; try bbo or trades")
    contents = _Contents(recording)
    with contextlib.closing(Spool()) as spool:
        for part in _WRITERS[query.table](contents, query):
            spool.add(part)
        yield contents.metadata(schema)
        yield from spool


def _market(feed: Feed) -> tuple[str, int, str]:
    if any(Role.TICKER in message.roles for message in feed.messages):
        return _STOCK_MARKETS[feed.market or "Q"]
    return _BX_OPTIONS if feed.name.startswith("bx-") else _NOM


class _Contents:
    """Completes records, and gathers what the file's metadata says about them."""

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self.dataset, self.publisher, self.exchange = _market(recording.feed)
        self.ids: dict[datetime.date, DayIds] = defaultdict(DayIds)
        self._times: list[int] = []  # the first and the last

    def required_date(self, date: datetime.date | None) -> datetime.date:
        if date is None:
            raise ChoiceError(f"{self.recording.name}: its date is not known, and DBN needs it; give it with --date")
        return date

    def note_times(self, *times: int) -> None:
        self._times = [min(*times, *self._times), max(*times, *self._times)]

    def encoded(self, rows: Rows, convert: Callable[[Array, int], Array]) -> bytes:
        if not len(rows.array):
            return b""
        date = self.required_date(rows.date)
        records = convert(rows.array, midnight(date))
        records["instrument_id"] = self.ids[date].ids_of(rows.array)
        records["publisher_id"] = self.publisher
        self.note_times(int(records["ts_recv"].min()), int(records["ts_recv"].max()))
        return records.tobytes()

    def metadata(self, schema: str) -> bytes:
        first, last = self._times or (midnight(self.required_date(self.recording.date)),) * 2
        intervals = defaultdict(list)
        dates = sorted(self.ids)
        # DBN's days are those of UTC, in which an evening in New York already belongs to the next.
        last_date = datetime.datetime.fromtimestamp(last // SECOND, datetime.UTC).date()
        ends = [*dates[1:], max([*dates, last_date]) + datetime.timedelta(days=1)]
        for date, end in zip(dates, ends, strict=False):
            for number, symbol in self.ids[date].symbols.items():
                intervals[_text(symbol)].append(SimpleNamespace(start_date=date, end_date=end, symbol=str(number)))
        mappings: list[Any] = [
            SimpleNamespace(raw_symbol=name, intervals=intervals[name]) for name in sorted(intervals)
        ]
        metadata = dbn.Metadata(
            dataset=self.dataset,
            start=first,
            end=last + 1,
            stype_in=dbn.SType("raw_symbol"),
            stype_out=dbn.SType("instrument_id"),
            schema=dbn.Schema(schema),
            symbols=sorted(intervals),
            mappings=mappings,
            version=_VERSION,
        )
        return metadata.encode()


def _text(symbol: bytes) -> str:
    """DBN's text is ASCII, and ends at a zero byte."""
    return _UNPRINTABLE.sub(b"?", symbol).decode()


def _without_breaks(contents: _Contents, parts: Iterator[Rows]) -> Iterator[Rows]:
    breaks = 0
    for rows in parts:
        is_break = (rows.array["stream"] == RowStream.TRADES) & (rows.array["kind"] == TradeKind.BREAK)
        breaks += int(is_break.sum())
        yield rows.where(dbn_records.has_order_record(rows.array))
    if breaks:
        contents.recording.warn(f"DBN has no record for a break, so {breaks} broken trades stay in the file")


def _orders(contents: _Contents, query: Query) -> Iterator[bytes]:
    latest: Rows | None = None
    for rows in _without_breaks(contents, book_event_rows(contents.recording, query)):
        if not len(rows.array):
            continue
        if latest and latest.day != rows.day:
            yield contents.encoded(_clears(contents, latest), dbn_records.order_records)
        yield contents.encoded(rows, dbn_records.order_records)
        latest = rows


def _clears(contents: _Contents, latest: Rows) -> Rows:
    """Empties a day's books at its last moment, since the next day gives their ids to other instruments."""
    instruments = contents.ids[contents.required_date(latest.date)].entries()
    clears = np.zeros(len(instruments), latest.array.dtype)
    for name in "seq", "ts", "recv_ts":
        clears[name] = latest.array[name][-1]
    for name in "key", "symbol":
        clears[name] = instruments[name]
    clears["kind"] = Note.CLEAR
    return replace(latest, array=clears)


def _trades(contents: _Contents, query: Query) -> Iterator[bytes]:
    for rows in _without_breaks(contents, trade_rows(contents.recording, query)):
        yield contents.encoded(rows, dbn_records.trade_records)


def _quotes(contents: _Contents, query: Query) -> Iterator[bytes]:
    for rows in quote_rows(contents.recording, query):
        if query.every:  # A sample is in place at its own time, whenever the last message came.
            rows = replace(rows, array=rows.array.copy())
            rows.array["recv_ts"] = 0
        yield contents.encoded(rows, dbn_records.quote_records)


def _instruments(contents: _Contents, query: Query) -> Iterator[bytes]:
    for lines in stream_lines(contents.recording, "instruments", query.window, query.symbols, 0):
        date = contents.required_date(lines.date)
        listed = (record for record in decoded([lines.text]) if isinstance(record, Instrument))
        yield b"".join(_definition(contents, date, instrument) for instrument in listed)


def _definition(contents: _Contents, date: datetime.date, instrument: Instrument) -> bytes:
    symbol = instrument.symbol.encode("latin-1")
    underlying = _text(instrument.underlying.encode("latin-1"))
    number = contents.ids[date].id_of(instrument.id or 0, symbol)
    time = midnight(date) + instrument.ts
    contents.note_times(time, time)
    terms = _stock_terms(instrument) if instrument.strike is None else _option_terms(instrument, underlying)
    definition = v3.InstrumentDefMsg(  # type: ignore[attr-defined]
        publisher_id=contents.publisher,
        instrument_id=number,
        raw_instrument_id=instrument.id or 0,
        ts_event=time,
        ts_recv=time,
        raw_symbol=_text(symbol),
        asset=underlying[:10],
        exchange=contents.exchange,
        currency="USD",
        display_factor=_DOLLAR,
        security_update_action=dbn.SecurityUpdateAction("A"),
        **terms,
    )
    return bytes(definition)


def _stock_terms(stock: Instrument) -> dict[str, Any]:
    round_lot = stock.details.get("round_lot_size")
    return {
        "instrument_class": dbn.InstrumentClass.STOCK,
        "security_type": "",
        "min_price_increment": _DOLLAR // 10_000,  # Readers take the number of decimals from it.
        "min_lot_size_round_lot": round_lot if round_lot and round_lot < 2**31 else None,
    }


def _option_terms(option: Instrument, underlying: str) -> dict[str, Any]:
    terms = {
        "instrument_class": dbn.InstrumentClass.PUT if option.right == "put" else dbn.InstrumentClass.CALL,
        "security_type": "OPT",
        "cfi": "OPXXXX" if option.right == "put" else "OCXXXX",  # X is for what the feed does not say.
        "min_price_increment": _DOLLAR // 100,
        "underlying": underlying,
        "strike_price": int((option.strike or 0) * _DOLLAR),
        "strike_price_currency": "USD",
    }
    with contextlib.suppress(ValueError):  # A feed can name a day that no calendar has.
        expiry = datetime.datetime.fromisoformat(f"{option.expiry}T00:00Z")
        terms["expiration"] = int(expiry.timestamp()) * SECOND
    return terms


_WRITERS = {"orders": _orders, "bbo": _quotes, "depth": _quotes, "trades": _trades, "instruments": _instruments}
