"""The least that a program could do in the daemon's place, and a subscriber: python -m benchmarks.peers ROLE ..."""

import asyncio
import socket
import sys
from typing import Any

import uvloop

from ittod.transport.udp import kernel_drops, open_line


class Counter(asyncio.DatagramProtocol):
    count = 0

    def datagram_received(self, data: bytes, address: Any) -> None:
        self.count += 1


class Relay(asyncio.DatagramProtocol):
    def __init__(self, writer: asyncio.StreamWriter) -> None:
        self._write = writer.transport.write

    def datagram_received(self, data: bytes, address: Any) -> None:
        self._write(data)


async def _listen(protocols: list[Any], ports: tuple[str, ...]) -> list[socket.socket]:
    socks = [open_line("127.0.0.1", int(port), None, None, 64 << 20) for port in ports]
    for sock, protocol in zip(socks, protocols, strict=True):
        await asyncio.get_running_loop().create_datagram_endpoint(lambda protocol=protocol: protocol, sock=sock)
    return socks


async def count(*ports: str) -> None:
    """Answers each line on its standard input with the datagrams counted and dropped."""
    counters = [Counter() for _ in ports]
    socks = await _listen(counters, ports)
    while await asyncio.to_thread(sys.stdin.readline):
        print(sum(counter.count for counter in counters), sum(map(kernel_drops, socks)), flush=True)


async def relay(path: str, *ports: str) -> None:
    """Passes on line A, and only counts line B."""
    reader, writer = await asyncio.open_unix_connection(path)
    await _listen([Relay(writer), Counter()], ports)
    writer.write(b"\n")
    await reader.read()


def subscribed(path: str, request: str) -> socket.socket:
    """A connection whose snapshot has been read."""
    sock, tail = socket.socket(socket.AF_UNIX), b""
    sock.connect(path)
    sock.sendall(request.encode() + b"\n")
    while b'"snapshot_end"' not in tail:
        tail = tail[-20:] + sock.recv(1 << 20)
    return sock


async def subscribe(path: str, request: str) -> None:
    """Reads all that it is sent, and says when the snapshot has ended."""
    buffer = bytearray(1 << 20)
    with subscribed(path, request) as sock:
        print(flush=True)
        while sock.recv_into(buffer):
            pass


if __name__ == "__main__":
    uvloop.run({"count": count, "relay": relay, "subscribe": subscribe}[sys.argv[1]](*sys.argv[2:]))
