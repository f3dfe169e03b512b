"""How soon the books are fresh again when both lines lose a burst, while the feed goes on."""

import contextlib
import json
import multiprocessing
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.files import OPTIONS
from benchmarks.measuring import SETTINGS, contenders, report, scaled
from benchmarks.peers import subscribed
from benchmarks.rig import FULL, LOOPBACK, SESSION, Daemon, Lines, daemon, heartbeats, soup_packets, wait_for
from benchmarks.wire import FIRST_SEQ, Stream, subscriber

_RATE = 1_000_000  # messages a second
_LOST = 100_000
_SECONDS_BEFORE = 1.5
_SECONDS = 6
_REQUEST = struct.Struct(">10sQH")


class Servers:
    """A request server and a Soup server, each in its own process. They have what the lines are due to have sent."""

    def __init__(self, stream: Stream, rate: float) -> None:
        self._messages = stream.messages
        self._rate = rate
        self.began_at = multiprocessing.Value("d", float("inf"))
        self._requests = socket.socket(type=socket.SOCK_DGRAM)
        self._requests.bind((LOOPBACK, 0))
        self._soup = socket.create_server((LOOPBACK, 0))
        self.request_port, self.soup_port = self._requests.getsockname()[1], self._soup.getsockname()[1]

    def _sent(self) -> int:
        return min(int(max(time.perf_counter() - self.began_at.value, 0) * self._rate) + FULL, len(self._messages))

    def _answer_requests(self) -> None:
        while True:
            request, client = self._requests.recvfrom(100)
            _, seq, count = _REQUEST.unpack(request)
            first = seq - FIRST_SEQ
            if 0 <= first < self._sent():
                some = self._messages[first : first + min(count, FULL)]
                self._requests.sendto(_REQUEST.pack(SESSION, seq, len(some)) + some.tobytes(), client)

    def _replay(self) -> None:
        while True:
            with contextlib.suppress(OSError), self._soup.accept()[0] as client:
                asked = int(client.recv(100)[-20:])
                at = max(asked - FIRST_SEQ, 0) if asked else self._sent()
                client.sendall(b"\0\x1fA" + SESSION + b"%20d" % (FIRST_SEQ + at))
                while True:
                    some = self._messages[at : min(at + 10_000, self._sent())]
                    client.sendall(soup_packets(some) if len(some) else b"\0\1H")
                    at += len(some)
                    time.sleep(0 if len(some) == 10_000 else 0.005)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        fork = multiprocessing.get_context("fork")
        children = [fork.Process(target=serve) for serve in (self._answer_requests, self._replay)]
        for child in children:
            child.start()
        try:
            yield
        finally:
            for child in children:
                child.terminate()
                child.join()


@contextlib.contextmanager
def _changes_of_staleness(running: Daemon) -> Iterator[list[tuple[float, bool]]]:
    """When a subscriber was told of each."""
    changes: list[tuple[float, bool]] = []

    def listen() -> None:
        for record in map(json.loads, sock.makefile("rb")):
            if record["type"] == "channel":
                changes.append((time.perf_counter(), record["stale"]))

    with subscribed(str(running.path), '{"op":"subscribe","streams":["events"]}') as sock:
        listener = threading.Thread(target=listen)
        listener.start()
        yield changes
        sock.shutdown(socket.SHUT_RDWR)
        listener.join()


def _trial(place: Path, stream: Stream, ittod: list[str], settings: Callable[[Servers], str]) -> tuple[float, int]:
    """The seconds from the first packet after the loss until the books stay fresh, and the datagrams dropped."""
    rate = scaled(_RATE) / FULL
    lost_from = int(_SECONDS_BEFORE * rate)
    resumed_at = lost_from + scaled(_LOST) // FULL
    lines, servers = Lines(), Servers(stream, rate * FULL)
    requests = f', request_servers = ["{LOOPBACK}:{servers.request_port}"]'
    with (
        servers.running(),
        daemon(place, lines, stream.glimpse, ittod=ittod, mold=requests, channel=settings(servers)) as running,
    ):
        running.join(lines, FIRST_SEQ)
        with subscriber(running), _changes_of_staleness(running) as changes:
            began = servers.began_at.value = time.perf_counter()
            lines.send(stream.packets[:lost_from], rate)
            time.sleep(max(began + resumed_at / rate - time.perf_counter(), 0))
            resumed = time.perf_counter()
            lines.send(stream.packets[resumed_at:], rate)
            with heartbeats(lines, end := FIRST_SEQ + len(stream.packets) * FULL):
                wait_for(lambda: (status := running.status())["seq"] == end - 1 and not status["stale"], 30)
                stream.check(running, len(stream.packets))
                drops = running.drops()
    if not any(stale for _, stale in changes):
        raise AssertionError("the books were never stale")
    return changes[-1][0] - resumed, drops


def _with_soup(servers: Servers) -> str:
    return f'soup = {{ servers = ["{LOOPBACK}:{servers.soup_port}"], username = "BENCH", password_file = "password" }}'


def recovery(place: Path) -> None:
    """Both lines lose 100,000 messages at 1 M a second: how soon the books are fresh again"""
    stream = Stream(scaled(OPTIONS, 200), scaled(_RATE) * _SECONDS, FULL)
    for what, settings in (
        ("Recovery, with Soup and requests", _with_soup),
        ("  requests alone, 20,000 a second", lambda _: "limits = { request_rate = 20000 }"),
        ("  requests alone, 2,000 a second", lambda _: ""),
    ):
        results = {name: _trial(place, stream, ittod, settings) for name, ittod in contenders().items()}
        seconds, drops = results["ittod"]
        figures = f"fresh after {seconds:.2f} s; {drops} datagrams dropped"
        if SETTINGS.earlier:
            figures += "; earlier {:.2f} s and {}".format(*results["earlier"])
        report(what, figures, seconds <= 1 and not drops)
