"""`ittod info`."""

import datetime
import json
from typing import Annotated, Any

import typer

from ittod.cli.files.inputs import ChannelName, Date, Day, FeedName, Files, FirstSeq, reporting, selection_of
from ittod.cli.layout import clock, columns, indented, one_line
from ittod.cli.terminal import emit

_GAPS_SHOWN = 10
_NANOSECONDS = 10**9


def info(
    file: Files,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object, with every gap listed.")] = False,
    feed: FeedName = None,
    date: Date = None,
    day: Day = None,
    channel: ChannelName = None,
    first_seq: FirstSeq = None,
) -> None:
    """Say what a recording holds: its channels, messages, gaps and peak rates.

    For a capture it also compares the Mold lines.

    \b
    Examples:
      ittod info day.bin
      ittod info day.pcap --json
    """
    from ittod.files.summary.info import summarize

    chosen = selection_of(file, feed=feed, date=date, day=day, channel=channel, first_seq=first_seq)
    with reporting(file) as (remarks, progress):
        facts = summarize(file, remarks, chosen.options, progress)
        if as_json:
            emit(json.dumps(facts).encode() + b"\n")
        else:
            emit("\n".join(map(_describe, facts["channels"])).encode())


def _clock_in_new_york(recv_ts: int, digits: int) -> str:
    from ittod.dates import NEW_YORK

    seconds, fraction = divmod(recv_ts, _NANOSECONDS)
    local = datetime.datetime.fromtimestamp(seconds, NEW_YORK)
    since_midnight = local.hour * 3600 + local.minute * 60 + local.second
    return clock(since_midnight * _NANOSECONDS + fraction, digits)


def _duration(nanoseconds: int | None) -> str:
    if nanoseconds is None:
        return "-"
    for unit, size in ("s", 10**9), ("ms", 10**6), ("us", 10**3):
        if nanoseconds >= size:
            return f"{nanoseconds / size:.1f} {unit}"
    return f"{nanoseconds} ns"


def _gaps(facts: dict[str, Any]) -> str:
    gaps = facts["gaps"]
    if not gaps:
        return "none"
    shown = ", ".join(f"{first} to {last}" if last > first else str(first) for first, last in gaps[:_GAPS_SHOWN])
    more = f", and {len(gaps) - _GAPS_SHOWN:,} more" if len(gaps) > _GAPS_SHOWN else ""
    return f"{facts['missing']:,} messages are missing: {shown}{more}"


def _peaks(peaks: dict[str, Any]) -> str:
    time_of = _clock_in_new_york if peaks["by"] == "recv_ts" else clock
    second = peaks["second"]
    millisecond = peaks["millisecond"]
    return (
        f"{second['messages']:,} messages in the second from {time_of(second['at'], 0)}; "
        f"{millisecond['messages']:,} in the millisecond from {time_of(millisecond['at'], 3)}"
    )


def _type_rows(facts: dict[str, Any]) -> list[list[str]]:
    from ittod.feeds import FEEDS

    known = FEEDS[facts["feed"]].by_type if facts["feed"] else {}
    rows = [["Type", "Name", "Messages", "Share"]]
    for letter, count in facts["types"].items():
        name = known[letter].name if letter in known else "unknown" if letter else "empty"
        rows.append([letter, name, f"{count:,}", f"{count / facts['messages']:.1%}"])
    return rows


def _line_rows(lines: list[dict[str, Any]]) -> list[list[str]]:
    def number(value: int | None) -> str:
        return "-" if value is None else f"{value:,}"

    rows = [["Source", "Address", "Packets", "Messages", "Lost", "Ahead", "Mean lead", "Largest lead"]]
    for line in lines:
        ahead = "-" if line["ahead_share"] is None else f"{line['ahead_share']:.1%}"
        counts = [number(line[key]) for key in ("packets", "messages", "lost")]
        leads = [_duration(line[key]) for key in ("mean_lead_ns", "max_lead_ns")]
        rows.append([line["source"], line["address"] or "-", *counts, ahead, *leads])
    return rows


def _table(rows: list[list[str]]) -> list[str]:
    """The first two columns are text, and the rest are figures."""
    if len(rows) < 2:
        return []
    return ["", *indented(columns(rows, right_aligned=range(2, len(rows[0]))))]


def _describe(facts: dict[str, Any]) -> str:
    title = [
        facts["channel"] and f"channel {one_line(facts['channel'])}",
        facts["feed"] or " or ".join(facts["could_be"]) or "no known feed",
        facts["session"] and f"session {one_line(facts['session'])}",
        facts["date"] or "date unknown",
    ]
    numbers = f", numbered {facts['first_seq']} to {facts['last_seq']}" if facts["first_seq"] else ""
    rows = {"Messages": f"{facts['messages']:,}{numbers}", "Gaps": _gaps(facts)}
    if facts["snapshots"]:
        rows["Snapshots"] = "followed by message " + ", ".join(map(str, facts["snapshots"][:_GAPS_SHOWN]))
    if facts["first_ts"] is not None:
        first, last = (clock(facts[key], digits=9) for key in ("first_ts", "last_ts"))
        rows["Exchange time"] = f"{first} to {last} in New York"
    if facts["first_recv_ts"] is not None:
        first, last = (_clock_in_new_york(facts[key], digits=9) for key in ("first_recv_ts", "last_recv_ts"))
        rows["Received"] = f"{first} to {last} in New York"
    if facts["peaks"]["second"]["messages"]:
        rows["Peak rates"] = _peaks(facts["peaks"])
    text = [", ".join(filter(None, title)), *(f"  {label:<14} {value}" for label, value in rows.items())]
    return "\n".join([*text, *_table(_line_rows(facts["lines"])), *_table(_type_rows(facts))]) + "\n"
