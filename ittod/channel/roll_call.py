"""The part of a channel that finds out which sources have the day. The probe runs it alone, and builds no books."""

from collections.abc import Callable

from ittod.channel.checks.witnesses import Witnesses
from ittod.channel.context import Context
from ittod.channel.day import Day
from ittod.channel.live.arbiter import Arbiter
from ittod.channel.live.lines import Lines
from ittod.channel.live.soup.servers import SoupServers
from ittod.channel.live.source import LiveSources
from ittod.channel.trust import Stage, Standing
from ittod.transport.framing import read_mold

_FIRST_MESSAGES_HELD = 0.25  # seconds at most, while sources that were only placed show whether they have the same


class RollCall:
    def __init__(self, context: Context, begin_day: Callable[[Day, bool], None]) -> None:
        self.lines = Lines(context) if context.sources.lines else None
        self.soup = None if self.lines else SoupServers(context)
        live = self.lines or self.soup
        assert live is not None
        self.live: LiveSources = live
        self.arbiter = Arbiter(context, live, self._begin_day)
        self.witnesses = Witnesses(context)
        self._context = context
        self._tell_of_day = begin_day

    def _begin_day(self, day: Day, is_same_day: bool) -> None:
        self.witnesses.begin_day()
        self._tell_of_day(day, is_same_day)

    def hear_answers(self, index: int, datagrams: list[bytes], times: bytes) -> None:
        requester = self._context.sources.requester
        for number, datagram in enumerate(datagrams):  # One by one, so that each is matched with its request.
            received = times[8 * number : 8 * number + 8]
            for packet in read_mold([datagram], self._context.feed.text, received)[0]:
                if packet.body:
                    requester.hear(requester.servers[index], packet, self._context.now)

    def poll(self) -> None:
        context = self._context
        self.live.poll()
        self.arbiter.poll()
        day = context.day
        has_gap = day is not None and day.merger.gap(context.ledger.next_seq) is not None
        self.witnesses.poll(is_recovering=not context.setup.is_probe and (has_gap or context.ledger.doubt is not None))
        context.sources.roll.update(context.trust.settle())

    def stop(self) -> None:
        self.witnesses.stop()
        self.arbiter.stop()
        if self.soup:
            self.soup.task.stop()

    @property
    def holds_first_messages(self) -> bool:
        context = self._context
        wait = min(_FIRST_MESSAGES_HELD, context.limits.max_delay / 2) if self.lines else context.limits.max_delay
        if not 0 <= context.now - context.today.sampled_at < wait or not context.trust.is_first_day:
            return False
        heard = [line for line in context.sources.lines if context.now - line.heard_at < context.limits.line_timeout]
        if self.soup and self.soup.backups.unmatched():
            return True
        return any(not line.is_used for line in heard) or context.trust.awaits_witness

    def dispute(self) -> str | None:
        """Names the sources on both sides."""
        context = self._context
        objectors = context.sources.roll.named(context.trust.objectors)
        if not objectors:
            return None
        followed = " and ".join(str(source) for source in context.sources.live if source.is_used) or "the day"
        differences = "; ".join(f"{source} disagrees with {followed}: {source.reason}" for source in objectors)
        return f"{differences}; check these addresses"

    def question(self) -> str | None:
        """What the roll call is waiting for."""
        context = self._context
        if context.trust.stage is not Stage.ROLL_CALL:
            return None
        absent = context.sources.roll.named(context.trust.absent)
        return "; ".join(
            f"waiting to hear {source}" if source.standing is Standing.UNHEARD else f"{source}: {source.reason}"
            for source in absent
        )

    def leaver(self) -> str | None:
        leavers = self._context.sources.roll.named(self._context.trust.leavers)
        return f"{leavers[0]} may be on a later day: {leavers[0].reason}" if leavers else None
