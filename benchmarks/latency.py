"""From sending a datagram to reading its record, beside a bare relay."""

import contextlib
import json
import os
import re
import socket
import time
from pathlib import Path
from random import Random

import numpy as np

from benchmarks import files, truth
from benchmarks.measuring import ITTOD, SETTINGS, report, scaled
from benchmarks.options import Options
from benchmarks.peers import subscribed
from benchmarks.rig import LOOPBACK, Glimpse, Lines, daemon, heartbeats, packed, process
from benchmarks.wire import FIRST_SEQ, PEERS

RATE = 5000  # packets a second
TURN = 250  # packets to one contender before the next has its turn, so that all share the same noise
_SAMPLES = 20_000
# A read that has only these is not yet the answer. The answer can also come in one read with them.
_CONTROL_RECORDS = re.compile(rb'(?:\{"type":"(?:heartbeat|channel)".*\n)+')


def take_turn(lines: Lines, reader: socket.socket, packets: list[bytes]) -> list[int]:
    a, b = ((LOOPBACK, port) for port in lines.ports)
    clock, send, times = time.perf_counter_ns, lines.sock.sendto, []
    with contextlib.suppress(BlockingIOError):
        reader.recv(1 << 20, socket.MSG_DONTWAIT)  # Control records from while it waited.
    for packet in packets:
        began = clock()
        send(packet, a)
        while _CONTROL_RECORDS.fullmatch(reader.recv(4096)):
            pass
        times.append(clock() - began)
        send(packet, b)
        while clock() - began < 1e9 / RATE:
            pass
    return times


def _report(times: dict[str, list[int]]) -> None:
    marks = {name: np.percentile(samples, [50, 99, 99.9]) / 1000 for name, samples in times.items()}
    for name, own in marks.items():
        ratios = own / marks["relay"]
        figures = "p50 {:.1f}, p99 {:.1f}, p99.9 {:.1f} µs".format(*own)
        figures += "; {:.2f}, {:.2f} and {:.2f} times the relay".format(*ratios) if name != "relay" else ""
        report(f"Latency, {name}", figures, bool(ratios[0] <= 1.5 and ratios[1] <= 2) if name == "binary" else None)
    if "binary, earlier" in marks:
        slowdown = marks["binary"][0] / marks["binary, earlier"][0]
        report("  binary against earlier", f"{slowdown:.2f} times at p50", bool(slowdown <= 1))


def latency(place: Path) -> None:
    """From a datagram to a socket subscriber, beside a bare relay"""
    workload = Options(scaled(files.OPTIONS, 200))
    glimpse = Glimpse(workload.opening(), FIRST_SEQ)
    slots = np.random.default_rng(1).permutation(len(workload.quotes))[: scaled(_SAMPLES)]
    packets = [packet.tobytes() for packet in packed(workload.requote(slots, best=True), FIRST_SEQ, 1)]
    setups = [("binary", "binary", ITTOD), ("json", "json", ITTOD)]
    if SETTINGS.earlier:
        setups.append(("binary, earlier", "binary", [SETTINGS.earlier]))
    with contextlib.ExitStack() as stack, contextlib.ExitStack() as waiting:
        stack.callback(os.sched_setaffinity, 0, cores := sorted(os.sched_getaffinity(0)))
        os.sched_setaffinity(0, cores[-1:])  # The contenders share one core, and the sender has another.
        contenders, daemons = {}, []
        for number, (name, form, ittod) in enumerate(setups):
            lines, home = Lines(), place / f"latency-{number}"
            home.mkdir(exist_ok=True)
            daemons.append(stack.enter_context(daemon(home, lines, glimpse, ittod=ittod)))
            daemons[-1].join(lines, FIRST_SEQ)
            request = json.dumps({"op": "subscribe", "depth": 1, "format": form})
            waiting.enter_context(heartbeats(lines, FIRST_SEQ))  # It must stay live while the others start.
            contenders[name] = lines, stack.enter_context(subscribed(str(daemons[-1].path), request))
        lines, server = Lines(), stack.enter_context(socket.socket(socket.AF_UNIX))
        server.bind(str(place / "relay.sock"))
        server.listen()
        stack.enter_context(process(*PEERS, "relay", place / "relay.sock", *lines.ports))
        contenders["relay"] = lines, stack.enter_context(server.accept()[0])
        contenders["relay"][1].recv(1)
        waiting.close()
        os.sched_setaffinity(0, cores[:1])
        times: dict[str, list[int]] = {name: [] for name in contenders}
        order = list(contenders)
        shuffle = Random(1).shuffle
        for start in range(0, len(packets), TURN):
            shuffle(order)  # In a fixed order, the timers of one contender could keep falling in the turn of another.
            for name in order:
                lines, reader = contenders[name]
                times[name] += take_turn(lines, reader, packets[start : start + TURN])
        for books in [list(running.books()) for running in daemons]:
            truth.check(books, workload.symbols(), workload.levels())
    _report(times)
