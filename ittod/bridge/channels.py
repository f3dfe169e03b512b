"""Tells consumers of each channel's state, resets and outages."""

import secrets
from dataclasses import dataclass, field
from typing import Any

import msgspec
import structlog

from ittod.bridge.broker import Broker
from ittod.bridge.subjects import Subjects
from ittod.client import Channel, Removed, ResetEnd
from ittod.client.positions import Since

log = structlog.get_logger()


@dataclass
class ChannelView:
    """What consumers have been told about one channel."""

    state: Channel | None = None
    epoch: str = field(default_factory=lambda: secrets.token_hex(8))  # changes whenever the books are replaced
    seq: int = 0  # the newest published
    confirmed: tuple[str | None, int] | None = None  # the session and number that the broker is known to have
    outage_cause: str | None = None  # set until consumers have been told of the outage
    resetting: bool = False

    def mark_stale(self, reason: str) -> None:
        if self.state:
            self.state = msgspec.structs.replace(self.state, state="waiting", stale=True, reason=reason)


class Channels:
    broker: Broker

    def __init__(self, subjects: Subjects) -> None:
        self.views: dict[str, ChannelView] = {}
        self._subjects = subjects
        self._opening: set[str] | None = None  # the channels in a subscription's first snapshot, until that ends

    @property
    def loading(self) -> bool:
        return self._opening is not None or any(view.resetting for view in self.views.values())

    def subscribed(self) -> None:
        self._opening = set()
        for view in self.views.values():
            view.outage_cause = view.outage_cause or "broker"
            view.resetting = False
            view.mark_stale("the bridge has yet to hear from its daemon")

    def confirmed(self, positions: Since) -> None:
        """The broker has all that was published."""
        for name, view in self.views.items():
            if view.state and not view.outage_cause and name.lower() in positions:
                view.confirmed = positions[name.lower()][0] or None, view.seq

    async def changed(self, state: Channel) -> None:
        name = state.channel
        view = self.views.setdefault(name, ChannelView())
        if self._opening is not None and name not in self._opening:
            self._opening.add(name)
            await self.reset(name, view.outage_cause or "start")
        if view.outage_cause and view.confirmed and state.feed:
            await self._publish_outage(state, view.outage_cause, *view.confirmed)
        if not view.state or view.state.state != state.state:
            log.info("channel_state", channel=name, state=state.state, cause=state.reason)
        if view.outage_cause or not view.state or view.state.session != state.session:
            view.seq = state.seq
        view.state = state
        view.outage_cause = None
        await self._publish_state(view)

    async def reset(self, name: str, reason: str) -> None:
        view = self.views.setdefault(name, ChannelView())
        if reason == "reconnect" and view.state:
            view.outage_cause = view.outage_cause or "daemon"
        view.epoch = secrets.token_hex(8)
        view.resetting = True
        await self._publish(name, "reset", {"type": "reset", "channel": name, "reason": reason, "epoch": view.epoch})

    async def end_reset(self, name: str) -> None:
        view = self.views[name]
        if view.resetting:
            view.resetting = False
            await self._publish(name, "reset", ResetEnd(name))

    async def removed(self, record: Removed) -> None:
        log.info("channel_removed", channel=record.channel)
        self.views.pop(record.channel, None)
        if self._opening:
            self._opening.discard(record.channel)
        await self._publish(record.channel, "removed", record)

    async def end_snapshot(self) -> None:
        for name in self._opening or ():
            await self.end_reset(name)
        self._opening = None

    def mark_all_stale(self, reason: str) -> None:
        for view in self.views.values():
            view.mark_stale(reason)

    async def publish_states(self) -> None:
        for view in self.views.values():
            await self._publish_state(view)

    async def _publish_outage(self, state: Channel, cause: str, session: str | None, seq: int) -> None:
        if (state.session, state.seq) == (session, seq):
            return
        last = state.seq if state.session == session and state.seq >= seq else None
        facts = {"channel": state.channel, "cause": cause, "session": session, "first": seq + 1, "last": last}
        log.warning("outage", **facts)
        await self._publish(state.channel, "outage", {"type": "outage"} | facts)

    async def _publish_state(self, view: ChannelView) -> None:
        if view.state:
            record = msgspec.to_builtins(view.state) | {"epoch": view.epoch}
            await self._publish(view.state.channel, "channel", record)

    async def _publish(self, name: str, topic: str, record: Any) -> None:
        await self.broker.publish(self._subjects.of_channel(name, topic), msgspec.json.encode(record))
