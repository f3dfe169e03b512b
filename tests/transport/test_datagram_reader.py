"""Reading a real socket, including the thread that reads ahead in a burst."""

import socket
import threading

import pytest

from ittod.transport.endpoints import DatagramReader
from ittod.transport.udp import open_line
from tests.harness import until


@pytest.fixture
def line():
    """A socket, and a function that sends it those numbers."""
    sock = open_line("127.0.0.1", 0, None, None, 1 << 20)
    with sock, socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.connect(sock.getsockname())
        yield sock, lambda numbers: [sender.send(b"%d" % number) for number in numbers]


@pytest.mark.parametrize("count", [127, 128, 129, 200, 256])
async def test_a_burst_comes_whole_and_in_order_though_nothing_follows_it(line, count):
    sock, send = line
    heard, stamps = [], []
    reader = DatagramReader(sock, lambda datagrams, times, _: (heard.extend(map(int, datagrams)), stamps.append(times)))
    for burst in range(10):
        send(range(burst * count, (burst + 1) * count))
        await until(lambda total=(burst + 1) * count: len(heard) >= total)
    reader.close()
    assert heard == list(range(10 * count))
    assert len(b"".join(stamps)) == 8 * len(heard)


async def test_datagrams_that_come_while_a_batch_is_applied_keep_their_order(line):
    sock, send = line
    heard = []

    def deliver(datagrams, *_):
        first = len(heard) + 250
        heard.extend(map(int, datagrams))
        send(range(first, min(first + len(datagrams), 20_000)))

    send(range(250))
    reader = DatagramReader(sock, deliver)
    await until(lambda: len(heard) >= 20_000)
    reader.close()
    assert heard == list(range(20_000))


async def test_closing_in_a_burst_ends_the_thread_and_delivers_no_more(line):
    sock, send = line
    before = set(threading.enumerate())
    batches, started = [], set()

    def deliver(datagrams, *_):
        batches.append(len(datagrams))
        started.update(set(threading.enumerate()) - before)
        reader.close()

    send(range(200))
    reader = DatagramReader(sock, deliver)
    await until(lambda: started and not any(thread.is_alive() for thread in started))
    assert batches == [128]
