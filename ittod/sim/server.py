"""An exchange on real sockets: Mold lines, a request server, GLIMPSE and Soup."""

import asyncio
import socket
from collections.abc import Collection, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from ipaddress import IPv4Address
from pathlib import Path
from random import Random
from typing import Self

from ittod.feeds import FEEDS
from ittod.feeds.table import Feed
from ittod.sim.config import Setting, toml_table, write_whole
from ittod.sim.day import Day
from ittod.sim.faults import Faults, Impairment
from ittod.sim.lag import Delay, Lags, Sessions
from ittod.sim.logins import Account
from ittod.sim.mold import MoldLine, answer_request
from ittod.sim.playing import Player
from ittod.sim.reference import Reference
from ittod.sim.session import Session
from ittod.sim.sockets import LOOPBACK, Address, RequestPort, SoupPort, bound_socket, free_addresses
from ittod.sim.soup import SoupCounters, SoupServer, SoupSettings
from ittod.sim.spin import glimpse_layouts

SERVICES = ("mold", "requests", "glimpse", "soup")

_LONGEST_BATCH = 64  # messages that are published together, and that `shared_loss` loses together
_LONGEST_TICK = 0.02  # seconds between looks at what is due, such as heartbeats


@dataclass
class Counters:
    requests: int = 0
    answers: int = 0
    soup: SoupCounters = field(default_factory=SoupCounters)
    glimpse: SoupCounters = field(default_factory=SoupCounters)


@dataclass
class Line:
    name: str
    address: Address
    impairment: Impairment
    packer: MoldLine
    in_flight: Delay[bytes]


def _check_settings(feed: Feed, settings: SoupSettings) -> None:
    if settings.layout and settings.layout not in glimpse_layouts(feed):
        raise ValueError(f"{feed.label} has no GLIMPSE in the {settings.layout.name} layout")
    marker_letters = tuple(feed.markers.decode())
    if settings.snapshot_end and settings.snapshot_end not in marker_letters:
        raise ValueError(f"no snapshot of {feed.label} ends with {settings.snapshot_end}")
    if settings.replay_only and "M" not in marker_letters:
        raise ValueError(f"{feed.label} has no message that ends a replay")


class Simulator(Player[Day]):
    """Serves `day` inside `async with`. Nothing is published until asked, apart from the first `start` messages.

    `lines` are the destinations of lines A, B and C, by default two free loopback ports. Multicast groups need the
    address of an `interface`. `soup` holds the credentials and options of both Soup and GLIMPSE. With `backups`,
    each of those has a second server, named "soup-backup" or "glimpse-backup".
    """

    def __init__(
        self,
        day: Day,
        *,
        start: int = 0,
        faults: Faults | None = None,
        seed: int = 1,
        lines: Sequence[Address] = (),
        interface: str | None = None,
        services: Collection[str] = SERVICES,
        heartbeat: float = 1.0,
        soup: SoupSettings | None = None,
        password_file: Path | None = None,
        backups: bool = False,
        lags: Lags | None = None,
    ) -> None:
        if len(lines) > 3:
            raise ValueError("a channel has at most three lines")
        if interface is None and any(IPv4Address(host).is_multicast for host, _ in lines):
            raise ValueError("a multicast line needs the address of an interface")
        self._settings = replace(soup or SoupSettings(), heartbeat=heartbeat)
        _check_settings(day.feed, self._settings)
        self.counters = Counters()
        self.lines: dict[str, Line] = {}
        self.switched_off: set[str] = set()
        self._lags = lags or Lags()
        self._sessions = Sessions(day, start, self._lags.servers)
        self._backups = backups
        self._faults = faults or Faults()
        self._seed = seed
        self._batch_rng = Random(f"{seed} runs")
        self._answer_rng = Random(f"{seed} answers")
        self._destinations = lines
        self._interface = interface
        self._services = set(services)
        if not glimpse_layouts(day.feed):
            self._services.discard("glimpse")
        self._password_file = password_file
        self._soup_ports: dict[str, SoupPort] = {}
        self._ports: dict[str, RequestPort | SoupPort] = {}

    async def __aenter__(self) -> Self:
        self._loop = asyncio.get_running_loop()
        with ExitStack() as stack:
            if self._password_file:
                write_whole(self._password_file, [self._settings.password])
            if "glimpse" in self._services:
                settings = replace(self._settings, glimpse=True, compressed=False)
                self._open_soup(stack, "glimpse", settings, self.counters.glimpse)
            if "soup" in self._services:
                self._open_soup(stack, "soup", self._settings, self.counters.soup)
            if "mold" in self._services:
                self._open_mold(stack)
            self._last_cut_at = self._loop.time()
            self._tick()
            stack.callback(lambda: self._timer.cancel())
            self._cleanup = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        self._cleanup.close()

    @property
    def session(self) -> Session:
        return self._sessions.of_feed

    @property
    def seq(self) -> int:
        """The number of the last message published."""
        return self.session.seq

    @property
    def exhausted(self) -> bool:
        return self.session.exhausted

    @property
    def reference(self) -> Reference:
        return self.session.reference

    @property
    def addresses(self) -> dict[str, Address]:
        """By "A", "B", "C", "requests", "glimpse", "soup" and their backups, as far as they are offered."""
        lines = {name: line.address for name, line in self.lines.items()}
        return lines | {name: port.address for name, port in self._ports.items()}

    def set_faults(self, faults: Faults, line: str | None = None) -> None:
        """Changes every fault from now on, or one line's."""
        if line is None:
            self._faults = faults
        for name in [line] if line else self.lines:
            self.lines[name].impairment.faults = faults

    def switch(self, name: str, on: bool) -> None:
        """Switches a line or a service, named as in `addresses`."""
        if name not in self.lines:
            self._ports[name].switch(on)
        if on:
            self.switched_off.discard(name)
        else:
            self.switched_off.add(name)

    def cut(self, service: str = "soup") -> None:
        """Closes a server's connections, with no packet to say why."""
        self._soup_ports[service].cut()

    def publish(self, count: int = 1, *, lost_on: Collection[str] = ()) -> int:
        """Sends the next messages at once, but not on the lines `lost_on`. Returns how many the day still had."""
        before = self.seq
        last = before + count
        while self.session.publish(min(last - self.seq, self._batch_rng.randint(1, _LONGEST_BATCH))):
            lost_on_all = self._batch_rng.random() < self._faults.shared_loss
            for name, line in self.lines.items():
                if lost_on_all or name in lost_on:
                    line.packer.skip()
                else:
                    self._pump_line(line)
        self._pump_servers()
        return self.seq - before

    def end_session(self) -> None:
        """Announces the end, and goes on doing so in place of heartbeats."""
        self.session.end()
        self._pump()

    def new_day(self, day: Day, start: int = 0) -> None:
        """Starts a session. Unless `end_session` came first, the lines never announce the old one's end."""
        self.session.end()
        self._pump_servers()
        self._sessions.begin(day, start)
        self._pump_servers()
        for name, line in self.lines.items():
            line.packer = self._packer(name)

    def channel_config(
        self,
        name: str,
        mold: bool = True,
        requests: bool = True,
        glimpse: bool = True,
        soup: bool = True,
        venue: str | None = None,
    ) -> str:
        """The daemon's `[[channel]]` block for those of the wanted services that are offered."""
        feed = self.session.feed
        market = None if feed.market == FEEDS[feed.name].market else feed.market
        settings = {"name": name, "venue": venue, "feed": feed.name, "group": feed.group, "market": market}
        tables = [toml_table("[[channel]]", settings)]
        if mold and self.lines:
            tables.append(self._mold_config(requests))
        if glimpse and "glimpse" in self._ports:
            tables.append(self._soup_config("glimpse"))
        if soup and "soup" in self._ports:
            tables.append(self._soup_config("soup"))
        return "\n".join(tables)

    def _mold_config(self, requests: bool) -> str:
        lines: list[Setting] = []
        for name, line in self.lines.items():
            settings: dict[str, Setting] = {"address": self._address_text(name)}
            if self._interface and IPv4Address(line.address[0]).is_multicast:
                settings["interface"] = self._interface
            lines.append(settings)
        servers: Setting | None = None
        if requests and "requests" in self._ports:
            servers = [self._address_text("requests")]
        return toml_table("[channel.mold]", {"lines": lines, "request_servers": servers})

    def _soup_config(self, service: str) -> str:
        if self._password_file is None:
            raise ValueError(f"the simulator needs a password_file to configure {service}")
        settings: dict[str, Setting] = {
            "servers": [self._address_text(name) for name in self._server_names(service)],
            "username": self._settings.username,
            "password_file": str(self._password_file.absolute()),
        }
        if service == "soup" and self._settings.compressed:
            settings["compressed"] = True
        return toml_table(f"[channel.{service}]", settings)

    def _address_text(self, name: str) -> str:
        host, port = self.addresses[name]
        return f"{host}:{port}"

    def _server_names(self, service: str) -> list[str]:
        return [service, f"{service}-backup"] if self._backups else [service]

    def _open_soup(self, stack: ExitStack, service: str, settings: SoupSettings, counters: SoupCounters) -> None:
        account = Account(settings.logins)

        def new_server(name: str) -> SoupServer:
            return SoupServer(lambda: self._sessions.of_servers, self._loop.time(), settings, counters, account, name)

        for name in self._server_names(service):
            port = SoupPort(partial(new_server, name))
            stack.callback(port.close)
            self._ports[name] = port
            self._soup_ports[name] = port

    def _open_mold(self, stack: ExitStack) -> None:
        if "requests" in self._services:
            self._ports["requests"] = RequestPort(self._answer)
            stack.callback(self._ports["requests"].close)
        local = all(IPv4Address(host).is_loopback for host, _ in self._destinations)
        source = self._interface or (LOOPBACK if local else "0.0.0.0")
        self._sender = stack.enter_context(bound_socket(socket.SOCK_DGRAM, (source, 0)))
        if self._interface:
            self._sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(self._interface))
        addresses = self._destinations or free_addresses(2)
        names = "ABC"[: len(addresses)]
        for name, address in zip(names, addresses, strict=True):
            impairment = Impairment(self._faults, f"{self._seed} {name}")
            lag = self._lags.line if name == names[-1] else 0.0
            self.lines[name] = Line(name, address, impairment, self._packer(name), Delay(lag))

    def _packer(self, line: str) -> MoldLine:
        return MoldLine(self.session, f"{self._seed} {line} packing", heartbeat=self._settings.heartbeat)

    def _answer(self, request: bytes) -> bytes | None:
        self.counters.requests += 1
        packet = answer_request(self._sessions.of_servers, request)
        if packet is None or self._answer_rng.random() < self._faults.answer_loss:
            return None
        self.counters.answers += 1
        return packet

    def _send(self, line: Line, packets: list[bytes]) -> None:
        now = self._loop.time()
        if line.name not in self.switched_off:
            for packet in packets:
                line.in_flight.put(packet, now)
        for packet in line.in_flight.due(now):
            # A full buffer or a link that is down is one more way to lose a packet.
            with suppress(OSError):
                self._sender.sendto(packet, line.address)

    def _pump_line(self, line: Line) -> None:
        packets = line.packer.pull(self._loop.time())
        self._send(line, line.impairment.apply(packets))

    def _pump_servers(self) -> None:
        self._sessions.follow(self._loop.time())
        for port in self._soup_ports.values():
            port.pump()

    def _pump(self) -> None:
        """Sends all that is due, on every line and connection."""
        for line in self.lines.values():
            self._send(line, line.impairment.release())
            self._pump_line(line)
        self._pump_servers()

    def _tick(self) -> None:
        self._timer = self._loop.call_later(min(_LONGEST_TICK, self._settings.heartbeat / 2), self._tick)
        self._pump()
        now = self._loop.time()
        interval = self._faults.disconnect_every
        if interval and "soup" in self._soup_ports and now - self._last_cut_at >= interval:
            self._last_cut_at = now
            for name in self._server_names("soup"):
                self.cut(name)
