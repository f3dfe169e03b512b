"""What subscribers who get nothing cost the daemon."""

import contextlib
import json
import time
from pathlib import Path

import numpy as np

from benchmarks import truth
from benchmarks.measuring import processor_seconds, report
from benchmarks.options import Options
from benchmarks.peers import subscribed
from benchmarks.rig import LOOPBACK, Glimpse, Lines, daemon, packed
from benchmarks.wire import FIRST_SEQ

_MANY = 240
_OPTIONS_ON_AN_UNDERLYING = 200
_RATE = 2000  # packets a second on each line
_SECONDS = 8
_MESSAGES = 3  # in a packet


def idle_subscribers(place: Path) -> None:
    """The daemon's processor time with 240 idle subscribers, against one

    Each subscriber has an underlying of its own that does not move. Both daemons are sent the same packets.
    """
    quiet = _MANY * _OPTIONS_ON_AN_UNDERLYING
    workload = Options(quiet + 20_000)
    glimpse = Glimpse(workload.opening(), FIRST_SEQ)
    slots = np.random.default_rng(1).permutation(len(workload.quotes))
    slots = slots[slots % workload.count >= quiet][: _RATE * _SECONDS * _MESSAGES]
    packets = [packet.tobytes() for packet in packed(workload.requote(slots, best=True), FIRST_SEQ, _MESSAGES)]
    underlyings = [symbol.split()[0] for symbol in workload.symbols()[:quiet:_OPTIONS_ON_AN_UNDERLYING]]
    with contextlib.ExitStack() as stack:
        daemons, all_lines = [], [Lines(), Lines()]
        for count, lines in zip((1, _MANY), all_lines, strict=True):
            (place / f"idle-{count}").mkdir(exist_ok=True)
            running = stack.enter_context(daemon(place / f"idle-{count}", lines, glimpse))
            running.join(lines, FIRST_SEQ)
            for underlying in underlyings[:count]:
                request = {"op": "subscribe", "streams": ["book", "trades"], "underlyings": [underlying]}
                stack.enter_context(subscribed(str(running.path), json.dumps(request)))
            daemons.append(running)
        for running, lines in zip(daemons, all_lines, strict=True):
            running.join(lines, FIRST_SEQ)
        before = np.array([processor_seconds(running.pid) for running in daemons])
        began = time.perf_counter()
        for number, packet in enumerate(packets):
            time.sleep(max(0, began + number / _RATE - time.perf_counter()))
            for lines in all_lines[:: 1 if number % 2 else -1]:
                for port in lines.ports:
                    lines.sock.sendto(packet, (LOOPBACK, port))
        used = np.array([processor_seconds(running.pid) for running in daemons]) - before
        one, many = used / (time.perf_counter() - began)
        subscriptions = [running.status()["subscriptions"] for running in daemons]
        for books in [list(running.books()) for running in daemons]:
            truth.check(books, workload.symbols(), workload.levels())
    if subscriptions != [1, _MANY]:
        raise AssertionError("some subscribers were sent away")
    figures = f"{many:.1%} of a core, against {one:.1%} with one; {many / one:.2f} times"
    report(f"{_MANY} idle subscribers", figures, bool(many <= 1.3 * one))
