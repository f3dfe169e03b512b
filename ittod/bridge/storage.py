"""Gets every trade into JetStream, without ever holding up or repeating the live subjects.

The stream listens to the live subjects, so as a rule a trade is published once and acknowledged later. After a refusal
the storage is *behind*. Live trades then carry a header that makes the stream pass over them, which keeps it in order,
and the backlog is sent on the late subjects, which no live consumer hears.
"""

import asyncio
import contextlib
from time import monotonic
from typing import Any

import msgspec
import structlog
from nats.aio.msg import Msg

from ittod.bridge.backlog import BridgeBacklog, TradeRecord
from ittod.bridge.broker import Broker
from ittod.bridge.stream import LastStored, StorageError, StoredStream
from ittod.bridge.subjects import Subjects
from ittod.client import Missed

_ACK_SECONDS = 4.0  # With no acknowledgement for this long, the storage is behind.
_RETRY_SECONDS = 1.0
_WINDOW = 4096  # records sent from the backlog before their acknowledgements are awaited
_NOT_FOR_THE_STREAM = {"Nats-Expected-Stream": "none.live"}  # No stream's name can hold a dot.

log = structlog.get_logger()


class _Ack(msgspec.Struct):
    stream: str = ""
    error: dict[str, Any] = {}


def missed_record(subjects: Subjects, missed: Missed, line: bytes) -> TradeRecord:
    subject = subjects.of_channel(missed.channel, "missed")
    id_ending = f"missed/{missed.first}-{missed.last or ''}"
    return TradeRecord(subject, line, missed.channel, missed.session, missed.first, missed.last, id_ending)


class Storage:
    """It outlives each connection to the broker. `attach` it to the new one, and then keep `run` going."""

    def __init__(self, name: str, subjects: Subjects) -> None:
        self.problem: str | None = None  # why it is behind
        self.backlog = BridgeBacklog()
        self.stored = 0
        self._name = name
        self._subjects = subjects
        self._not_looked_up: set[str] = set()  # channels whose backlog may begin with trades that the stream holds
        self._awaited: set[int] = set()  # numbers in the backlog that were sent, and have had no answer
        self._refusal: str | None = None
        self._progress_at = 0.0
        self._answered = asyncio.Event()

    async def attach(self, broker: Broker) -> None:
        self._broker = broker
        self._stream = StoredStream(broker, self._name, self._subjects)
        self._inbox = broker.client.new_inbox()
        self._awaited.clear()
        await broker.client.subscribe(f"{self._inbox}.*", cb=self._on_answer)
        if not self.problem:
            try:
                await self._stream.create_if_missing()
            except StorageError as error:
                self._fall_behind(str(error))

    async def last_stored(self, channel: str) -> LastStored | None:
        """None if the stream has no trade of that channel, or if the storage is or falls behind."""
        if not self.problem:
            try:
                return await self._stream.last_stored(channel)
            except StorageError as error:
                self._fall_behind(str(error))
        return None

    async def publish(self, record: TradeRecord) -> None:
        """Publishes on the live subject, and sees to it that the record is stored."""
        number = self.backlog.add(record)
        if self.problem:
            await self._broker.publish(
                record.subject, record.data, "", {"Nats-Msg-Id": record.id} | _NOT_FOR_THE_STREAM
            )
        else:
            await self._send(number, record, record.subject)

    def store_only(self, record: TradeRecord) -> None:
        """For a record that must not go on the live subject."""
        self.backlog.add(record)
        self._not_looked_up.add(record.channel)
        self.problem = self.problem or "earlier trades have yet to be stored"

    async def wait_for_acknowledgements(self) -> None:
        """Waits while JetStream has much to acknowledge, since a daemon sends past trades faster than it stores."""
        while len(self._awaited) > _WINDOW and not self.problem:
            await self._next_answer()

    async def run(self) -> None:
        """Goes on until it is cancelled, or the broker fails."""
        while True:
            await asyncio.sleep(_RETRY_SECONDS)
            try:
                if self.problem:
                    await self._catch_up()
                else:
                    self._check_progress()
            except StorageError as error:
                self._fall_behind(str(error))

    async def _catch_up(self) -> None:
        await self._stream.add_late_subjects()
        self._awaited.clear()
        self._refusal = None
        await self._remove_what_is_stored()
        await self._store_oldest(1)  # One record shows whether the trouble is over.
        while len(self.backlog) > _WINDOW or self.backlog.dropped_ranges or self._not_looked_up:
            await self._remove_what_is_stored()
            self._announce_dropped_ranges()
            await self._store_oldest(_WINDOW)
        # Trades keep coming, so the rest goes without waiting for answers, and the live ones follow it directly.
        while unsent := self._unsent():
            for number, record in unsent:
                await self._send(number, record, self._subjects.late(record.subject))
            self._check_progress()
        self.problem = None
        log.info("storage_resumed", stream=self._name)

    def _unsent(self) -> list[tuple[int, TradeRecord]]:
        everything = self.backlog.oldest(len(self.backlog))
        return [(number, record) for number, record in everything if number not in self._awaited]

    async def _remove_what_is_stored(self) -> None:
        for channel in list(self._not_looked_up):
            if last := await self._stream.last_stored(channel):
                self.backlog.remove_up_to(channel, last.session, last.trade.seq)
            self._not_looked_up.remove(channel)

    def _announce_dropped_ranges(self) -> None:
        for missed in self.backlog.take_dropped_ranges():
            log.error("trades_not_stored", channel=missed.channel, first=missed.first, last=missed.last)
            self.backlog.add_first(missed_record(self._subjects, missed, msgspec.json.encode(missed)))

    async def _store_oldest(self, count: int) -> None:
        for number, record in self.backlog.oldest(count):
            await self._send(number, record, self._subjects.late(record.subject))
        while self._awaited:
            await self._next_answer()
            self._check_progress()

    async def _send(self, number: int, record: TradeRecord, subject: str) -> None:
        if not self._awaited:
            self._progress_at = monotonic()
        self._awaited.add(number)
        await self._broker.publish(subject, record.data, f"{self._inbox}.{number}", {"Nats-Msg-Id": record.id})

    async def _next_answer(self) -> None:
        self._answered.clear()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._answered.wait(), _RETRY_SECONDS)

    async def _on_answer(self, message: Msg) -> None:
        try:
            number = int(message.subject.rpartition(".")[2])
            ack = msgspec.json.decode(message.data or b"null", type=_Ack | None)
        except ValueError:
            return
        if ack is None or ack.error:
            refusal = ack.error.get("description", "it is refused") if ack else self._no_answer
            self._refusal = refusal
            self._fall_behind(refusal)
        elif ack.stream:  # Anything else is a subscriber who took the trade for a request.
            if self.backlog.remove(number):
                self.stored += 1
            self._awaited.discard(number)
            self._progress_at = monotonic()
        self._answered.set()

    def _check_progress(self) -> None:
        if self._refusal:
            raise StorageError(self._refusal)
        if self._awaited and monotonic() - self._progress_at > _ACK_SECONDS:
            raise StorageError(self._no_answer)

    @property
    def _no_answer(self) -> str:
        return f"no answer; {self._name} must take {' and '.join(self._subjects.stored)}"

    def _fall_behind(self, problem: str) -> None:
        if problem != self.problem:
            log.error("storage_failed", stream=self._name, reason=problem)
        self.problem = problem
