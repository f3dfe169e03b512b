"""Gives a channel real sockets and a real clock."""

import asyncio
import contextlib
import socket
from collections.abc import Mapping
from functools import partial
from math import inf
from time import monotonic
from typing import Any, Literal

import structlog

from ittod.channel.base import Channel
from ittod.channel.dialer import Dialer
from ittod.channel.mold import MoldChannel
from ittod.channel.ports import Service
from ittod.channel.soup import SoupChannel
from ittod.service.config import Address, ChannelConfig, LineConfig
from ittod.transport.endpoints import DatagramReader, SoupLink, describe
from ittod.transport.soup import Login, SoupClient
from ittod.transport.udp import LineError, granted_buffer, kernel_drops, open_line

_RESOLVE_EVERY = 10.0  # seconds between tries at a request server's name or route
_SILENT_GROUP = (
    "check that `interface` is the one the feed arrives on, that a route covers the group and its source, that "
    "reverse-path filtering (sysctl net.ipv4.conf.*.rp_filter) is off or loose, and that no firewall drops UDP or IGMP"
)


class Runner:
    """The channel's Network."""

    def __init__(self, config: ChannelConfig, logins: Mapping[tuple[str, str], Login]) -> None:
        self.config = config
        self._log = structlog.get_logger(channel=config.name)
        self._sections = {"glimpse": config.glimpse, "soup": config.soup}
        self._lines: list[DatagramReader] = []
        self._request_servers: dict[int, DatagramReader] = {}
        self._tasks: list[asyncio.Task[None]] = []
        self._timer: asyncio.Handle | None = None
        self._timer_at = inf
        self._silent: dict[int, bool] = {}
        self._drops: dict[int, int] = {}
        self._looked: tuple[float, int] = monotonic(), 0
        self._rate = 0.0
        self._started_at = inf
        self._running = False
        self.channel = self._build(logins)

    def _build(self, logins: Mapping[tuple[str, str], Login]) -> Channel:
        config, feed = self.config, self.config.table

        def dialer(service: Service) -> Dialer | None:
            if (section := self._sections[service]) is None:
                return None
            servers = [str(server) for server in section.servers]
            return Dialer(service, servers, logins[config.name, service], feed, config.limits, self)

        glimpse, soup = dialer("glimpse"), dialer("soup")
        if config.mold:
            counts = len(config.mold.lines), len(config.mold.request_servers)
            return MoldChannel(config.name, feed, config.limits, self, *counts, glimpse, soup, config.spin_layout)
        assert soup is not None
        return SoupChannel(config.name, feed, config.limits, self, soup, glimpse, config.spin_layout)

    def _open(self, line: LineConfig, buffer: int) -> socket.socket:
        try:
            return open_line(*line.address, line.interface, line.source, buffer)
        except LineError as error:
            raise LineError(f"channel {self.config.name}: {error}") from None

    def try_lines(self) -> None:
        """Raises LineError now, for lines that are to be opened later."""
        for line in self.config.mold.lines if self.config.mold else ():
            self._open(line, 4096).close()

    def start(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._running, self._started_at = True, monotonic()
        mold, channel = self.config.mold, self.channel
        if mold and isinstance(channel, MoldChannel):
            for index, line in enumerate(mold.lines):
                sock = self._open(line, mold.receive_buffer)
                self._lines.append(DatagramReader(sock, partial(self._datagrams, channel, index)))
            if (granted := granted_buffer(sock)) < mold.receive_buffer:
                fix = f"raise the limit: sysctl -w net.core.rmem_max={mold.receive_buffer}"
                self.note("warning", "small_receive_buffer", asked=mold.receive_buffer, granted=granted, fix=fix)
            for index, server in enumerate(mold.request_servers):
                self._tasks.append(asyncio.create_task(self._reach(channel, index, server)))
        self._poll()

    def stop(self) -> None:
        self._running = False
        for closing in (*self._tasks, self._timer):
            if closing:
                closing.cancel()
        for reader in (*self._lines, *self._request_servers.values()):
            reader.close()
        self._lines.clear()
        self._request_servers.clear()
        self.channel.close(monotonic())

    async def _reach(self, channel: MoldChannel, index: int, server: Address) -> None:
        level: Literal["warning", "debug"] = "warning"
        while True:
            try:
                with contextlib.ExitStack() as stack:
                    found = await self._loop.getaddrinfo(*server, type=socket.SOCK_DGRAM)
                    family, _, _, _, address = min(found, key=lambda each: each[0] != socket.AF_INET)
                    sock = stack.enter_context(socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK))
                    sock.connect(address)  # Then the kernel lets in only that server's answers.
                    self._request_servers[index] = DatagramReader(sock, partial(self._answers, channel))
                    stack.pop_all()
                return
            except OSError as error:
                self.note(level, "request_server_unreachable", server=str(server), reason=describe(error))
                level = "debug"
            await asyncio.sleep(_RESOLVE_EVERY)

    def _datagrams(self, channel: MoldChannel, line: int, datagrams: list[bytes]) -> None:
        channel.datagrams(line, datagrams, monotonic())
        if channel.deadline < self._timer_at:
            self._schedule()

    def _answers(self, channel: MoldChannel, datagrams: list[bytes]) -> None:
        channel.answers(datagrams, monotonic())
        self._schedule()

    def _poll(self) -> None:
        if self._running:
            self.channel.poll(monotonic())
            self._schedule()

    def _schedule(self) -> None:
        if self.channel.deadline < self._timer_at:
            if self._timer:
                self._timer.cancel()
            self._timer_at = self.channel.deadline
            self._timer = self._loop.call_later(max(self._timer_at - monotonic(), 0), self._ring)

    def _ring(self) -> None:
        self._timer, self._timer_at = None, inf
        self._poll()

    def request(self, server: int, datagram: bytes) -> None:
        if server in self._request_servers:
            self._request_servers[server].send(datagram)

    def dial(self, service: Service, server: int, client: SoupClient) -> SoupLink:
        section = self._sections[service]
        assert section is not None
        return SoupLink(*section.servers[server], client, self._poll)

    def note(self, level: Literal["debug", "info", "warning", "error"], event: str, **facts: object) -> None:
        getattr(self._log, level)(event, **facts)

    @property
    def held_bytes(self) -> int:
        return self.channel.arbiter.backlog.size if isinstance(self.channel, MoldChannel) else 0

    def look_around(self) -> None:
        """Once a second: measures the rate, and logs what has become of each line."""
        now, (then, messages) = monotonic(), self._looked
        self._rate, self._looked = (self.channel.messages - messages) / (now - then), (now, self.channel.messages)
        status, just_started = self.status(), now - self._started_at < self.config.limits.line_timeout
        for index, line in enumerate(status["lines"]):
            facts = {"line": line["name"], "address": line["address"]}
            if line["kernel_drops"] > self._drops.get(index, 0):
                self._drops[index] = line["kernel_drops"]
                self.note("warning", "kernel_drops", **facts, total=line["kernel_drops"])
            if just_started or line["silent"] == self._silent.get(index, False):
                continue
            self._silent[index] = line["silent"]
            if not line["silent"]:
                self.note("info", "line_heard", **facts)
            elif line["packets"] or not (self.config.mold and self.config.mold.lines[index].multicast):
                self.note("info" if status["state"] == "ended" else "warning", "line_silent", **facts)
            else:
                self.note("warning", "line_silent", **facts, hint=f"if the exchange is up, {_SILENT_GROUP}")

    def status(self) -> dict[str, Any]:
        status = self.channel.status(monotonic())
        for index, line in enumerate(self.config.mold.lines if self.config.mold else ()):
            drops = kernel_drops(self._lines[index].socket) if self._lines else 0
            status["lines"][index] |= {"address": str(line.address), "kernel_drops": drops}
        return status | {"rate": round(self._rate)}
