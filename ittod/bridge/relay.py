"""Carries a subscription to the broker, a few confirmed reads at a time, and remembers how far it got."""

import asyncio
import contextlib
from time import monotonic

import msgspec
import structlog

from ittod import client
from ittod.bridge.backlog import TradeRecord
from ittod.bridge.broker import CONFIRM_SECONDS, Broker
from ittod.bridge.channels import Channels
from ittod.bridge.settings import Settings
from ittod.bridge.states import StatePacker, distinct_listings
from ittod.bridge.storage import Storage, missed_record
from ittod.bridge.subjects import Subjects
from ittod.bridge.window import ReadWindow
from ittod.client import Channel, Missed, Record, Removed, Reset, ResetEnd, SnapshotEnd, Subscription
from ittod.client.errors import DENIED, explain
from ittod.client.feed import MergedFeed
from ittod.client.positions import Positions
from ittod.client.request import CallerRequest
from ittod.client.subscription import TIMEOUT
from ittod.records.typed import KnownTrade

_HEARTBEAT_EVERY = 1.0  # seconds
_STREAMS = {
    "book": "book", "stats": "stats", "instrument": "instruments", "imbalance": "imbalances", "trade": "trades",
    "break": "trades", "order": "orders", "event": "events",
}  # fmt: skip
_STATES = ("book", "stats", "instruments", "imbalances")

log = structlog.get_logger()


class _Head(msgspec.Struct, gc=False):
    """As much of a record as decides its subject and its place in the stream."""

    type: str
    channel: str = ""
    symbol: str | None = None
    underlying: str | None = None
    seq: int = 0
    ts: int = 0
    match: int = 0


_head = msgspec.json.Decoder(_Head).decode


class Relay:
    """It holds no queue. While the broker is away, the daemon's memory of trades is the buffer."""

    def __init__(self, settings: Settings, subjects: Subjects, storage: Storage | None) -> None:
        self.channels = Channels(subjects)
        self.unreachable: dict[str, str] = {}
        self._published_singly = 0
        self._settings = settings
        self._subjects = subjects
        self._storage = storage
        self._packer = StatePacker(self._stem_of)
        self._confirmed = Positions()  # as far as the broker is known to have the trades
        self._published = Positions()
        # By channel and session: trades up to this message go to JetStream only, and not to live consumers.
        self._stored_only: dict[tuple[str, str | None], int] = {}
        # The channels and sessions that have ended. A later session can have the same name.
        self._past_sessions: set[tuple[str, str | None]] = set()

    @property
    def published(self) -> int:
        return self._published_singly + self._packer.packed

    async def run(self, broker: Broker) -> None:
        """Goes on until the broker fails."""
        self._broker = self.channels.broker = broker
        if self._storage:
            await self._look_up_all(self._storage)
        await self._follow()

    async def _look_up_all(self, storage: Storage) -> None:
        known: dict[str, tuple[str | None, int]] = dict.fromkeys(self.channels.views, (None, 0))
        with contextlib.suppress(client.UnreachableError):
            status = await client.status_async(self._settings.sockets, timeout=1)
            known |= {each["channel"]: (each["session"], each["seq"]) for each in status.channels}
        for name, (session, seq) in known.items():
            await self._look_up(storage, name, session, seq)
        if not storage.problem:
            storage.backlog.clear()  # What the stream lacks will come from the daemons again.

    async def _look_up(self, storage: Storage, name: str, session: str | None, seq: int) -> None:
        """Makes a channel's trades go on from the stream's last, or else from the day's first."""
        if last := await storage.last_stored(name):
            self._confirmed.begin(name, last.session)
            self._confirmed.note_trade(name, last.trade)
        elif not self._confirmed.knows(name):
            self._confirmed.begin(name, session)
            if storage.problem:
                # An earlier bridge may have published the trades so far, so they go to the stream alone.
                self._stored_only[name, session] = seq

    async def _follow(self) -> None:
        self.channels.subscribed()
        self._published = self._confirmed.copy()
        read = self._confirmed.copy()
        merged = self._subscribe(read)
        with Subscription(merged) as feed:
            heartbeat_at = monotonic() + _HEARTBEAT_EVERY
            window = ReadWindow()
            while True:
                lines = await feed.lines_async(0 if window.reads else max(0.0, heartbeat_at - monotonic()))
                window.note_read(monotonic())
                async with asyncio.timeout(CONFIRM_SECONDS):
                    await self._pass_on(lines)
                    if monotonic() >= heartbeat_at:
                        heartbeat_at = monotonic() + _HEARTBEAT_EVERY
                        await self._send_heartbeat(feed)
                    if window.is_full or not lines:
                        await self._confirm()
                        window.note_confirmed(monotonic())
                if self._storage:
                    await self._look_up_new(self._storage, merged, read)
                if self._storage and self.channels.loading:
                    await self._storage.wait_for_acknowledgements()

    async def _confirm(self) -> None:
        await self._broker.confirm()
        self._confirmed = self._published.copy()
        self.channels.confirmed(self._confirmed.since())

    async def _look_up_new(self, storage: Storage, merged: MergedFeed, read: Positions) -> None:
        """Lets the subscription take up a new channel, once it is known where its trades are to begin."""
        for status in merged.awaiting_positions.values():
            name = status["channel"]
            await self._look_up(storage, name, status["session"], status["seq"])
            read.take(name, self._confirmed)
            self._published.take(name, self._confirmed)

    def _subscribe(self, positions: Positions) -> MergedFeed:
        settings = self._settings
        streams = [*settings.streams, "instruments"]  # The directory gives the underlyings.
        request = CallerRequest("subscribe", {"streams": streams, "depth": settings.depth}, settings.channels)
        is_storing = self._storage is not None
        return MergedFeed(settings.sockets, request, TIMEOUT, positions, wait=True, needs_positions=is_storing)

    async def _pass_on(self, lines: list[bytes]) -> None:
        for line in distinct_listings(lines):  # first, because a trade can come just ahead of its instrument
            self._learn(_head(line))
        at = self._pass_on_states(lines, 0)
        while at < len(lines):
            await self._pass_on_record(lines[at])
            at = self._pass_on_states(lines, at + 1)
        self._broker.client.write_now()

    def _learn(self, head: _Head) -> None:
        if head.underlying and head.symbol and self._subjects.learn(head.symbol, head.underlying):
            self._packer.forget()

    def _pass_on_states(self, lines: list[bytes], at: int) -> int:
        """Returns the place of the first line that it cannot take."""
        end, commands, seqs = self._packer.pack(lines, at, self._broker.client.max_payload)
        self._broker.client.add_commands(commands)
        for name, seq in seqs.items():
            self._note_seq(name, seq)
        return end

    def _stem_of(self, line: bytes) -> tuple[str, bytes] | None:
        head = _head(line)
        stream = _STREAMS.get(head.type)
        if stream not in _STATES:
            return None
        if stream not in self._settings.streams:
            return head.channel, b""
        return head.channel, self._subjects.stem(head.channel, stream, head.symbol).encode()

    def _note_seq(self, name: str, seq: int) -> None:
        view = self.channels.views[name]
        view.seq = max(view.seq, seq)

    async def _pass_on_record(self, line: bytes) -> None:
        head = _head(line)
        stream = _STREAMS.get(head.type)
        if stream is None:
            await self._control(client.decode(line), line)
        elif stream in self._settings.streams:
            self._published_singly += 1
            self._note_seq(head.channel, head.seq)
            subject = self._subjects.of_data(head.channel, stream, head.symbol)
            if stream == "trades":
                await self._publish_trade(subject, head, line)
                return
            if stream == "events":
                self._published.advance(head.channel, head.seq)
            await self._broker.publish(subject, line)

    async def _publish_trade(self, subject: str, head: _Head, line: bytes) -> None:
        self._published.note_trade(head.channel, KnownTrade(head.seq, head.ts, head.match))
        session = self._published.session(head.channel)
        # If a session's name is used again, its numbers are too. The time keeps JetStream from seeing a duplicate.
        id_ending = f"{head.seq}/{head.ts}" if (head.channel, session) in self._past_sessions else str(head.seq)
        record = TradeRecord(subject, line, head.channel, session, head.seq, head.seq, id_ending)
        if self._storage and head.seq <= self._stored_only.get((head.channel, session), 0):
            self._storage.store_only(record)
        else:
            await self._publish_trade_record(record)

    async def _publish_trade_record(self, record: TradeRecord) -> None:
        if self._storage:
            await self._storage.publish(record)
        else:
            await self._broker.publish(record.subject, record.data, headers={"Nats-Msg-Id": record.id})

    async def _control(self, record: Record | None, line: bytes) -> None:
        match record:
            case Reset(channel=name, reason="session") | Missed(channel=name, last=None):
                self._leave_session(name)
        self._published.note(record)
        match record:
            case Channel():
                await self.channels.changed(record)
            case Reset():
                await self.channels.reset(record.channel, record.reason)
            case ResetEnd():
                await self.channels.end_reset(record.channel)
            case Removed():
                await self.channels.removed(record)
            case SnapshotEnd():
                await self.channels.end_snapshot()
            case Missed(channel=name, session=session, first=first, last=last):
                log.warning("trades_missed", channel=name, session=session, first=first, last=last)
                await self._publish_trade_record(missed_record(self._subjects, record, line))

    def _leave_session(self, name: str) -> None:
        session, seq = self._published.since().get(name.lower(), (None, 0))
        if seq:
            self._past_sessions.add((name, session))
            self._stored_only.pop((name, session), None)

    async def _send_heartbeat(self, feed: Subscription) -> None:
        earlier = self.unreachable
        self.unreachable = feed.unreachable
        for path, reason in self.unreachable.items() - earlier.items():
            if reason == DENIED:
                log.error("socket_denied", socket=path, reason=explain(path, reason))
            elif path not in earlier:
                log.info("waiting_for_daemon", socket=path, reason=reason)
        await self.channels.publish_states()
        record = {"type": "heartbeat", "channels": sorted(self.channels.views), "unreachable": self.unreachable}
        await self._broker.publish(self._subjects.bridge, msgspec.json.encode(record))

    async def announce_stop(self, broker: Broker) -> None:
        self.channels.broker = broker
        self.channels.mark_all_stale("the bridge has stopped")
        await self.channels.publish_states()
        await broker.confirm()
