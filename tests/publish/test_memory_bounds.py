"""Clients that ask for ten times what the limits allow, of a real daemon that has little memory to spare."""

import contextlib
import resource
from pathlib import Path

from tests.harness import Daemon, until
from tests.plain_book import directory
from tests.publish.rig import Venue, bid
from tests.service.rig import exchange

MB = 1 << 20


@contextlib.asynccontextmanager
async def capped(place, limits, spare):
    """The daemon may map only `spare` more bytes. Afterwards a client that it had all along must have exact books."""
    env = {"MALLOC_ARENA_MAX": "1"}  # Otherwise a new thread maps 64 MB that it does not use.
    async with (
        exchange(place, start=60) as sim,
        Daemon(place, f"[publish.limits]\n{limits}\n{sim.channel_config('x')}", env=env) as daemon,
    ):
        await daemon.agrees_with(sim)
        modest = await daemon.subscribe(depth=0)
        mapped = int(Path(f"/proc/{daemon.process.pid}/statm").read_text().split()[0]) * resource.getpagesize()
        resource.prlimit(daemon.process.pid, resource.RLIMIT_AS, (mapped + spare, mapped + spare))
        yield sim, daemon
        sim.publish(50)
        await daemon.agrees_with(sim)
        await modest.catch_up()
        assert not modest.of("error") and max(book["seq"] for book in modest.of("book")) > sim.seq - 50


async def answer(reader, **request):
    """The code of the refusal, or None."""
    reader.send(**request)
    while (record := await reader.next())["type"] not in ("error", "snapshot_end"):
        pass
    return record.get("code")


async def test_only_the_requests_that_pass_subscription_bytes_are_refused(place):
    symbols = [f"AAPL  270115C{strike:08}" for strike in range(10_000)]
    async with capped(place, f"subscription_bytes = {10 * MB}", spare=40 * MB) as (_, daemon):
        readers = [await daemon.connect() for _ in range(4)]
        codes = [await answer(reader, op="subscribe", symbols=symbols) for _ in range(12) for reader in readers]
        assert codes == [None] * 3 + ["no_room"] * 45
        for key, names in ("underlyings", symbols), ("channels", ["x"] * 50_000), ("venues", ["x"] * 50_000):
            assert await answer(readers[3], op="books", **{key: names}) == "no_room"
        assert await answer(readers[3], op="subscribe", streams=["book"] * 32_000, symbols=symbols[:2]) == "no_room"
        assert await answer(readers[3], op="subscribe", symbols=symbols[:5]) is None
        readers[0].send(op="unsubscribe", id=1)
        assert await answer(readers[0], op="subscribe", symbols=symbols) is None
        # A request of many mistakes must not cost much to refuse.
        assert await answer(readers[3], op="books", symbols=[1] * 85_000) == "bad_request"


async def test_one_burst_for_many_unread_subscriptions_stays_within_total_queue_bytes(place):
    async with capped(place, f"total_queue_bytes = {8 * MB}", spare=60 * MB) as (sim, daemon):
        for _ in range(8):
            reader = await daemon.connect()
            for _ in range(60):
                assert await answer(reader, op="subscribe", streams=["book", "orders"], depth=0, conflate=False) is None
            reader.writer.transport.pause_reading()
        sim.publish(1000)  # At over 300 bytes a message for each subscription, it would be 150 MB.
        await daemon.agrees_with(sim)
        await until(lambda: daemon.logged("client_disconnected"))


async def test_unfinished_requests_on_too_many_connections(place):
    async with capped(place, "connections = 12", spare=20 * MB) as (_, daemon):
        readers = [await daemon.connect() for _ in range(120)]
        for reader in readers:
            reader.writer.write(b" " * 250_000)
        await until(lambda: daemon.logged("client_disconnected"))
        for reader in readers:
            reader.close()

        async def has_room():
            with contextlib.suppress(AssertionError, OSError):
                return (await daemon.status())["daemon"]["connections"] == 2

        await until(has_room)


def test_a_request_that_could_never_fit_is_too_large():
    venue = Venue(directory(1), subscription_bytes=100_000)
    assert venue.subscribe(symbols=["A"] * 1000).of("error")[0]["code"] == "too_large"


def test_when_a_directory_makes_subscriptions_outgrow_the_limit_the_largest_client_goes():
    venue = Venue(directory(1), subscription_bytes=150_000)
    small, large = venue.subscribe(symbols=["A"]), venue.subscribe(symbols=["A"])
    large.ask(op="subscribe", symbols=["B"])
    venue.apply(*(directory(number) for number in range(2, 20_000)))
    venue.hub.tick()
    assert large.closed and large.of("error")[0]["code"] == "no_room" and not small.closed


def test_the_changes_that_wait_for_stalled_readers_count_towards_total_queue_bytes():
    options = range(1, 5001)
    venue = Venue(*map(directory, options), total_queue_bytes=100_000)
    peers = [venue.subscribe(format="binary") for _ in range(30)]
    for peer in peers:
        peer.stall()
    venue.apply(*(bid(option, 100, option=option) for option in options))
    venue.hub.tick()
    assert sum(not peer.closed for peer in peers) == 3
