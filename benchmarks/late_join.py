"""A late join at full size with the feed running: its rate, its memory, and what stalls the event loop."""

import contextlib
import io
import shutil
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks import files
from benchmarks.measuring import ITTOD, beside_earlier, contenders, report, scaled, timed, write
from benchmarks.options import MAKERS, Options
from benchmarks.rig import FULL, Daemon, Lines, daemon, heartbeats, wait_for
from benchmarks.wire import FIRST_SEQ, Stream, subscriber

OPTIONS = 1_300_000
_PAST_DOUBLING = 1_400_000  # options
_LIVE_RATE = 250_000  # messages a second
_JOINS = 3
_LONGEST = 60  # seconds of live feed prepared


@contextlib.contextmanager
def _feeding(running: Daemon, lines: Lines, stream: Stream) -> Iterator[None]:
    """Keeps the feed running, and holds back all reports until it has checked the books."""
    done, sent = threading.Event(), []
    sender = threading.Thread(target=lambda: sent.extend(lines.send(stream.packets, _LIVE_RATE / FULL, done.is_set)))
    sender.start()
    try:
        with contextlib.redirect_stdout(io.StringIO()) as reports:
            yield
    finally:
        done.set()
        sender.join()
    with heartbeats(lines, end := FIRST_SEQ + int(sent[0]) * FULL):
        wait_for(lambda: running.status()["seq"] == end - 1)
        stream.check(running, int(sent[0]))
    print(reports.getvalue(), end="", flush=True)


def _stall(running: Daemon, what: str) -> None:
    stall, drops = running.status()["longest_loop_delay_seconds"], running.drops()
    report(f"  after {what}", f"longest stall so far {stall * 1000:.0f} ms; {drops} datagrams dropped", not drops)


def _join_rate(place: Path, stream: Stream, ittod: list[str]) -> float:
    lines = Lines()
    with daemon(place, lines, stream.glimpse, ittod=ittod) as running, _feeding(running, lines, stream):
        running.wait_until_live()
        return stream.glimpse.messages / (time.perf_counter() - stream.glimpse.login_at)


def _report_rates(place: Path, stream: Stream) -> None:
    on_file = files.file_rates(place)
    turns = [{name: _join_rate(place, stream, ittod) for name, ittod in contenders().items()} for _ in range(_JOINS)]
    rates = {name: median(turn[name] for turn in turns) / 1e6 for name in contenders()}
    seconds = stream.glimpse.messages / rates["ittod"] / 1e6
    report("Late join", f"live after {seconds:.2f} s; {rates['ittod']:.2f} M/s" + beside_earlier(rates, "{:.2f} M/s"))
    for name, whose in ("ittod", "the file's rate"), ("earlier", "the earlier file rate"):
        if name in on_file:
            shares = [turn["ittod"] / on_file[name] for turn in turns]
            figures = ", ".join(f"{share:.0%}" for share in shares)
            report(f"  against {whose}", figures, min(shares) >= 0.6 if name == "ittod" else None)


def late_join(place: Path) -> None:
    """Joining 1.3 M options from a snapshot: its rate, memory and stalls, and a restart from disk"""
    options = scaled(OPTIONS, 200)
    lines, stream = Lines(), Stream(options, _LIVE_RATE * _LONGEST, FULL, orders=False)
    _report_rates(place, stream)
    with daemon(place, lines, stream.glimpse) as running:
        empty = running.status()["resident_bytes"]
        with _feeding(running, lines, stream):
            running.wait_until_live()
            peak = running.status()["resident_bytes"]
            time.sleep(1)
            memory = running.status()["resident_bytes"]
            _stall(running, "the join")
            with subscriber(running, '{"op":"subscribe"}'):
                _stall(running, "a first snapshot")
        with heartbeats(lines, 1, b"BENCHMARK2"):
            wait_for(lambda: running.status()["resident_bytes"] < empty + 100e6)
            _stall(running, "dropping the day")
    listing = write(place / "listing.bin", (block.tobytes() for block in Options(options).listing()))
    bare = write(place / "bare.bin", (block.tobytes() for block in Options(200).listing()))
    peaks = [timed([*ITTOD, "book", "--symbol=AAAA", path], place / "out").peak_bytes for path in (listing, bare)]
    option = (peaks[0] - peaks[1]) / options
    side = (memory - empty - option * options) / (options * MAKERS * 2)
    figures = f"{memory / 1e6:.0f} MB: {empty / 1e6:.0f} MB idle, {option:.0f} B an option, {side:.0f} B a side"
    report("Memory at that size", figures, memory <= 850e6)
    report("  on going live", f"{peak / 1e6:.0f} MB, with the room that the held messages took", peak <= 1e9)
    _with_recording(place, stream)


def growth(place: Path) -> None:
    """A join large enough to take the index of references through its next doubling"""
    lines, stream = Lines(), Stream(scaled(_PAST_DOUBLING, 200), _LIVE_RATE * _LONGEST // 2, FULL, orders=False)
    with daemon(place, lines, stream.glimpse) as running, _feeding(running, lines, stream):
        running.wait_until_live()
        status = running.status()
        report("A larger join", f"{status['sides'] / 1e6:.1f} M sides in {status['resident_bytes'] / 1e6:.0f} MB")
        _stall(running, "the index has doubled")


def audit(place: Path) -> None:
    """An audit of 1.3 M options with the feed running: how long it takes, and what it costs the feed"""
    lines = Lines()
    stream = Stream(scaled(OPTIONS, 200), _LIVE_RATE * _LONGEST // 2, FULL, orders=False)
    with daemon(place, lines, stream.glimpse, channel="audit = {}") as running:
        running.join(lines, FIRST_SEQ)
        before = running.status()
        # The server has only the opening snapshot, so the feed starts once the audit is keeping its messages.
        next(running.ask(op="audit", channel="bench"))
        wait_for(lambda: running.status()["audit"]["running"])
        with _feeding(running, lines, stream):
            wait_for(lambda: running.status()["audit"]["last"])
            after = running.status()
            result = after["audit"]["last"]
            if result["result"] != "passed":
                raise AssertionError(result)
            stale = after["stale_seconds"] - before["stale_seconds"]
            figures = (
                f"{result['sides'] / 1e6:.1f} M sides compared in {result['seconds']:.1f} s; stale for {stale:g} s"
            )
            report("Audit", figures, not stale)
            report("  the join before it", f"longest stall {before['longest_loop_delay_seconds'] * 1000:.0f} ms")
            _stall(running, "the audit")


def _with_recording(place: Path, stream: Stream) -> None:
    lines, record = Lines(), '[record]\ndirectory = "journals"\ncheckpoint_seconds = 8'
    with daemon(place, lines, stream.glimpse, record) as running, _feeding(running, lines, stream):
        running.wait_until_live()
        wait_for(lambda: running.status()["recording"]["checkpoints"])
        if not running.status()["recording"]["ok"]:
            raise AssertionError(running.status()["recording"])
        _stall(running, "recording and a checkpoint")
        seq = running.status()["seq"]
    began = time.perf_counter()
    with daemon(place, lines, stream.glimpse, record):
        wait_for(lambda: b"saved_state_read" in (place / "bench.log").read_bytes())
        report(
            "  restart from disk",
            f"{time.perf_counter() - began:.1f} s, with {seq / 1e6:.1f} M messages since the spin",
        )
    shutil.rmtree(place / "journals")
