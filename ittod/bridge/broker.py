"""One connection to NATS. It is never mended: the bridge makes a new one, and so knows what to send again."""

import asyncio
import contextlib
from typing import Any
from urllib.parse import unquote

import msgspec
import nats.errors
import nats.js.errors
import structlog
from nats.aio.client import Client
from nats.aio.msg import Msg

from ittod.bridge.settings import Server
from ittod.bridge.subjects import Subjects, token

PATIENCE = 10  # seconds for the broker to take and confirm one read's worth of records
FAILURES = (OSError, TimeoutError, nats.errors.Error)

_STORE_SECONDS = PATIENCE - 2  # shorter, so that the log can name the likely cause
_HEADER_ROOM = 256
_KEEP_SECONDS = 7 * 86400
_DUPLICATE_SECONDS = 120

log = structlog.get_logger()


class BrokerError(nats.errors.Error):
    pass


class Broker:
    def __init__(self, subjects: Subjects, stream: str | None) -> None:
        self.client = Client()
        self.problem: Exception | None = None  # the last that nats-py reported
        self.closed = asyncio.Event()
        self._subjects = subjects
        self._stream = stream
        self._inbox = ""
        self._unconfirmed = 0
        self._refusal: str | None = None
        self._confirmed = asyncio.Event()

    async def open(self, server: Server, options: dict[str, Any]) -> None:
        async def on_close() -> None:
            self.closed.set()

        await self.client.connect(
            server.url,
            name="ittod bridge",
            allow_reconnect=False,
            max_reconnect_attempts=1,
            reconnect_time_wait=0,
            error_cb=self._on_error,
            closed_cb=on_close,
            **options | server.login,
        )
        if self._stream:
            await self._provide_stream(self._stream)
            self._inbox = self.client.new_inbox()
            await self.client.subscribe(self._inbox, cb=self._on_answer)

    async def close(self) -> None:
        with contextlib.suppress(*FAILURES, RuntimeError):
            async with asyncio.timeout(1):
                await self.client.close()

    async def _on_error(self, error: Exception) -> None:
        self.problem = error
        if self.client.is_connected and not isinstance(error, nats.errors.UnexpectedEOF | OSError):
            log.warning("broker_error", reason=str(error))

    async def _provide_stream(self, name: str) -> None:
        """A stream that exists is left as its owner made it."""
        jetstream = self.client.jetstream()
        try:
            await jetstream.stream_info(name)
        except nats.js.errors.NotFoundError:
            subjects = self._subjects.stored
            await jetstream.add_stream(
                name=name, subjects=subjects, max_age=_KEEP_SECONDS, duplicate_window=_DUPLICATE_SECONDS
            )
            log.info("stream_created", stream=name, subjects=subjects)
        except nats.js.errors.ServiceUnavailableError:
            raise BrokerError("JetStream is not available on this server or account") from None

    async def last_stored(self, channel: str) -> tuple[str, int] | None:
        """The session and number of the channel's newest trade in the stream."""
        assert self._stream
        try:
            subject = self._subjects.of_channel(channel, "trades.>")
            message = await self.client.jetstream().get_last_msg(self._stream, subject)
        except nats.js.errors.NotFoundError:
            return None
        place, _, seq = (message.headers or {}).get("Nats-Msg-Id", "").rpartition("/")
        return (unquote(place.partition("/")[2]), int(seq)) if seq.isdecimal() and not place.endswith("/%") else None

    @property
    def room(self) -> int:
        return self.client.max_payload - _HEADER_ROOM

    async def publish(self, subject: str, data: bytes) -> None:
        try:
            await self.client.publish(subject, data)
        except nats.errors.MaxPayloadError:
            log.error("record_too_large", subject=subject, bytes=len(data), fix="lower --depth, or raise max_payload")

    async def store(self, subject: str, data: bytes, channel: str, session: str | None, tail: object) -> None:
        """Publishes under an id that is the same whenever the record is sent again."""
        headers = {"Nats-Msg-Id": f"{token(channel)}/{token(session)}/{tail}"}
        self._unconfirmed += bool(self._stream)
        await self.client.publish(subject, data, self._inbox, headers)

    async def _on_answer(self, message: Msg) -> None:
        try:
            answer = msgspec.json.decode(message.data or b"null", type=_Answer | None)
        except ValueError:
            return
        if answer is None or answer.error:
            self._refusal = answer.error.get("description") if answer else "no stream takes them"
        elif answer.stream:  # Anything else is a subscriber who took the trade for a request.
            self._unconfirmed -= 1
        if self._refusal or self._unconfirmed <= 0:
            self._confirmed.set()

    async def confirm(self) -> None:
        """Returns once the broker has all that was published, and JetStream has stored its share."""
        await self.client.flush(PATIENCE)
        while self._unconfirmed > 0 and not self._refusal:
            self._confirmed.clear()
            try:
                await asyncio.wait_for(self._confirmed.wait(), _STORE_SECONDS)
            except TimeoutError:
                self._refusal = f"no answer; {self._stream} must take {' and '.join(self._subjects.stored)}"
        if self._refusal:
            raise BrokerError(f"JetStream refused trades: {self._refusal}")
        if not self.client.is_connected:
            raise BrokerError("the connection is closed")


class _Answer(msgspec.Struct):
    stream: str = ""
    error: dict[str, Any] = {}
