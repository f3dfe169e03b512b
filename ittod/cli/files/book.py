"""`ittod book`."""

import json
from itertools import zip_longest
from typing import Annotated

import typer

from ittod.cli.files.inputs import (
    ChannelName,
    Date,
    Day,
    FeedName,
    Files,
    FirstSeq,
    Market,
    Snapshot,
    Symbols,
    Venue,
    reading_channels,
    selection_of,
)
from ittod.cli.layout import one_line
from ittod.cli.terminal import emit, warn

_TABLE_DEPTH = 5


def book(
    files: Files,
    symbols: Symbols = None,
    at: Annotated[
        str | None,
        typer.Option(metavar="WHEN", help="Stop at a time in New York, like 09:30:00.25, or at a message's number."),
    ] = None,
    depth: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=2**31,
            metavar="N",
            help="How many levels of bids and of offers; 0 is all.",
            show_default=f"{_TABLE_DEPTH}, or all with --json",
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print each book as a line of JSON.")] = False,
    snapshot: Snapshot = None,
    feed: FeedName = None,
    market: Market = None,
    date: Date = None,
    day: Day = None,
    venue: Venue = None,
    channel: ChannelName = None,
    first_seq: FirstSeq = None,
) -> None:
    """Print the books at the end of a recording, or at a moment in it.

    \b
    Examples:
      ittod book day.bin --depth 1
      ittod book day.bin --symbol AAPL,MSFT --at 09:30:01
    """
    from ittod.disk.stream import ChoiceError
    from ittod.history.books import book_lines, note_if_meant_as_time, parse_at

    try:
        moment = parse_at(at)
    except ChoiceError as error:
        raise typer.BadParameter(f"{error}, nor a sequence number", param_hint="--at") from None
    if at is not None and (note := note_if_meant_as_time(at, "--at {}")):
        warn(note, "note")
    if depth is None:
        depth = 0 if as_json else _TABLE_DEPTH
    selection = selection_of(
        files,
        feed=feed,
        market=market,
        date=date,
        day=day,
        venue=venue,
        channel=channel,
        snapshot=snapshot,
        first_seq=first_seq,
    )
    with reading_channels(selection) as channels:
        for lines in book_lines(channels, moment, symbols or [], depth):
            tables = (_table(line, channels.are_several) for line in lines.splitlines())
            emit(lines if as_json else "".join(tables).encode())


def _table(line: bytes, names_channel: bool) -> str:
    record = json.loads(line)
    # With no trading action the record says "halted", which is the rule for a whole day but not for a piece of one.
    facts = ["state unknown" if record["state_code"] is None else record["state"]]
    if record["open"] is not None:
        facts.append("open" if record["open"] else "not open")
    if record["stale"]:
        facts.append("STALE")
    symbol = one_line((record["symbol"] or "") + (f" on {record['channel']}" if names_channel else ""))
    rows = [f"{symbol}  ({', '.join(facts)}; message {record['seq']})"]
    for bid, ask in zip_longest(record["bids"], record["asks"]):
        left = f"{bid[1]:>10} {bid[0]:>12}" if bid else ""
        right = f"{ask[0]:<12} {ask[1]}" if ask else ""
        rows.append(f"{left:>23} | {right}".rstrip())
    return "\n".join(rows) + "\n"
