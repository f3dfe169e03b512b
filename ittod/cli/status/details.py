"""What `ittod status --verbose` adds: every address and counter, under headings."""

from collections.abc import Callable, Iterator, Mapping

from ittod.cli.layout import clock, columns, counted, indented
from ittod.cli.status.wording import Facts, duration, nonzero_counts, size, source_name

Row = tuple[str, ...]

_SERVICES = {"soup": "Soup", "glimpse": "GLIMPSE"}
_FILLED_BY = {
    "line": "the other line",
    "requests": "a request server",
    "replay": "a Soup replay",
    "snapshot": "a snapshot",
    "none": "nothing",
}


def channel_details(channel: Facts) -> list[str]:
    sections = {
        "Books": _books,
        "Addresses": _addresses,
        "Lines": _lines,
        "Recovery": _recovery,
        "Audits": _audits,
        "Recording": _recording,
    }
    return _under_headings(sections, channel)


def daemon_details(daemon: Facts) -> list[str]:
    return _under_headings({"Process": _process, "Subscribers": _subscribers}, daemon)


def _under_headings(sections: Mapping[str, Callable[[Facts], Iterator[Row]]], facts: Facts) -> list[str]:
    lines = []
    for heading, rows_of in sections.items():
        if rows := list(rows_of(facts)):
            lines += [heading, *indented(columns(rows))]
    return lines


def _books(channel: Facts) -> Iterator[Row]:
    yield "State", ": ".join(filter(None, (channel["state"], channel["reason"])))
    if "phase" in channel:
        yield "Phase of recovery", channel["phase"]
    yield "Session", channel["session"] or "not known"
    if channel.get("date"):
        yield "Date", channel["date"]
    if channel.get("market_phase"):
        yield "Part of the day", channel["market_phase"].replace("_", " ")
    if channel.get("ts"):
        yield "Exchange's time", clock(channel["ts"], digits=6)
    if "instruments" in channel:
        yield "Instruments", f"{channel['instruments']:,}"
        yield "Orders and quote sides", f"{channel['sides']:,}"
    if "messages" in channel:
        yield "Messages applied", f"{channel['messages']:,}"
        yield "Messages still to apply", f"{channel['lag']:,}"
        yield "Time spent stale", duration(channel["stale_seconds"])
    if "stalls" in channel:
        yield "Time spent late", f"{duration(channel['late_seconds'])}, in {counted(channel['stalls'], 'stall')}"
    yield "Irregular messages", nonzero_counts(channel.get("counters", {})) or "none"


def _addresses(channel: Facts) -> Iterator[Row]:
    for source in channel.get("sources", ()):
        yield source_name(source, channel), source["address"], source["verdict"], source["reason"]


def _lines(channel: Facts) -> Iterator[Row]:
    if not channel.get("lines"):
        return
    lines = channel["lines"]
    yield "", *(f"line {line['name']}" for line in lines)
    yield "Address", *(line["address"] for line in lines)
    yield "Last heard", *map(_last_heard, lines)
    counts = {
        "packets": "Packets",
        "first_arrivals": "Messages it brought first",
        "lost": "Messages it lost",
        "malformed": "Unreadable packets",
        "strays": "Packets of another stream",
        "kernel_drops": "Packets the kernel dropped",
    }
    for key, label in counts.items():
        yield label, *("unknown" if line.get(key) is None else f"{line[key]:,}" for line in lines)


def _last_heard(line: Facts) -> str:
    return "never" if line["silent_seconds"] is None else f"{duration(line['silent_seconds'])} ago"


def _recovery(channel: Facts) -> Iterator[Row]:
    for means, count in channel.get("gaps", {}).items():
        yield f"Gaps filled by {_FILLED_BY.get(means, means)}", f"{count:,}"
    if channel.get("lag"):
        yield "Now trying", _FILLED_BY.get(channel["rung"]) or channel["rung"]
    if "requests" in channel:
        yield "Requests for lost messages", f"{channel['requests']:,} sent, {channel['answers']:,} answered"
    if "held_bytes" in channel:
        yield "Messages held behind a gap", size(channel["held_bytes"])
    for key, service in channel.get("services", {}).items():
        now = "logged in now" if service["logged_in"] else "not logged in now"
        yield f"{_SERVICES.get(key, key)} logins", f"{service['logins']:,}, {now}"


def _audits(channel: Facts) -> Iterator[Row]:
    audit = channel.get("audit")
    if not audit or not (audit["last"] or audit.get("running")):
        return
    yield "Results", f"{audit['passed']:,} passed, {audit['failed']:,} failed, {audit['unfinished']:,} unfinished"
    if last := audit["last"]:
        yield "Last", f"{last['result']}: {last['reason']}"
    if audit.get("running"):
        yield "Now", "an audit is running"


def _recording(channel: Facts) -> Iterator[Row]:
    if recording := channel.get("recording"):
        yield "Journal", recording["journal"] or "none yet"
        yield "Written", size(recording["bytes"])
        yield "Checkpoints", f"{recording['checkpoints']:,} written, {recording['checkpoint_failures']:,} failed"


def _process(daemon: Facts) -> Iterator[Row]:
    if "pid" not in daemon:
        return
    yield "Version", daemon["version"]
    yield "Process id", str(daemon["pid"])
    yield "Running for", duration(daemon["uptime_seconds"])
    yield "Memory", size(daemon["resident_bytes"])
    yield "Open files", f"{daemon['open_files']:,}"
    recent = duration(daemon["loop_delay_seconds"])
    ever = duration(daemon["longest_loop_delay_seconds"])
    yield "Longest hold-up", f"{recent} in the last minute, {ever} since the start"
    if "reload" in daemon:
        yield "Reloads", f"{daemon['reload']['count']:,}"


def _subscribers(daemon: Facts) -> Iterator[Row]:
    yield "Connections", f"{daemon['connections']:,}"
    yield "Subscriptions", f"{daemon['subscriptions']:,}"
    if "subscription_bytes" in daemon:
        yield "Held for subscriptions", size(daemon["subscription_bytes"])
    yield "Waiting to be sent", size(daemon["queued_bytes"])
    yield "Updates replaced by newer ones", f"{daemon['conflations']:,}"
    yield "Disconnected by us", nonzero_counts(daemon["disconnects"]) or "none"
