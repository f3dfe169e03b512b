"""From sending a datagram to reading its record, beside a bare relay."""

import contextlib
import json
import os
import socket
import time
from pathlib import Path

import numpy as np

from benchmarks import files, truth
from benchmarks.measuring import report
from benchmarks.options import Options
from benchmarks.peers import subscribed
from benchmarks.rig import LOOPBACK, Glimpse, Lines, daemon, packed, process
from benchmarks.wire import FIRST_SEQ, PEERS

RATE = 5000  # packets a second
TURN = 250  # packets to one contender before the next has its turn, so that all share the same noise
_SAMPLES = 40_000


def take_turn(lines: Lines, reader: socket.socket, packets: list[bytes]) -> list[int]:
    a, b = ((LOOPBACK, port) for port in lines.ports)
    clock, send, times = time.perf_counter_ns, lines.sock.sendto, []
    with contextlib.suppress(BlockingIOError):
        reader.recv(1 << 20, socket.MSG_DONTWAIT)  # Control records from while it waited.
    for packet in packets:
        began = clock()
        send(packet, a)
        while reader.recv(4096).startswith((b'{"type":"heartbeat"', b'{"type":"channel"')):
            pass
        times.append(clock() - began)
        send(packet, b)
        while clock() - began < 1e9 / RATE:
            pass
    return times


def latency(place: Path) -> None:
    workload = Options(files.OPTIONS)
    glimpse = Glimpse(workload.opening(), FIRST_SEQ)
    slots = np.random.default_rng(1).permutation(len(workload.quotes))[:_SAMPLES]
    packets = [packet.tobytes() for packet in packed(workload.requote(slots, best=True), FIRST_SEQ, 1)]
    with contextlib.ExitStack() as stack:
        stack.callback(os.sched_setaffinity, 0, cores := sorted(os.sched_getaffinity(0)))
        os.sched_setaffinity(0, cores[-1:])  # The contenders share one core, and the sender has another.
        contenders, daemons = {}, []
        for form in ("binary", "json"):
            lines = Lines()
            (place / form).mkdir(exist_ok=True)
            daemons.append(stack.enter_context(daemon(place / form, lines, glimpse)))
            daemons[-1].join(lines, FIRST_SEQ)
            request = json.dumps({"op": "subscribe", "depth": 1, "format": form})
            contenders[form] = lines, stack.enter_context(subscribed(str(daemons[-1].path), request))
        lines, server = Lines(), stack.enter_context(socket.socket(socket.AF_UNIX))
        server.bind(str(place / "relay.sock"))
        server.listen()
        stack.enter_context(process(*PEERS, "relay", place / "relay.sock", *lines.ports))
        contenders["relay"] = lines, stack.enter_context(server.accept()[0])
        contenders["relay"][1].recv(1)
        os.sched_setaffinity(0, cores[:1])
        times: dict[str, list[int]] = {name: [] for name in contenders}
        for start in range(0, _SAMPLES, TURN):
            for name, (lines, reader) in contenders.items():
                times[name] += take_turn(lines, reader, packets[start : start + TURN])
        for books in [list(running.books()) for running in daemons]:
            truth.check(books, workload.symbols(), workload.levels())
    marks = {name: np.percentile(samples, [50, 99, 99.9]) / 1000 for name, samples in times.items()}
    for name, own in marks.items():
        ratios = own / marks["relay"]
        figures = "p50 {:.1f}, p99 {:.1f}, p99.9 {:.1f} µs".format(*own)
        figures += "; {:.2f}, {:.2f} and {:.2f} times the relay".format(*ratios) if name != "relay" else ""
        report(f"Latency, {name}", figures, bool(ratios[0] <= 1.5 and ratios[1] <= 2) if name == "binary" else None)
