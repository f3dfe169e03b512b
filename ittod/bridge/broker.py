"""One connection to NATS. It never reconnects: the bridge makes a new one, and so knows what to send again."""

import asyncio
import contextlib
from typing import Any

import nats.errors
import structlog
from nats.aio.client import Client

from ittod.bridge.settings import NatsServer

CONFIRM_SECONDS = 10  # for the broker to take and confirm one window of reads
FAILURES = (OSError, TimeoutError, nats.errors.Error)

_HEADER_BYTES = 256

log = structlog.get_logger()


class BrokerError(nats.errors.Error):
    pass


class _Client(Client):
    """nats-py takes several microseconds over each record, and has no public way to publish many at once."""

    def add_commands(self, commands: bytes) -> None:
        if commands:
            self._pending.append(commands)

    def write_now(self) -> None:
        if not self.is_connected or self._transport is None:
            raise nats.errors.ConnectionClosedError
        self._transport.writelines(self._pending)
        self._pending = []
        self._pending_data_size = 0


class _TlsOnlyClient(_Client):
    """Before 2.17, nats-py uses TLS only if the broker's greeting demands it, and otherwise logs in in clear."""

    def _connect_command(self) -> bytes:
        writer = getattr(self._transport, "_io_writer", None)
        if writer is None or writer.get_extra_info("ssl_object") is None:
            raise BrokerError("TLS is compulsory, and this broker does not ask for it; nothing was sent to it")
        return super()._connect_command()


class Broker:
    def __init__(self, server: NatsServer, options: dict[str, Any]) -> None:
        self.server = server
        self.client = _TlsOnlyClient() if server.url.startswith("tls:") or "tls" in options else _Client()
        self.problem: Exception | None = None  # the last that nats-py reported
        self.closed = asyncio.Event()
        self._options = options

    async def open(self) -> None:
        async def on_close() -> None:
            self.closed.set()

        await self.client.connect(
            self.server.url,
            name="ittod bridge",
            allow_reconnect=False,
            max_reconnect_attempts=1,
            reconnect_time_wait=0,
            error_cb=self._on_error,
            closed_cb=on_close,
            **self._options | self.server.login,
        )

    async def close(self) -> None:
        with contextlib.suppress(*FAILURES, RuntimeError):
            async with asyncio.timeout(1):
                await self.client.close()

    async def _on_error(self, error: Exception) -> None:
        self.problem = error
        if self.client.is_connected and not isinstance(error, nats.errors.UnexpectedEOF | OSError):
            log.warning("broker_error", reason=str(error))

    @property
    def max_record_bytes(self) -> int:
        return self.client.max_payload - _HEADER_BYTES

    async def publish(self, subject: str, data: bytes, reply: str = "", headers: dict[str, str] | None = None) -> None:
        try:
            await self.client.publish(subject, data, reply, headers)
        except nats.errors.MaxPayloadError:
            log.error("record_too_large", subject=subject, bytes=len(data), fix="lower --depth, or raise max_payload")

    async def confirm(self) -> None:
        """Returns once the broker has all that was published."""
        self.client.write_now()  # Otherwise nats-py's ping would overtake the records that it still holds.
        await self.client.flush(CONFIRM_SECONDS)
        if not self.client.is_connected:
            raise BrokerError("the connection is closed")
