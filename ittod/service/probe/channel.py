"""Probes one channel: listens to each live source, and then has each server prove itself against what was heard."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from time import monotonic
from typing import NamedTuple

from ittod.channel.ports import Level
from ittod.channel.proof.checks import Check, Checker
from ittod.channel.proof.evidence import AGREES, Finding
from ittod.channel.sources.addresses import Sources
from ittod.channel.sources.source import Source, Verdict
from ittod.entries import Run
from ittod.service.config import ChannelConfig
from ittod.service.config.loading import Logins
from ittod.service.line_socket import SILENT_GROUP
from ittod.service.probe.listening import LineListener, SoupListener
from ittod.service.probe.results import Result
from ittod.service.probe.snapshots import SnapshotProbe
from ittod.service.wiring import Wiring, setup_of
from ittod.transport.endpoints import DatagramReader
from ittod.transport.framing import read_mold
from ittod.transport.udp import LineError, open_line

Listener = LineListener | SoupListener

_TICK = 0.01
_LAG_SECONDS = 0.5  # A live source that is further behind another is stuck.
_SERVER_SECONDS = 4.0  # for a server to answer or go on, in place of a longer `soup_timeout`
_REQUEST_SECONDS = 2.0  # the same, for `request_timeout`
_LONGEST_STEP = 120.0  # seconds; then whatever is still being read, such as a large snapshot, is given up
_CHECK_ADDRESS = "check this address against Nasdaq's table for the channel"
_ADVICE = {
    Verdict.UNREACHABLE: "check the address, the route to it and any firewall, and that the exchange is open",
    Verdict.REJECTED: "check `username` and the password",
    Verdict.CONTRADICTED: _CHECK_ADDRESS,
}


class _ServerCheck(NamedTuple):
    check: Check
    listeners: list[Listener]  # whose samples the server was asked for, in the order of the check's findings

    def agrees_with(self, listener: Listener | None) -> bool:
        if listener is None or listener not in self.listeners:
            return False
        return self.check.findings[self.listeners.index(listener)] in AGREES


class _QuietWiring(Wiring):
    def note(self, level: Level, event: str, **facts: object) -> None:
        """The results say all that the log would."""


class ChannelProbe:
    def __init__(self, config: ChannelConfig, logins: Logins) -> None:
        limits = config.limits
        self._limits = replace(
            limits,
            soup_timeout=min(limits.soup_timeout, _SERVER_SECONDS),
            request_timeout=min(limits.request_timeout, _REQUEST_SECONDS),
        )
        self._config = config
        self._wiring = _QuietWiring(config, self._poll, self._hear_answers)
        self._sources = Sources(replace(setup_of(config, logins), limits=self._limits), self._wiring)
        self._checker = Checker(self._sources.requester, self._limits)
        self._results = {each: Result(config.name, each.kind, each.address) for each in self._sources.all}
        self._listeners: list[Listener] = []
        self._snapshots: list[SnapshotProbe] = []
        self._checks: list[_ServerCheck] = []
        self._readers: list[DatagramReader] = []

    async def run(self, seconds: float) -> list[Result]:
        self._wiring.open()
        try:
            await self._listen(seconds)
            await self._ask_request_servers()
            await self._ask_soup_and_glimpse()
        finally:
            for server in self._sources.logins:
                server.hang_up(monotonic())
            for reader in self._readers:
                reader.close()
            self._wiring.close()
        self._judge_live_sources(seconds)
        self._judge_servers()
        return list(self._results.values())

    def _poll(self) -> None:
        now = monotonic()
        for listener in self._listeners:
            listener.poll(now)
        self._checker.poll(now)
        for snapshot in self._snapshots:
            snapshot.poll(self._messages_from_servers, now)

    def _messages_from_servers(self) -> list[Run]:
        reference = self._reference
        return [run for each in self._checks if each.agrees_with(reference) for run in each.check.heard]

    def _hear_answers(self, index: int, datagrams: list[bytes], times: bytes, waited: float) -> None:
        server = self._sources.requester.servers[index]
        for datagram in datagrams:
            for packet in read_mold([datagram], self._config.table.text)[0]:
                server.answered_at = monotonic()
                if packet.body:
                    self._checker.hear(server, packet, monotonic())

    async def _wait(self, is_done: Callable[[], bool], seconds: float = _LONGEST_STEP) -> None:
        deadline = monotonic() + seconds
        while not is_done() and monotonic() < deadline:
            await asyncio.sleep(_TICK)
            self._poll()

    @property
    def _heard(self) -> list[Listener]:
        return [each for each in self._listeners if each.day and each.day.merger.highest]

    async def _listen(self, seconds: float) -> None:
        if mold := self._config.mold:
            for line, settings in zip(self._sources.lines, mold.lines, strict=True):
                listener = LineListener(line, self._config.table, self._limits)
                self._listeners.append(listener)
                try:
                    sock = open_line(*settings.address, settings.interface, settings.source, mold.receive_buffer)
                    self._readers.append(DatagramReader(sock, listener.hear))
                except LineError as error:
                    line.problem = str(error)
            await self._wait(lambda: False, seconds)
        if not self._heard:  # Then the Soup servers are the only view of the stream.
            must_go_live = mold is None
            soup = [SoupListener(server, self._limits, must_go_live, monotonic()) for server in self._sources.soup]
            self._listeners += soup
            await self._wait(lambda: all(each.is_current or not each.server.in_use for each in soup), seconds)
            await self._wait(lambda: all(each.day or not each.server.in_use for each in soup))

    def _support(self, listener: Listener) -> int:
        """How many other sources carry the same stream."""
        peers = [other for other in self._heard if other is not listener and listener.compare(other) in AGREES]
        servers = [each for each in self._checks if each.agrees_with(listener)]
        return len(peers) + len(servers)

    @property
    def _reference(self) -> Listener | None:
        """The live source with the most support. Of two that agree, the one that is further on."""
        if not self._heard:
            return None
        best = max(self._heard, key=self._support)
        agreeing = [each for each in self._heard if each is best or each.compare(best) is Finding.SAME]
        return max(agreeing, key=lambda each: each.day.merger.highest if each.day else 0)

    async def _ask_request_servers(self) -> None:
        heard = self._heard
        if not heard:
            return
        samples = [each.day.sample() for each in heard if each.day]
        for server in self._sources.requester.servers:
            if check := self._checker.ask_request_server(server, samples, monotonic()):
                self._checks.append(_ServerCheck(check, heard))
        await self._wait(lambda: not self._checker.running)

    async def _ask_soup_and_glimpse(self) -> None:
        now = monotonic()
        reference = self._reference
        if isinstance(reference, LineListener) and reference.day:
            for server in self._sources.soup:
                check = self._checker.ask_soup_server(server, [reference.day.sample()], now)
                self._checks.append(_ServerCheck(check, [reference]))
        feed = self._config.table
        for server in self._sources.glimpse:
            layout = self._config.spin_layout
            self._snapshots.append(SnapshotProbe(server, reference, feed, layout, self._checker, self._limits, now))
        await self._wait(lambda: not self._checker.running and all(each.done for each in self._snapshots))

    def _judge_live_sources(self, seconds: float) -> None:
        feed = self._config.table
        for listener in self._listeners:
            result = self._results[listener.source]
            if listener in self._heard:
                result.detail = listener.describe(feed)
                if wrong_feed := listener.wrong_feed(feed):
                    result.problem = f"{wrong_feed}; correct `feed` or the address"
                else:
                    result.problem = self._disagreement(listener, result)
            if isinstance(listener, LineListener):
                self._judge_line(listener, result, seconds)

    def _judge_line(self, listener: LineListener, result: Result, seconds: float) -> None:
        line = listener.line
        if listener in self._heard:
            loss = line.lost / max(line.lost + listener.messages, 1)
            heard_for = max(monotonic() - (listener.day.began_at if listener.day else 0), seconds)
            result.detail += f"; {listener.messages / heard_for:,.0f} messages a second, {loss:.1%} lost"
        elif line.problem:
            result.problem = f"{line.problem}; correct the address or `interface`, or stop whatever has the port"
        elif listener.other_dialect:
            result.problem = "it carries the other version of Mold; correct `feed`"
        elif line.malformed:
            result.problem = f"what it carries is not Mold; {_CHECK_ADDRESS}"
        else:
            advice = f"check the address; if the exchange is up, {SILENT_GROUP}"
            result.problem = f"nothing was heard in {seconds:g} s; {advice}"

    def _disagreement(self, listener: Listener, result: Result) -> str | None:
        """A source that disagrees with another is at fault, unless more of the rest are on its side."""
        assert listener.day is not None
        for other in self._heard:
            if other is listener or other.day is None:
                continue
            finding = listener.compare(other)
            if finding in AGREES:
                others_position = other.day.merger.highest_at(listener.day.heard_at - _LAG_SECONDS)
                if listener.is_current and listener.day.merger.highest < others_position:
                    return f"it is behind {other.source}, and may be stuck; tell its operator"
                result.detail += f"; agrees with {other.source}"
            elif self._support(listener) <= self._support(other):
                what = "different messages" if finding is Finding.DIFFERENT else "other numbers"
                tie = ", and nothing shows which is right" if self._support(listener) == self._support(other) else ""
                theirs = f"session {other.day.name}, at message {other.day.merger.highest - 1:,}"
                return f"it carries {what} than {other.source} ({theirs}){tie}; {_CHECK_ADDRESS}"
        return None

    def _judge_servers(self) -> None:
        reference = self._reference
        for each in self._checks:
            check = each.check
            result = self._results[check.source]
            if each.agrees_with(reference):
                is_same = Finding.SAME in check.findings
                result.detail = "it has the stream's " + ("messages" if is_same else "position; the feed was quiet")
            elif check.source.verdict not in _ADVICE:
                result.problem = f"it answers, but does not have the stream's latest messages; {_CHECK_ADDRESS}"
        for snapshot in self._snapshots:
            result = self._results[snapshot.server]
            result.detail = snapshot.detail
            if not snapshot.done:
                result.problem = f"its snapshot had not ended after {_LONGEST_STEP:g} s; check the link's speed"
        if not self._heard:
            for server in self._sources.requester.servers:
                result = self._results[server]
                result.problem = "it cannot be asked until a line gives the session; mend the lines first"
        servers: list[Source] = [*self._sources.requester.servers, *self._sources.logins]
        for source in servers:
            if source.verdict in _ADVICE:
                self._results[source].problem = f"{source.reason}; {_ADVICE[source.verdict]}"
