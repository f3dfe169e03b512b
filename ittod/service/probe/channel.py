"""Probes one channel: runs the daemon's own roll call on real sockets, until every address has answered."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from time import monotonic

from ittod.channel.checks.questions import compare
from ittod.channel.context import Context
from ittod.channel.evidence import Finding
from ittod.channel.ports import Level
from ittod.channel.roll_call import RollCall
from ittod.channel.sources.line import Line
from ittod.channel.sources.pace import Pace
from ittod.channel.sources.source import Source
from ittod.channel.tasks import Steps, Task
from ittod.channel.trust import SET_ASIDE, Stage, Standing
from ittod.ledger.ledger import Ledger
from ittod.service.config import ChannelConfig
from ittod.service.config.loading import Logins
from ittod.service.probe.report import Report, Traffic
from ittod.service.probe.results import Result
from ittod.service.wiring import Wiring, setup_of
from ittod.transport.endpoints import DatagramReader
from ittod.transport.framing import read_mold
from ittod.transport.udp import LineError, open_line

_TICK = 0.01
_LONGEST_PROBE = 120.0  # seconds; then whatever is still being read, such as a large snapshot, is given up


class _QuietWiring(Wiring):
    def note(self, level: Level, event: str, **facts: object) -> None:
        """The results say all that the log would."""


class ChannelProbe:
    def __init__(self, config: ChannelConfig, logins: Logins) -> None:
        setup = replace(setup_of(config, logins), is_probe=True)
        self._config = config
        self._wiring = _QuietWiring(config, self._poll, self._hear_answers)
        self._context = Context(setup, self._wiring, Ledger(setup.feed), apply=lambda entry: None)
        self._roll_call = RollCall(self._context, begin_day=lambda day, is_same_day: None)
        self._traffic = {line: Traffic() for line in self._context.sources.lines}
        self._readers: list[DatagramReader] = []
        self._last_checks: Task[None] | None = None

    async def run(self, seconds: float) -> list[Result]:
        self._wiring.open()
        try:
            self._open_lines()
            await self._wait(lambda: False, seconds)
            await self._wait(self._has_all_answers)
            self._roll_call.stop()
            self._last_checks = Task(self._check_the_rest())
            await self._wait(self._last_checks.step)
        finally:
            self._roll_call.stop()
            if self._last_checks:
                self._last_checks.stop()
            for reader in self._readers:
                reader.close()
            self._wiring.close()
        return Report(self._config.name, self._context, self._roll_call, self._traffic, seconds).results()

    def _open_lines(self) -> None:
        mold = self._config.mold
        for line, settings in zip(self._context.sources.lines, mold.lines if mold else (), strict=True):
            assert mold is not None
            try:
                sock = open_line(*settings.address, settings.interface, settings.source, mold.receive_buffer)
                self._readers.append(DatagramReader(sock, partial(self._hear_line, line)))
            except LineError as error:
                line.problem = str(error)

    async def _wait(self, is_done: Callable[[], bool], seconds: float = _LONGEST_PROBE) -> None:
        deadline = monotonic() + seconds
        self._poll()
        while not is_done() and monotonic() < deadline:
            await asyncio.sleep(_TICK)
            self._poll()

    def _poll(self) -> None:
        context = self._context
        context.turn.now = monotonic()
        if self._last_checks:
            return
        self._roll_call.poll()
        context.sources.requester.end_turn()
        if context.day:
            context.day.merger.tidy(1, context.now)
        if soup := self._roll_call.soup:
            soup.may_follow = context.trust.may_apply
            soup.awaits_snapshot = True

    def _hear_line(self, line: Line, datagrams: list[bytes], times: bytes, waited: float) -> None:
        lines = self._roll_call.lines
        assert lines is not None
        now = self._context.turn.now = monotonic()
        packets, malformed = read_mold(datagrams, self._context.feed.text)
        line.malformed += malformed
        if malformed:
            lines.check_dialect(datagrams[-1])
        for packet in packets:
            self._traffic[line].add(packet, now)
            lines.receive(line, packet, 1, now)

    def _hear_answers(self, index: int, datagrams: list[bytes], times: bytes, waited: float) -> None:
        self._context.turn.now = monotonic()
        self._roll_call.hear_answers(index, datagrams, times)

    def _has_all_answers(self) -> bool:
        context = self._context
        if context.day is None:  # Soup servers are still tried, until each has failed.
            return all(server.trouble for server in context.sources.live if server.kind == "soup")
        is_settled = context.trust.is_disputed or context.trust.stage is Stage.FOLLOWING
        return is_settled and all(map(self._has_answered, context.sources.roll.sources))

    def _has_answered(self, source: Source) -> bool:
        context = self._context
        if source.verdict in SET_ASIDE or source.is_used or (source.kind == "request" and context.today.position == 1):
            return True
        if isinstance(source, Line):
            return source.heard is None
        return source.standing is not Standing.UNHEARD and (context.today.ended or context.trust.is_disputed)

    def _check_the_rest(self) -> Steps[None]:
        """With no day, a login can still be tried. A live Soup server that is behind is given time to catch up."""
        context = self._context
        day = context.day
        for server in context.sources.logins:
            if day is None and not server.trouble:
                yield from self._roll_call.witnesses.try_login(server)
            elif day and server in context.sources.live and server.is_used and server.position < day.position:
                sample = day.sample()
                pace = Pace(context.limits.rebuild_min, context.limits.rebuild_max)
                while sample and (yield from compare(context, server, sample)) is Finding.NOT_YET:
                    yield from context.sleep(pace.use(context.now))
