"""Tells consumers of each channel's state, resets and outages."""

import secrets
from dataclasses import dataclass, field
from typing import Any

import msgspec
import structlog

from ittod.bridge.broker import Broker
from ittod.bridge.subjects import Subjects
from ittod.client import Channel, ResetEnd
from ittod.client.positions import Since

log = structlog.get_logger()


@dataclass
class Carried:
    """What consumers have been told about one channel."""

    state: Channel | None = None
    epoch: str = field(default_factory=lambda: secrets.token_hex(8))
    seq: int = 0  # the newest published
    confirmed: tuple[str | None, int] | None = None  # the session and number that the broker is known to have
    broken_by: str | None = None  # the cause of an outage that consumers have yet to be told of
    resetting: bool = False

    def doubt(self, reason: str) -> None:
        if self.state:
            self.state = msgspec.structs.replace(self.state, state="waiting", stale=True, reason=reason)


class Channels:
    broker: Broker

    def __init__(self, subjects: Subjects) -> None:
        self.carried: dict[str, Carried] = {}
        self._subjects = subjects
        self._opening: set[str] | None = None  # the channels in a subscription's first snapshot, until that ends

    @property
    def loading(self) -> bool:
        return self._opening is not None or any(carried.resetting for carried in self.carried.values())

    def subscribed(self, cause: str) -> None:
        self._opening = set()
        for carried in self.carried.values():
            carried.broken_by = carried.broken_by or cause
            carried.resetting = False
            carried.doubt("the bridge has yet to hear from its daemon")

    def confirmed(self, positions: Since) -> None:
        """The broker has all that was published."""
        for name, carried in self.carried.items():
            if carried.state and not carried.broken_by and name.lower() in positions:
                carried.confirmed = positions[name.lower()][0] or None, carried.seq

    async def changed(self, state: Channel) -> None:
        name = state.channel
        carried = self.carried.setdefault(name, Carried())
        if self._opening is not None and name not in self._opening:
            self._opening.add(name)
            await self.reset(name, carried.broken_by or "start")
        if carried.broken_by and carried.confirmed and state.feed:
            await self._tell_outage(state, carried.broken_by, *carried.confirmed)
        if not carried.state or carried.state.state != state.state:
            log.info("channel_state", channel=name, state=state.state, cause=state.reason)
        if carried.broken_by or not carried.state or carried.state.session != state.session:
            carried.seq = state.seq
        carried.state, carried.broken_by = state, None
        await self._tell_state(carried)

    async def reset(self, name: str, reason: str) -> None:
        carried = self.carried.setdefault(name, Carried())
        if reason == "reconnect" and carried.state:
            carried.broken_by = carried.broken_by or "daemon"
        carried.epoch, carried.resetting = secrets.token_hex(8), True
        await self._tell(name, "reset", {"type": "reset", "channel": name, "reason": reason, "epoch": carried.epoch})

    async def end_reset(self, name: str) -> None:
        carried = self.carried[name]
        if carried.resetting:
            carried.resetting = False
            await self._tell(name, "reset", ResetEnd(name))

    async def end_snapshot(self) -> None:
        for name in self._opening or ():
            await self.end_reset(name)
        self._opening = None

    def doubt_all(self, reason: str) -> None:
        for carried in self.carried.values():
            carried.doubt(reason)

    async def tell_states(self) -> None:
        for carried in self.carried.values():
            await self._tell_state(carried)

    async def _tell_outage(self, state: Channel, cause: str, session: str | None, seq: int) -> None:
        if (state.session, state.seq) == (session, seq):
            return
        last = state.seq if state.session == session and state.seq >= seq else None
        facts = {"channel": state.channel, "cause": cause, "session": session, "first": seq + 1, "last": last}
        log.warning("outage", **facts)
        await self._tell(state.channel, "outage", {"type": "outage"} | facts)

    async def _tell_state(self, carried: Carried) -> None:
        if carried.state:
            record = msgspec.to_builtins(carried.state) | {"epoch": carried.epoch}
            await self._tell(carried.state.channel, "channel", record)

    async def _tell(self, name: str, topic: str, record: Any) -> None:
        await self.broker.publish(self._subjects.of_channel(name, topic), msgspec.json.encode(record))
