"""The JetStream stream: making it, and finding where its trades end."""

import base64
import re
from typing import Any, NamedTuple
from urllib.parse import unquote

import msgspec
import nats.errors
import structlog

from ittod.bridge.broker import Broker
from ittod.bridge.subjects import Subjects
from ittod.records.typed import KnownTrade

_ANSWER_SECONDS = 2.0
_KEEP_NANOSECONDS = 7 * 86400 * 10**9
_DUPLICATE_NANOSECONDS = 120 * 10**9
_NOT_FOUND = 404
_SESSION_IN_ID = re.compile(rb"^Nats-Msg-Id: *[^/\s]+/([^/\s]+)/\d", re.MULTILINE)

log = structlog.get_logger()


class StorageError(Exception):
    """JetStream is in trouble. The connection to the broker may be sound."""


class LastStored(NamedTuple):
    session: str
    trade: KnownTrade


class StoredStream:
    """It uses JetStream's API in plain JSON, since nats-py drops the settings that its version does not know."""

    def __init__(self, broker: Broker, name: str, subjects: Subjects) -> None:
        self._broker = broker
        self._name = name
        self._subjects = subjects

    async def create_if_missing(self) -> dict[str, Any]:
        """Makes the stream if it is not there, and returns its configuration."""
        found = await self._ask("INFO", {})
        if found is None:
            subjects = self._subjects.stored
            keeping = {"max_age": _KEEP_NANOSECONDS, "duplicate_window": _DUPLICATE_NANOSECONDS, "storage": "file"}
            found = await self._ask("CREATE", {"name": self._name, "subjects": subjects, **keeping}) or {}
            log.info("stream_created", stream=self._name, subjects=subjects)
        config: dict[str, Any] = found.get("config", {})
        return config

    async def add_late_subjects(self) -> None:
        config = await self.create_if_missing()
        subjects = config.get("subjects", [])
        late = self._subjects.all_late
        if late in subjects or ">" in subjects:
            return
        if not any(subject.startswith((f"{self._subjects.prefix}.", "*.")) for subject in subjects):
            # It is a stream for something else, named by mistake, and must be left alone.
            raise StorageError(f"{self._name} must take {' and '.join(self._subjects.stored)}")
        await self._ask("UPDATE", config | {"subjects": [*subjects, late]})
        log.info("stream_subject_added", stream=self._name, subject=late)

    async def last_stored(self, channel: str) -> LastStored | None:
        live = self._subjects.of_channel(channel, "trades.>")
        answers = [await self._ask("MSG.GET", {"last_by_subj": each}) for each in (live, self._subjects.late(live))]
        messages = [answer["message"] for answer in answers if answer]
        if not messages:
            return None
        message = max(messages, key=lambda each: each["seq"])
        session = _SESSION_IN_ID.search(base64.b64decode(message.get("hdrs", "")))
        if session is None or session[1] == b"%":
            return None
        try:
            trade = msgspec.json.decode(base64.b64decode(message.get("data", "")), type=KnownTrade)
        except ValueError:  # Something other than a bridge has written to the stream.
            return None
        return LastStored(unquote(session[1]), trade)

    async def _ask(self, verb: str, request: dict[str, Any]) -> dict[str, Any] | None:
        """None if there is no such stream or message."""
        subject = f"$JS.API.STREAM.{verb}.{self._name}"
        try:
            reply = await self._broker.client.request(subject, msgspec.json.encode(request), _ANSWER_SECONDS)
            answer = msgspec.json.decode(reply.data, type=dict[str, Any])
        except nats.errors.NoRespondersError:
            raise StorageError("JetStream is not available on this server or account") from None
        except (TimeoutError, ValueError):
            raise StorageError(f"JetStream does not answer {subject}") from None
        if "error" not in answer:
            return answer
        if answer["error"].get("code") == _NOT_FOUND:
            return None
        raise StorageError(answer["error"].get("description", "JetStream gave an error"))
