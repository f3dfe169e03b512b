"""`ittod book`."""

import contextlib
import json
import re
from collections.abc import Iterator
from itertools import zip_longest
from typing import TYPE_CHECKING, Annotated

import typer

from ittod.cli.inputs import ChannelName, FeedName, File, FirstSeq, Input, Snapshot, Symbols
from ittod.cli.terminal import emit, fail, printable

if TYPE_CHECKING:
    from ittod.book.cursor import Cursor
    from ittod.channel.ledger import Ledger
    from ittod.entries import Entry

_TABLE_DEPTH = 5
_SLICE = 1 << 18  # bytes written at a time


def book(
    file: File,
    as_json: Annotated[bool, typer.Option("--json", help="One full-depth book record for each instrument.")] = False,
    at: Annotated[str | None, typer.Option(help="Stop at this sequence number, or at a time like 09:30:00.25.")] = None,
    symbols: Symbols = None,
    depth: Annotated[
        int | None, typer.Option(min=0, max=2**31, help="Levels a side; 0 is all.", show_default="5, or all in JSON")
    ] = None,
    snapshot: Snapshot = None,
    feed: FeedName = None,
    channel: ChannelName = None,
    first_seq: FirstSeq = None,
) -> None:
    """Print the books at the end of a file, or at a moment in it."""
    last_seq, last_ts = _moment(at)
    depth = (0 if as_json else _TABLE_DEPTH) if depth is None else depth
    source = Input(file, feed, channel, first_seq)
    ledger = source.ledger()
    with contextlib.closing(source.entries(snapshot, last_seq)) as entries:
        if last_ts is None:
            for entry in entries:
                ledger.apply(entry)
        else:
            _apply_until(ledger, entries, last_ts, source)
    source.judge(ledger)
    if not ledger.carries_books():
        source.warn("it holds trades and no books; try `ittod export --stream trades`")
    elif (books := _books(ledger, source, depth, symbols or [])).owing:
        while books.owing:
            lines = books.drain(_SLICE)
            emit(lines if as_json else "".join(map(_table, lines.splitlines())).encode())
    elif not source.failed:
        source.warn(f"no book matches {', '.join(symbols)}" if symbols else "no instrument is listed by then")
    source.finish()


def _apply_until(ledger: "Ledger", entries: "Iterator[Entry]", last_ts: int, source: Input) -> None:
    from ittod.entries import Run

    ledger.books.until_ts = last_ts
    for entry in entries:
        ledger.apply(entry)
        if isinstance(entry, Run) and ledger.next_seq < entry.seq + entry.count:
            return
        if ledger.books.ts > last_ts:
            fail(f"{source.name}: the snapshot was taken at {_clock(ledger.books.ts)}, which is after --at")
    if ledger.books.ts < last_ts:
        source.warn(f"its last message is at {_clock(ledger.books.ts)}, which is before --at")


def _clock(ts: int) -> str:
    seconds, fraction = divmod(ts, 10**9)
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{fraction:09}"


def _moment(at: str | None) -> tuple[int | None, int | None]:
    if at is None:
        return None, None
    if re.fullmatch(r"\d{1,18}", at.strip(), re.A):
        return int(at), None
    time = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d)(?:\.(\d{1,9}))?)?", at.strip(), re.A)
    if time is None:
        raise typer.BadParameter(f"{at!r} is neither a sequence number nor HH:MM[:SS[.fraction]]", param_hint="--at")
    seconds = int(time[1]) * 3600 + int(time[2]) * 60 + int(time[3] or 0)
    return None, seconds * 10**9 + int((time[4] or "").ljust(9, "0"))


def _books(ledger: "Ledger", source: Input, depth: int, symbols: list[str]) -> "Cursor":
    from ittod.book.books import STREAMS
    from ittod.book.cursor import Cursor
    from ittod.book.encoder import Encoder

    encoder = Encoder(ledger.books, source.channel)
    encoder.judge(ledger.doubt is not None, not ledger.missing)
    cursor = Cursor(encoder, STREAMS["book"], depth, symbols, symbols)
    cursor.owe_all_by_symbol()
    return cursor


def _table(line: bytes) -> str:
    record = json.loads(line)
    facts = [record["state"], {True: "open", False: "not open"}.get(record["open"]), record["stale"] and "STALE"]
    symbol = printable(record["symbol"] or "").replace("\n", "\\n")
    rows = [f"{symbol}  ({', '.join(filter(None, facts))}; message {record['seq']})"]
    for bid, ask in zip_longest(record["bids"], record["asks"]):
        left = f"{bid[1]:>10} {bid[0]:>12}" if bid else ""
        rows.append(f"{left:>23} | {f'{ask[0]:<12} {ask[1]}' if ask else ''}".rstrip())
    return "\n".join(rows) + "\n"
