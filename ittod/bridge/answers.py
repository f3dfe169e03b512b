"""Present books for late joiners, by request and reply. The daemon is asked each time, so the bridge holds none."""

import asyncio
import contextlib
from typing import Annotated

import msgspec
from nats.aio.msg import Msg

from ittod.bridge.broker import FAILURES, Broker
from ittod.bridge.settings import Settings
from ittod.client import RefusedError, UnreachableError
from ittod.client.feed import MergedFeed
from ittod.client.queries import answer_async, books_request
from ittod.client.subscription import TIMEOUT
from ittod.records.typed import Error

_MOST_AT_ONCE = 8  # Past this a request is answered with `busy`.
_WAITING_REQUESTS = 256  # Past this nats-py drops them.
_REQUEST_BYTES = 128 << 10


class _Request(msgspec.Struct, forbid_unknown_fields=True):
    symbols: list[str] = []
    underlyings: list[str] = []
    channels: list[str] = []
    venues: list[str] = []
    expiries: tuple[str | None, str | None] | None = None
    strikes: tuple[str | float | None, str | float | None] | None = None
    depth: Annotated[int, msgspec.Meta(ge=0)] | None = None


class Answers:
    def __init__(self, broker: Broker, settings: Settings) -> None:
        self._broker = broker
        self._settings = settings
        self._tasks: set[asyncio.Task[None]] = set()

    async def listen(self, subject: str) -> None:
        await self._broker.client.subscribe(subject, cb=self._on_request, pending_msgs_limit=_WAITING_REQUESTS)

    def stop(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def _on_request(self, message: Msg) -> None:
        # A reply among the feed's own subjects would pass for its data.
        if not message.reply or message.reply.startswith(f"{self._settings.prefix}."):
            return
        if len(self._tasks) >= _MOST_AT_ONCE:
            await self._refuse(message.reply, "busy", f"the bridge answers {_MOST_AT_ONCE} requests at once; try again")
            return
        task = asyncio.create_task(self._answer(message))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _answer(self, message: Msg) -> None:
        with contextlib.suppress(*FAILURES):  # The relay notices a broker that has failed.
            try:
                await self._send_books(message.reply, self._feed(message.data))
            except RefusedError as error:
                await self._refuse(message.reply, error.code, str(error))
            except UnreachableError as error:
                await self._refuse(message.reply, "unreachable", str(error))

    def _feed(self, data: bytes) -> MergedFeed:
        settings = self._settings
        if len(data) > _REQUEST_BYTES:
            raise RefusedError("too_large", f"a request may be {_REQUEST_BYTES} bytes at most")
        try:
            asked = msgspec.json.decode(data.strip() or b"{}", type=_Request)
        except ValueError as error:
            raise RefusedError("bad_request", str(error)[:200]) from None
        if settings.channels and not set(map(str.lower, asked.channels)) <= set(map(str.lower, settings.channels)):
            raise RefusedError("unknown_channel", f"this bridge carries only {', '.join(settings.channels)}")
        depth = settings.depth if asked.depth is None else asked.depth
        channels = asked.channels or settings.channels or None
        request = books_request(asked.symbols or None, asked.underlyings or None, channels, depth, asked.venues or None)
        request.set_bounds(expiries=asked.expiries, strikes=asked.strikes)
        return MergedFeed(settings.sockets, request, TIMEOUT)

    async def _send_books(self, reply: str, feed: MergedFeed) -> None:
        """As few messages as the broker's largest payload allows."""
        max_record_bytes = self._broker.max_record_bytes
        page = bytearray()
        async with contextlib.aclosing(answer_async(feed)) as answer:
            async for lines in answer:
                for line in lines:
                    if len(line) >= max_record_bytes:
                        raise RefusedError("too_large", "a book is larger than the broker allows; ask for less depth")
                    if len(page) + len(line) >= max_record_bytes:
                        await self._broker.publish(reply, bytes(page))
                        await self._broker.confirm()
                        page.clear()
                    if not line.startswith(b'{"type":"heartbeat"'):
                        page += line + b"\n"
        await self._broker.publish(reply, bytes(page))

    async def _refuse(self, reply: str, code: str, message: str) -> None:
        await self._broker.publish(reply, msgspec.json.encode(Error(code, message[:500])) + b"\n")
