"""Carries a subscription to the broker, one confirmed read at a time, and remembers how far it got."""

import asyncio
import contextlib
import secrets
from dataclasses import dataclass, field
from time import monotonic

import msgspec
import structlog

from ittod import client
from ittod.bridge.broker import PATIENCE, Broker
from ittod.bridge.settings import Settings
from ittod.bridge.subjects import Subjects
from ittod.client import Channel, Missed, Record, Reset, ResetEnd, SnapshotEnd, Subscription
from ittod.client.positions import UNNAMED, Positions

_BEAT = 1.0  # seconds between heartbeats
_STREAMS = {
    "book": "book", "stats": "stats", "instrument": "instruments", "imbalance": "imbalances", "trade": "trades",
    "break": "trades", "order": "orders", "event": "events",
}  # fmt: skip

log = structlog.get_logger()


class _Head(msgspec.Struct, gc=False):
    """As much of a record as decides its subject."""

    type: str
    channel: str = ""
    symbol: str | None = None
    underlying: str | None = None
    seq: int = 0


_head = msgspec.json.Decoder(_Head).decode
_encode = msgspec.json.encode


@dataclass
class _Carried:
    """What consumers have been told about one channel."""

    state: Channel | None = None
    epoch: str = field(default_factory=lambda: secrets.token_hex(8))
    seq: int = 0  # the newest published
    confirmed: tuple[str | None, int] | None = None  # the session and number that the broker is known to have
    broken_by: str | None = None

    def doubt(self, reason: str) -> None:
        if self.state:
            self.state = msgspec.structs.replace(self.state, state="waiting", stale=True, reason=reason)


class Relay:
    """It holds no queue. While the broker is away, the daemon's memory of trades is the buffer."""

    def __init__(self, settings: Settings, subjects: Subjects) -> None:
        self._settings = settings
        self._subjects = subjects
        self._since: dict[str, tuple[str, int]] = {}
        self._carried: dict[str, _Carried] = {}
        self._unreachable: dict[str, str] = {}

    async def run(self, broker: Broker) -> None:
        """Goes on until the broker fails."""
        self._broker = broker
        if self._settings.jetstream:
            sessions: dict[str, str | None] = dict.fromkeys(self._carried)
            with contextlib.suppress(client.UnreachableError):
                status = await client.status_async(self._settings.sockets)
                sessions |= {each["channel"]: each["session"] for each in status.channels}
            for name, session in sessions.items():
                await self._look_up(name, session)
        await self._follow("broker")
        while True:
            await self._follow("bridge")

    async def _look_up(self, name: str, session: str | None) -> None:
        """Makes a channel's trades go on from the stream's last, or else from the day's first."""
        stored = await self._broker.last_stored(name)
        self._since[name.lower()] = stored or self._since.get(name.lower()) or (session or UNNAMED, 0)

    async def _follow(self, cause: str) -> None:
        """Returns if a new channel needs the subscription to begin again, further back."""
        for carried in self._carried.values():
            carried.broken_by = carried.broken_by or cause
            carried.doubt("the bridge has yet to hear from its daemon")
        settings = self._settings
        self._positions = Positions(self._since)
        self._opening: set[str] | None = set()  # the channels in the first snapshot, until that ends
        self._resetting: set[str] = set()
        streams = [*settings.streams, "instruments"]  # The directory gives the underlyings.
        with client.subscribe(
            streams, channels=settings.channels or None, depth=settings.depth, since=self._since,
            socket=settings.sockets, wait=True,
        ) as feed:  # fmt: skip
            beat_at = monotonic() + _BEAT
            while True:
                lines = await feed.lines_async(max(0.0, beat_at - monotonic()))
                async with asyncio.timeout(PATIENCE):
                    newcomer = await self._pass_on(lines)
                    if monotonic() >= beat_at:
                        beat_at = monotonic() + _BEAT
                        await self._beat(feed)
                    await self._broker.confirm()
                self._since = self._positions.since()
                for name, carried in self._carried.items():
                    if carried.state and not carried.broken_by:
                        carried.confirmed = self._since[name.lower()][0] or None, carried.seq
                if newcomer:
                    await self._look_up(newcomer.channel, newcomer.session)
                    return

    async def _pass_on(self, lines: list[bytes]) -> Channel | None:
        """Stops at a channel that has yet to be looked up in JetStream, and returns its record."""
        heads = list(map(_head, lines))
        for head in heads:  # first, because a trade can come just ahead of its instrument
            if head.underlying and head.symbol:
                self._subjects.learn(head.symbol, head.underlying)
        broker, positions, wanted = self._broker, self._positions, self._settings.streams
        for head, line in zip(heads, lines, strict=True):
            if (stream := _STREAMS.get(head.type)) is None:
                record = client.decode(line)
                if (
                    isinstance(record, Channel)
                    and self._settings.jetstream
                    and record.channel.lower() not in self._since
                ):
                    return record
                await self._control(record, line)
            elif stream in wanted:
                subject, carried = (
                    self._subjects.of_data(head.channel, stream, head.symbol),
                    self._carried[head.channel],
                )
                carried.seq = max(carried.seq, head.seq)
                if stream in ("trades", "events"):
                    positions.advance(head.channel, head.seq)
                if stream == "trades":
                    await broker.store(
                        subject, line, head.channel, positions.since()[head.channel.lower()][0], head.seq
                    )
                else:
                    await broker.publish(subject, line)
        return None

    async def _control(self, record: Record | None, line: bytes) -> None:
        self._positions.note(record)
        match record:
            case Channel():
                await self._changed(record)
            case Reset(channel=name, reason=reason):
                carried = self._carried.setdefault(name, _Carried())
                if reason == "reconnect" and carried.state:
                    carried.broken_by = carried.broken_by or "daemon"
                await self._reset(name, reason)
            case ResetEnd(channel=name):
                await self._end_reset(name)
            case SnapshotEnd():
                for name in self._opening or ():
                    await self._end_reset(name)
                self._opening = None
            case Missed(channel=name, session=session, first=first, last=last):
                log.warning("trades_missed", channel=name, session=session, first=first, last=last)
                subject = self._subjects.of_channel(name, "missed")
                await self._broker.store(subject, line, name, session, f"missed/{first}-{last or ''}")

    async def _changed(self, state: Channel) -> None:
        name = state.channel
        carried = self._carried.setdefault(name, _Carried())
        if self._opening is not None and name not in self._opening:
            self._opening.add(name)
            await self._reset(name, carried.broken_by or "start")
        if carried.broken_by and carried.confirmed and state.feed:
            await self._tell_outage(state, carried.broken_by, *carried.confirmed)
        if not carried.state or carried.state.state != state.state:
            log.info("channel_state", channel=name, state=state.state, cause=state.reason)
        if carried.broken_by or not carried.state or carried.state.session != state.session:
            carried.seq = state.seq
        carried.state, carried.broken_by = state, None
        await self._tell_state(carried)

    async def _tell_outage(self, state: Channel, cause: str, session: str | None, seq: int) -> None:
        if (state.session, state.seq) == (session, seq):
            return
        last = state.seq if state.session == session and state.seq >= seq else None
        facts = {"channel": state.channel, "cause": cause, "session": session, "first": seq + 1, "last": last}
        log.warning("outage", **facts)
        await self._broker.publish(
            self._subjects.of_channel(state.channel, "outage"), _encode({"type": "outage"} | facts)
        )

    async def _reset(self, name: str, reason: str) -> None:
        carried = self._carried[name]
        carried.epoch = secrets.token_hex(8)
        self._resetting.add(name)
        record = {"type": "reset", "channel": name, "reason": reason, "epoch": carried.epoch}
        await self._broker.publish(self._subjects.of_channel(name, "reset"), _encode(record))

    async def _end_reset(self, name: str) -> None:
        if name in self._resetting:
            self._resetting.remove(name)
            await self._broker.publish(self._subjects.of_channel(name, "reset"), _encode(ResetEnd(name)))

    async def _tell_state(self, carried: _Carried) -> None:
        if carried.state:
            record = msgspec.to_builtins(carried.state) | {"epoch": carried.epoch}
            await self._broker.publish(self._subjects.of_channel(carried.state.channel, "channel"), _encode(record))

    async def _beat(self, feed: Subscription) -> None:
        earlier, self._unreachable = self._unreachable, feed.unreachable
        for path in self._unreachable.keys() - earlier.keys():
            log.info("waiting_for_daemon", socket=path, reason=self._unreachable[path])
        for carried in self._carried.values():
            await self._tell_state(carried)
        record = {"type": "heartbeat", "channels": sorted(self._carried), "unreachable": self._unreachable}
        await self._broker.publish(self._subjects.bridge, _encode(record))

    async def say_goodbye(self, broker: Broker) -> None:
        self._broker = broker
        for carried in self._carried.values():
            carried.doubt("the bridge has stopped")
            await self._tell_state(carried)
        await broker.client.flush()
