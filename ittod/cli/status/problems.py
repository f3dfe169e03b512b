"""What is wrong with a channel or a daemon, a sentence for each thing. A healthy one gives none."""

from collections import Counter
from collections.abc import Iterator

from ittod.cli.layout import counted
from ittod.cli.status.wording import Facts, duration, nonzero_counts, source_name

_SET_ASIDE = {"contradicted": "is contradicted", "unreachable": "is unreachable", "rejected": "rejects the login"}
# These come up on a healthy feed, for example after joining in mid-day, and leave every book exact.
_HARMLESS_COUNTERS = ("empty", "longer", "no_directory", "unknown_break", "unknown_quote_half")
_MENDED_BY = {"requests": "a request server", "replay": "a replay", "snapshot": "a snapshot"}
_SLOW_LOOP_SECONDS = 0.25  # as in the alert IttodLoopSlow


def channel_problems(channel: Facts) -> Iterator[str]:
    yield from _staleness(channel)
    yield from source_problems(channel)
    yield from _lines(channel)
    yield from _messages(channel)
    if "audit" in channel:
        yield from _audits(channel["audit"])
    if "recording" in channel:
        yield from _recording(channel["recording"])


def source_problems(channel: Facts) -> Iterator[str]:
    """The lines and servers that are of no use now, which the books can be fresh without."""
    yield from _addresses(channel)
    yield from _silent_lines(channel)


def daemon_problems(daemon: Facts) -> Iterator[str]:
    if "reload" in daemon and not daemon["reload"]["ok"]:
        mistakes = "; ".join(daemon["reload"]["problem"].splitlines())
        yield f"Its configuration file is not all in force: {mistakes}"
    if daemon.get("loop_delay_seconds", 0) > _SLOW_LOOP_SECONDS:
        yield f"It was held up for {duration(daemon['loop_delay_seconds'])} within the last minute"
    if causes := nonzero_counts(daemon.get("disconnects", {})):
        yield f"It has disconnected subscribers since it started: {causes}"


def _staleness(channel: Facts) -> Iterator[str]:
    if channel["stale"]:
        yield f"The books are stale: {channel['reason']}"
        if channel.get("lag"):
            yield f"They are {counted(channel['lag'], 'message')} behind the exchange"
    if channel.get("late"):
        yield "The daemon is late: messages have waited in this host for longer than max_delay"
    if channel.get("stalls"):
        times = "once" if channel["stalls"] == 1 else counted(channel["stalls"], "time")
        yield f"The daemon has been late {times} since it started, for {duration(channel['late_seconds'])} in all"


def _addresses(channel: Facts) -> Iterator[str]:
    if "sources" not in channel:
        yield from _addresses_of_first_release(channel)
    for source in _set_aside(channel):
        name = source_name(source, channel)
        trouble = "is set aside" if source["source"] == "journal" else _SET_ASIDE[source["verdict"]]
        yield f"{name[0].upper()}{name[1:]} at {source['address']} {trouble}: {source['reason']}"


def _addresses_of_first_release(channel: Facts) -> Iterator[str]:
    """Release 0.1 has no verdict for each address, only the last problem of each service."""
    for service in channel.get("services", {}).values():
        if service["rejected"]:
            yield f"A login was rejected: {service['problem']}"
        elif service["problem"] and not service["logged_in"]:
            yield f"The last login failed: {service['problem']}"


def _set_aside(channel: Facts) -> list[Facts]:
    sources = [source for source in channel.get("sources", ()) if source["verdict"] in _SET_ASIDE]
    if channel["state"] == "ended":  # Between days, it is normal for a server to have no session.
        return [source for source in sources if not source["reason"].endswith("no such session")]
    return sources


def _line_name(line: Facts) -> str:
    return f"Line {line['name']} at {line['address']}"


def _silent_lines(channel: Facts) -> Iterator[str]:
    unreachable = {source["address"] for source in _set_aside(channel) if source["verdict"] == "unreachable"}
    for line in channel.get("lines", ()):
        should_be_heard = channel["state"] != "ended" and line["address"] not in unreachable
        if line["silent"] and should_be_heard:
            seconds = line["silent_seconds"]
            since = "from the start" if seconds is None else f"for {duration(seconds)}"
            yield f"{_line_name(line)} has been silent {since}"


def _lines(channel: Facts) -> Iterator[str]:
    if channel.get("lines_disagree"):
        yield "The lines have carried different messages in this session"
    for line in channel.get("lines", ()):
        name = _line_name(line)
        if line.get("kernel_drops"):
            dropped = counted(line["kernel_drops"], "packet")
            yield f"{name}: the kernel has dropped {dropped}, because the receive buffer was full"
        if line["malformed"]:
            yield f"{name} has brought {counted(line['malformed'], 'packet')} that could not be read"


def _messages(channel: Facts) -> Iterator[str]:
    if unfilled := channel.get("gaps", {}).get("none"):
        yield f"{counted(unfilled, 'gap')} could not be filled since the daemon started"
    if loss := channel.get("last_loss"):
        lost = f"Messages {loss['first']:,} to {loss['last']:,} did not reach this host"
        yield f"{lost}, and {_MENDED_BY[loss['mended_by']]} has since mended the books" if loss["mended_by"] else lost
    # Right messages do not fit books that lack earlier ones, and that is no fault of the feed.
    counters: Counter[str] = Counter(channel.get("counters", {})) - Counter(channel.get("counters_after_loss", {}))
    for name in _HARMLESS_COUNTERS:
        del counters[name]
    if counts := nonzero_counts(counters):
        yield f"Some messages have broken the feed's rules: {counts}"


def _audits(audit: Facts) -> Iterator[str]:
    last = audit["last"] or {}
    earlier_failures = audit["failed"]
    if last.get("result") == "failed":
        earlier_failures -= 1
        yield f"The last audit failed: {last['reason']}"
    elif last.get("result") == "unfinished":
        yield f"The last audit could not be finished: {last['reason']}"
    if earlier_failures:
        yield f"{counted(earlier_failures, 'earlier audit')} failed; the log has the books that differed"


def _recording(recording: Facts) -> Iterator[str]:
    if not recording["ok"]:
        yield f"Recording has stopped: {recording['problem']}"
    if recording.get("missed"):
        yield f"The journal lacks {counted(recording['missed'], 'message')} that could not be written"
    if recording["checkpoint_failures"]:
        yield f"{counted(recording['checkpoint_failures'], 'checkpoint')} could not be written; the log says why"
