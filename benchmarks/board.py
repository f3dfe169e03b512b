"""From sending a datagram to seeing its row on the board, beside a bare relay."""

import contextlib
import mmap
import os
import signal
import socket
import time
import timeit
from pathlib import Path

import numpy as np

from benchmarks import truth
from benchmarks.latency import RATE, TURN, take_turn
from benchmarks.measuring import report, scaled
from benchmarks.options import Options
from benchmarks.rig import LOOPBACK, Glimpse, Lines, daemon, heartbeats, packed, process
from benchmarks.wire import FIRST_SEQ, PEERS
from ittod.client import board

_OPTIONS = 200_000
_SAMPLES = 20_000
_ROWS_OFFSET, _ROW_WORDS, _SEQ_WORD = 4096, 17, 1  # as in docs/subscribe/board.md


def _map_board(path: Path) -> memoryview:
    with socket.socket(socket.AF_UNIX) as sock:
        sock.connect(str(path))
        sock.sendall(b'{"op":"board"}\n')
        while not (files := socket.recv_fds(sock, 4096, 1)[1]):
            pass
    memory = mmap.mmap(files[0], 0, flags=mmap.MAP_SHARED | mmap.MAP_POPULATE, prot=mmap.PROT_READ)
    os.close(files[0])
    return memoryview(memory)[_ROWS_OFFSET:].cast("Q")


def _spin_turn(lines: Lines, rows: memoryview, changes: list[tuple[bytes, int, int]]) -> list[int]:
    """Each change is a packet, its number, and the row that it alters."""
    a, b = ((LOOPBACK, port) for port in lines.ports)
    clock, send, times = time.perf_counter_ns, lines.sock.sendto, []
    for packet, seq, row in changes:
        version_at, seq_at = row * _ROW_WORDS, row * _ROW_WORDS + _SEQ_WORD
        began = clock()
        send(packet, a)
        while rows[seq_at] != seq or rows[version_at] & 1:
            if clock() - began > 10e9:
                raise TimeoutError(f"message {seq} did not reach the board")
        times.append(clock() - began)
        send(packet, b)
        while clock() - began < 1e9 / RATE:
            pass
    return times


def _check_and_time_reads(path: Path, workload: Options) -> None:
    levels = workload.levels()
    _, firsts = np.unique(2 * levels[:, 0] + levels[:, 1], return_index=True)
    with board(socket=path) as everything, board(socket=path, underlyings="AAAA") as chain:
        rows = everything.read()
        for sell, side in enumerate(("bid", "ask")):
            found = np.column_stack([rows[f"{side}_{part}"].astype(np.int64) for part in ("price", "size", "count")])
            if everything.stale or not np.array_equal(found, levels[firsts[sell::2], 2:]):
                raise AssertionError("the board is wrong")
        few, many = (min(timeit.repeat(each.read, number=1, repeat=20)) for each in (chain, everything))
        figures = f"{few * 1e6:.0f} µs for {len(chain.read())} rows; {many * 1e3:.0f} ms for {len(rows):,}"
    report("  a read of the board from Python", figures)


def board_latency(place: Path) -> None:
    """From a datagram to a spinning reader of the board, with busy polling"""
    workload = Options(scaled(_OPTIONS, 200))
    glimpse = Glimpse(workload.opening(), FIRST_SEQ)
    slots = np.random.default_rng(1).permutation(len(workload.quotes))[: scaled(_SAMPLES)]
    packets = [packet.tobytes() for packet in packed(workload.requote(slots, best=True), FIRST_SEQ, 1)]
    next_seq = FIRST_SEQ + len(packets)
    changes = list(zip(packets, range(FIRST_SEQ, next_seq), (slots % workload.count).tolist(), strict=True))
    with contextlib.ExitStack() as stack:
        stack.callback(os.sched_setaffinity, 0, cores := sorted(os.sched_getaffinity(0)))
        os.sched_setaffinity(0, cores[-1:])  # The contenders share one core, and the sender has another.
        lines, relay_lines = Lines(), Lines()
        running = stack.enter_context(daemon(place, lines, glimpse, mold=", busy_poll = true"))
        stack.callback(os.kill, running.pid, signal.SIGCONT)
        server = stack.enter_context(socket.socket(socket.AF_UNIX))
        server.bind(str(place / "board-relay.sock"))
        server.listen()
        stack.enter_context(process(*PEERS, "relay", place / "board-relay.sock", *relay_lines.ports))
        relay = stack.enter_context(server.accept()[0])
        relay.recv(1)
        os.sched_setaffinity(0, cores[:1])
        running.join(lines, FIRST_SEQ)
        rows = _map_board(running.path)
        ours, bare = [], []
        for start in range(0, len(packets), TURN):
            os.kill(running.pid, signal.SIGSTOP)  # Otherwise its polling would hold the relay up.
            bare += take_turn(relay_lines, relay, packets[start : start + TURN])
            os.kill(running.pid, signal.SIGCONT)
            ours += _spin_turn(lines, rows, changes[start : start + TURN])
        with heartbeats(lines, next_seq):
            truth.check(running.books(), workload.symbols(), workload.levels())
            _check_and_time_reads(running.path, workload)
    marks, relay_marks = (np.percentile(samples, [50, 99]) / 1000 for samples in (ours, bare))
    ratios = marks / relay_marks
    figures = "p50 {:.1f}, p99 {:.1f} µs; {:.2f} and {:.2f} times the relay".format(*marks, *ratios)
    report("Latency, board with busy polling", figures, bool(ratios[0] <= 0.5))
