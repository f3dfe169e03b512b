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
from ittod.files.channels import Channels
from ittod.files.merging import merged_arrays
from ittod.files.recording import Recording
from ittod.history.export import dbn_records
from ittod.history.export.dbn_ids import DayIds, FileIds
from ittod.history.lines import stream_lines
from ittod.history.playback import report_absent
from ittod.history.query import Query
from ittod.history.records import decoded
from ittod.history.sessions import SessionFacts
from ittod.history.spool import Spool
from ittod.history.watchers.rows import Array, Note, Rows, RowStream, TradeKind
from ittod.history.watchers.watching import book_event_rows, quote_rows, trade_rows
from ittod.records.typed import Instrument

_UNPRINTABLE = re.compile(rb"[^ -~]")
_VERSION = 3
_DOLLAR = 10**9
# A dataset, a publisher's id and an exchange's code. Nasdaq's options feeds have none in DBN, so they take OPRA's.
_STOCK_MARKETS = {"Q": ("XNAS.ITCH", 2, "XNAS"), "B": ("XBOS.ITCH", 3, "XBOS"), "X": ("XPSX.ITCH", 4, "XPSX")}
_OPTION_MARKETS = {
    "NOM": ("OPRA.PILLAR", 32, "XNDQ"),
    "BX": ("OPRA.PILLAR", 33, "XBXO"),
    "PHLX": ("OPRA.PILLAR", 35, "XPHL"),
    "ISE": ("OPRA.PILLAR", 26, "XISX"),
    "GEMX": ("OPRA.PILLAR", 25, "GMNI"),
    "MRX": ("OPRA.PILLAR", 27, "MCRY"),
}


def dbn_bytes(channels: Channels, query: Query, schema: str) -> Iterator[bytes]:
    """The file opens with every symbol and the range of times, so its records are put aside until those are known."""
    recordings = channels.with_orders("; try bbo or trades") if query.table == "orders" else channels.recordings
    ids = FileIds()
    sources = [_Source(recording, ids) for recording in recordings]
    streams = [dbn_records.never_going_back(_WRITERS[query.table](source, query)) for source in sources]
    # Readers take the records in the order of `ts_recv`, so that is the order in which channels are merged.
    timed = [((records["ts_recv"].view(np.int64), records) for records in stream) for stream in streams]
    first = last = 0
    with contextlib.closing(Spool()) as spool:
        for records in merged_arrays(timed) if len(streams) > 1 else streams[0]:
            spool.add(records.tobytes())
            first = first or int(records["ts_recv"][0])
            last = int(records["ts_recv"][-1])
        report_absent(channels, query.symbols, query.needs_books)
        if not first:
            first = last = midnight(sources[0].required_date(recordings[0].date))
        yield _metadata(sources, schema, ids, first, last)
        yield from spool


def _market(recording: Recording) -> tuple[str, int, str]:
    if recording.has_stocks:
        return _STOCK_MARKETS[recording.feed.market or "Q"]
    for venue in recording.venue.upper(), recording.usual_venue:
        if venue in _OPTION_MARKETS:
            return _OPTION_MARKETS[venue]
    recording.warn(f"DBN has no publisher for the venue {recording.venue}, so its records bear NOM's")
    return _OPTION_MARKETS["NOM"]


class _Source:
    """Completes the records of one channel."""

    def __init__(self, recording: Recording, ids: FileIds) -> None:
        self.recording = recording
        self.dataset, self.publisher, self.exchange = _market(recording)
        self.first_date: datetime.date | None = None
        self._of_file = ids
        self._ids = DayIds(ids)
        self._session: SessionFacts | None = None

    def required_date(self, date: datetime.date | None) -> datetime.date:
        if date is None:
            raise ChoiceError(f"{self.recording.name}: its date is not known, and DBN needs it; give it with --date")
        self.first_date = self.first_date or date
        return date

    def ids(self, session: SessionFacts) -> DayIds:
        if session is not self._session:
            self._session = session
            self._ids = DayIds(self._of_file)
        return self._ids

    def encoded(self, rows: Rows, convert: Callable[[Array, int], Array]) -> Iterator[Array]:
        if len(rows.array):
            records = convert(rows.array, midnight(self.required_date(rows.date)))
            records["instrument_id"] = self.ids(rows.session).ids_of(rows.array)
            records["publisher_id"] = self.publisher
            yield records


def _metadata(sources: list[_Source], schema: str, ids: FileIds, first: int, last: int) -> bytes:
    """Every id has its symbol for all of the file's dates, which are those of UTC."""
    dates = [datetime.datetime.fromtimestamp(time // SECOND, datetime.UTC).date() for time in (first, last)]
    dates += [source.first_date for source in sources if source.first_date]
    start, end = min(dates), max(dates) + datetime.timedelta(days=1)
    intervals = defaultdict(list)
    for number, symbol in ids.symbols.items():
        intervals[_text(symbol)].append(SimpleNamespace(start_date=start, end_date=end, symbol=str(number)))
    mappings: list[Any] = [SimpleNamespace(raw_symbol=name, intervals=intervals[name]) for name in sorted(intervals)]
    metadata = dbn.Metadata(
        dataset=sources[0].dataset,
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


def _without_breaks(source: _Source, parts: Iterator[Rows]) -> Iterator[Rows]:
    breaks = 0
    for rows in parts:
        is_break = (rows.array["stream"] == RowStream.TRADES) & (rows.array["kind"] == TradeKind.BREAK)
        breaks += int(is_break.sum())
        yield rows.where(dbn_records.has_order_record(rows.array))
    if breaks:
        source.recording.warn(f"DBN has no record for a break, so {breaks} broken trades stay in the file")


def _orders(source: _Source, query: Query) -> Iterator[Array]:
    latest: Rows | None = None
    for rows in _without_breaks(source, book_event_rows(source.recording, query)):
        if not len(rows.array):
            continue
        if latest and latest.day != rows.day:
            yield from source.encoded(_clears(source, latest), dbn_records.order_records)
        yield from source.encoded(rows, dbn_records.order_records)
        latest = rows


def _clears(source: _Source, latest: Rows) -> Rows:
    """Empties a day's books at its last moment, since the next day starts from nothing."""
    instruments = source.ids(latest.session).entries()
    clears = np.zeros(len(instruments), latest.array.dtype)
    for name in "seq", "ts", "recv_ts":
        clears[name] = latest.array[name][-1]
    for name in "key", "symbol":
        clears[name] = instruments[name]
    clears["kind"] = Note.CLEAR
    return replace(latest, array=clears)


def _trades(source: _Source, query: Query) -> Iterator[Array]:
    for rows in _without_breaks(source, trade_rows(source.recording, query)):
        yield from source.encoded(rows, dbn_records.trade_records)


def _quotes(source: _Source, query: Query) -> Iterator[Array]:
    for rows in quote_rows(source.recording, query):
        if query.every:  # A sample is in place at its own time, whenever the last message came.
            rows = replace(rows, array=rows.array.copy())
            rows.array["recv_ts"] = 0
        yield from source.encoded(rows, dbn_records.quote_records)


def _instruments(source: _Source, query: Query) -> Iterator[Array]:
    for lines in stream_lines(source.recording, "instruments", query.window, query.symbols, 0):
        date = source.required_date(lines.date)
        ids = source.ids(lines.session)
        listed = (record for record in decoded([lines.text]) if isinstance(record, Instrument))
        if definitions := [_definition(source, ids, date, instrument) for instrument in listed]:
            yield dbn_records.definition_records(definitions)


def _definition(source: _Source, ids: DayIds, date: datetime.date, instrument: Instrument) -> bytes:
    symbol = instrument.symbol.encode("latin-1")
    underlying = _text(instrument.underlying.encode("latin-1"))
    number = ids.id_of(instrument.id or 0, symbol)
    time = midnight(date) + instrument.ts
    terms = _stock_terms(instrument) if instrument.strike is None else _option_terms(instrument, underlying)
    definition = v3.InstrumentDefMsg(  # type: ignore[attr-defined]
        publisher_id=source.publisher,
        instrument_id=number,
        raw_instrument_id=instrument.id or 0,
        ts_event=time,
        ts_recv=time,
        raw_symbol=_text(symbol),
        asset=underlying[:10],
        exchange=source.exchange,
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
