"""The real daemon on loopback, with packets prepared in advance and sent from a tight loop."""

import contextlib
import json
import socket
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measuring import ITTOD
from benchmarks.options import REQUOTE
from benchmarks.truth import Array

LOOPBACK = "127.0.0.1"
FULL = 27  # quote replaces in a packet of 1,397 bytes
SESSION = b"BENCHMARK1"
_UDP_SEGMENT = 103


def wait_for(condition: Callable[[], Any], seconds: float = 120) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(condition)
        time.sleep(0.005)


def free_ports(count: int, kind: int = socket.SOCK_DGRAM) -> list[int]:
    with contextlib.ExitStack() as stack:
        socks = [stack.enter_context(socket.socket(type=kind)) for _ in range(count)]
        for sock in socks:
            sock.bind((LOOPBACK, 0))
        return [sock.getsockname()[1] for sock in socks]


def packed(messages: Array, seq: int, each: int) -> Array:
    """MoldUDP64 packets of `each` quote replaces."""
    kind = np.dtype([("session", "S10"), ("seq", ">u8"), ("count", ">u2"), ("blocks", f"V{each * REQUOTE.itemsize}")])
    packets = np.zeros(len(messages) // each, kind)
    packets["session"], packets["count"], packets["seq"] = SESSION, each, seq + each * np.arange(len(packets))
    packets["blocks"] = messages[: len(packets) * each].view(kind["blocks"])
    return packets


def soup_packets(block: Array) -> bytes:
    """Of messages of one length."""
    packets = np.insert(block.view(np.uint8).reshape(len(block), -1), 2, ord("S"), axis=1)
    packets[:, 1] += 1
    return packets.tobytes()


class Lines:
    def __init__(self) -> None:
        self.ports = free_ports(2)
        self.sock = socket.socket(type=socket.SOCK_DGRAM)

    def heartbeat(self, seq: int, session: bytes = SESSION) -> None:
        for port in self.ports:
            self.sock.sendto(session + seq.to_bytes(8) + b"\0\0", (LOOPBACK, port))

    def send(self, packets: Array, rate: float, stop: Callable[[], bool] = bool) -> tuple[int, float]:
        """Sends `rate` packets a second on each line. The kernel cuts each burst into datagrams, which is cheaper."""
        size, data = packets.itemsize, memoryview(packets.view(np.uint8))
        burst, cut = min(64, 65_000 // size), [(socket.IPPROTO_UDP, _UDP_SEGMENT, size.to_bytes(2, "little"))]
        burst = max(1, min(burst, int(rate / 2000)))
        began, sent = time.perf_counter(), 0
        while sent < len(packets) and not stop():
            if (early := sent / rate - (time.perf_counter() - began)) > 0:
                time.sleep(early)
            for port in self.ports:
                self.sock.sendmsg([data[sent * size : (sent + burst) * size]], cut, 0, (LOOPBACK, port))
            sent += burst
        return min(sent, len(packets)), time.perf_counter() - began


@contextlib.contextmanager
def heartbeats(lines: Lines, seq: int, session: bytes = SESSION) -> Iterator[None]:
    def beat() -> None:
        while not done.is_set():
            lines.heartbeat(seq, session)
            done.wait(0.2)

    done = threading.Event()
    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        done.set()


class Glimpse:
    """Serves one spin, made of blocks of messages of one length each, to whoever connects."""

    def __init__(self, blocks: list[Array], next_seq: int) -> None:
        self.messages = sum(map(len, blocks))
        self.login_at = 0.0
        self._data = [b"\0\x1fA" + b"GLIMPSE".rjust(10) + b"1".rjust(20)]
        self._data += map(soup_packets, filter(len, blocks))
        self._data.append(b"\0\x16SM%20d" % next_seq)
        self._server = socket.create_server((LOOPBACK, 0))
        self.port = self._server.getsockname()[1]
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self) -> None:
        while True:
            with contextlib.suppress(OSError), self._server.accept()[0] as client:
                client.recv(100)
                self.login_at = time.perf_counter()
                for data in self._data:
                    client.sendall(data)
                while client.recv(100):
                    pass


@contextlib.contextmanager
def process(*command: object, **options: Any) -> Iterator["subprocess.Popen[bytes]"]:
    with subprocess.Popen(list(map(str, command)), **options) as child:
        try:
            yield child
        finally:
            child.terminate()


class Daemon:
    def __init__(self, path: Path, pid: int) -> None:
        self.path = path
        self.pid = pid

    def ask(self, **request: object) -> Iterator[bytes]:
        with socket.socket(socket.AF_UNIX) as sock:
            sock.connect(str(self.path))
            sock.sendall(json.dumps(request).encode() + b"\n")
            sock.shutdown(socket.SHUT_WR)
            with sock.makefile("rb", 1 << 20) as lines:
                lines.readline()
                yield from lines

    def status(self) -> dict[str, Any]:
        record = json.loads(next(self.ask(op="status")))
        return {**record["channels"][0], **record["daemon"]}

    def channels(self) -> list[dict[str, Any]]:
        return list(json.loads(next(self.ask(op="status")))["channels"])

    def drops(self) -> int:
        return sum(line["kernel_drops"] for line in self.status()["lines"])

    def books(self, **filters: object) -> Iterator[bytes]:
        return (line for line in self.ask(op="books", depth=0, **filters) if line.startswith(b'{"type":"book"'))

    def answers(self) -> bool:
        with contextlib.suppress(OSError):
            return bool(self.status())
        return False

    def wait_until_live(self) -> None:
        """It reads the log, since asking for the status again and again would slow the daemon."""
        wait_for(lambda: b'"phase": "live"' in self.path.with_suffix(".log").read_bytes())

    def join(self, lines: Lines, seq: int) -> None:
        def live() -> bool:
            lines.heartbeat(seq)
            return bool(self.status()["state"] == "live")

        wait_for(live)


def channel_config(name: str, lines: Lines, glimpse: Glimpse, mold: str = "") -> str:
    addresses = ", ".join(f'{{ address = "{LOOPBACK}:{port}" }}' for port in lines.ports)
    return f"""
        [[channel]]
        name = "{name}"
        feed = "itto-4.0"
        mold = {{ lines = [{addresses}]{mold} }}
        glimpse = {{ servers = ["{LOOPBACK}:{glimpse.port}"], username = "BENCH", password_file = "password" }}
    """


@contextlib.contextmanager
def daemon(
    place: Path,
    lines: Lines,
    glimpse: Glimpse,
    more: str = "",
    ittod: list[str] = ITTOD,
    mold: str = "",
    channel: str = "",
) -> Iterator[Daemon]:
    """`more` is further tables of the configuration. `mold` and `channel` are further keys of those tables."""
    (place / "password").write_text("bench")
    (place / "bench.toml").write_text(f"""
        {more}
        [publish]
        socket = "bench.sock"
        {channel_config("bench", lines, glimpse, mold)}
        {channel}
    """)
    command = [*ittod, "run", "-c", place / "bench.toml"]
    with (place / "bench.log").open("wb") as log, process(*command, stderr=log) as child:
        running = Daemon(place / "bench.sock", child.pid)
        wait_for(running.answers)
        yield running
