"""How fast the bridge carries books to a NATS consumer."""

import contextlib
import os
import shutil
import socket
import time
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from subprocess import DEVNULL

from benchmarks import files, truth
from benchmarks.measuring import ITTOD, report, scaled
from benchmarks.options import Options
from benchmarks.rig import LOOPBACK, Glimpse, Lines, daemon, free_ports, heartbeats, process, wait_for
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


def bridge(place: Path) -> None:
    """Books through the bridge to a NATS consumer"""
    server = shutil.which("nats-server", path=f"{os.environ['PATH']}:/usr/sbin")
    if server is None or find_spec("nats") is None:
        report("Bridge to NATS", "not measured: it needs nats-server and the extra `nats`")
        return
    workload, lines, (port,) = Options(scaled(files.OPTIONS, 200)), Lines(), free_ports(1, socket.SOCK_STREAM)
    with contextlib.ExitStack() as stack:
        running = stack.enter_context(daemon(place, lines, Glimpse(workload.opening(), FIRST_SEQ)))
        running.join(lines, FIRST_SEQ)
        stack.enter_context(heartbeats(lines, FIRST_SEQ))
        direct = _rate(running.books(), workload)
        stack.enter_context(process(server, "-a", LOOPBACK, "-p", port, stderr=DEVNULL))
        consumer = stack.enter_context(socket.socket())
        wait_for(lambda: consumer.connect_ex((LOOPBACK, port)) == 0)
        consumer.sendall(b'CONNECT {"verbose":false}\r\nSUB ittod.*.book.> 1\r\n')
        consumer.settimeout(60)
        url = f"nats://{LOOPBACK}:{port}"
        stack.enter_context(
            process(*ITTOD, "bridge", "nats", "--socket", running.path, "--server", url, stderr=DEVNULL)
        )
        bridged = _rate(stack.enter_context(consumer.makefile("rb", 1 << 20)), workload)
    report("Bridge to NATS", f"{bridged / 1e3:.0f} k books/s; straight from the socket {direct / 1e3:.0f} k books/s")
