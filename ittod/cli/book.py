"""`ittod book`."""

import json
import re
from collections.abc import Iterator
from itertools import zip_longest
from typing import TYPE_CHECKING, Annotated

import typer

from ittod.cli.inputs import ChannelName, FeedName, File, FirstSeq, Input, Snapshot, Symbols
from ittod.cli.terminal import emit, printable

if TYPE_CHECKING:
    from ittod.channel.ledger import Ledger

_TABLE_DEPTH = 5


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
    from ittod.channel.ledger import Ledger
    from ittod.entries import Run
    from ittod.files.join import until_seq

    last_seq, last_ts = _moment(at)
    source = Input(file, feed, channel, first_seq)
    ledger, entries = Ledger(source.feed), source.entries(snapshot)
    if last_ts is not None:
        ledger.books.until_ts = last_ts
    for entry in source.guarded(entries if last_seq is None else until_seq(entries, last_seq)):
        before = ledger.books
        ledger.apply(entry)
        if isinstance(entry, Run) and ledger.next_seq < entry.seq + entry.count:
            break
        if ledger.books is not before and ledger.books.ts > ledger.books.until_ts:
            typer.echo(f"error: {source.name}: the snapshot was taken after {at}", err=True)
            raise typer.Exit(1)
    source.judge(ledger)
    found = False
    for lines in _books(ledger, source, (0 if as_json else _TABLE_DEPTH) if depth is None else depth, symbols or []):
        emit(lines if as_json else "".join(map(_table, lines.splitlines())).encode())
        found = found or bool(lines)
    if symbols and not found:
        source.warn(f"no book matches {', '.join(symbols)}")
    source.finish()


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


def _books(ledger: "Ledger", source: Input, depth: int, symbols: list[str]) -> Iterator[bytes]:
    from ittod.book.books import STREAMS
    from ittod.book.cursor import Cursor
    from ittod.book.encoder import Encoder

    if not ledger.carries_books():
        source.warn("it holds trades and no books; try `ittod export --stream trades`")
        return
    encoder = Encoder(ledger.books, source.channel)
    encoder.judge(ledger.doubt is not None, not ledger.missing)
    cursor = Cursor(encoder, STREAMS["book"], depth, symbols, symbols)
    while cursor.sweeping:
        yield cursor.sweep(1 << 18)


def _table(line: bytes) -> str:
    record = json.loads(line)
    facts = [record["state"], {True: "open", False: "not open"}.get(record["open"]), record["stale"] and "STALE"]
    rows = [f"{printable(record['symbol'])}  ({', '.join(filter(None, facts))}; message {record['seq']})"]
    for bid, ask in zip_longest(record["bids"], record["asks"]):
        left = f"{bid[1]:>10} {bid[0]:>12}" if bid else ""
        rows.append(f"{left:>23} | {f'{ask[0]:<12} {ask[1]}' if ask else ''}".rstrip())
    return "\n".join(rows) + "\n"
