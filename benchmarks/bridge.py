"""How fast the bridge carries books to a NATS consumer."""

import os
import shutil
import socket
import time
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from subprocess import DEVNULL

from benchmarks import files, truth
from benchmarks.measuring import against_release, beside_earlier, contenders, report, scaled
from benchmarks.options import Options
from benchmarks.rig import LOOPBACK, Daemon, Glimpse, Lines, daemon, free_ports, heartbeats, process, wait_for
from benchmarks.wire import FIRST_SEQ


def _rate(lines: Iterable[bytes], workload: Options) -> float:
    books, began = [], 0.0
    for line in lines:
        if line.startswith(b'{"type":"book"'):
            began = began or time.perf_counter()
            books.append(line)
            if len(books) == workload.count:
                break
    seconds = time.perf_counter() - began
    truth.check(books, workload.symbols(), workload.levels())
    return len(books) / seconds


def _bridged(server: str, running: Daemon, ittod: list[str], workload: Options) -> float:
    (port,) = free_ports(1, socket.SOCK_STREAM)
    with process(server, "-a", LOOPBACK, "-p", port, stderr=DEVNULL), socket.socket() as consumer:
        wait_for(lambda: consumer.connect_ex((LOOPBACK, port)) == 0)
        consumer.sendall(b'CONNECT {"verbose":false}\r\nSUB ittod.*.book.> 1\r\n')
        consumer.settimeout(60)
        command = *ittod, "bridge", "nats", "--socket", running.path, "--server", f"nats://{LOOPBACK}:{port}"
        with process(*command, stderr=DEVNULL), consumer.makefile("rb", 1 << 20) as lines:
            return _rate(lines, workload)


def bridge(place: Path) -> None:
    """Books through the bridge to a NATS consumer"""
    server = shutil.which("nats-server", path=f"{os.environ['PATH']}:/usr/sbin")
    if server is None or find_spec("nats") is None:
        report("Bridge to NATS", "not measured: it needs nats-server and the extra `nats`")
        return
    workload, lines = Options(scaled(files.OPTIONS, 200)), Lines()
    with daemon(place, lines, Glimpse(workload.opening(), FIRST_SEQ)) as running:
        running.join(lines, FIRST_SEQ)
        with heartbeats(lines, FIRST_SEQ):
            direct = _rate(running.books(), workload) / 1e3
            turns = [
                {name: _bridged(server, running, ittod, workload) / 1e3 for name, ittod in contenders().items()}
                for _ in range(files.REPEATS)
            ]
    rates = {name: median(turn[name] for turn in turns) for name in contenders()}
    figures = f"{rates['ittod']:.0f} k books/s" + beside_earlier(rates, "{:.0f} k")
    report("Bridge to NATS", figures, against_release(rates, lambda times: times >= 2.5))
    report("  straight from the socket", f"{direct:.0f} k books/s")
