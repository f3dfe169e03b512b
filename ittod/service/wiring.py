"""Real sockets to a channel's servers."""

import asyncio
import contextlib
import socket
from collections.abc import Callable
from functools import partial

import structlog

from ittod.channel.ports import Level, Service
from ittod.channel.sources.addresses import Account, Setup
from ittod.service.config import Address, ChannelConfig
from ittod.service.config.loading import Logins
from ittod.transport.endpoints import DatagramReader, SoupLink, describe
from ittod.transport.soup import SoupClient

_RESOLVE_EVERY = 10.0  # seconds between tries at a request server's name or route


def accounts_of(config: ChannelConfig, logins: Logins, service: str) -> tuple[Account, ...]:
    servers = zip(config.addresses[service], logins.get((config.name, service), []), strict=True)
    return tuple(Account(address, login.username, login.password, login.compressed) for address, login in servers)


def setup_of(config: ChannelConfig, logins: Logins) -> Setup:
    addresses = config.addresses
    return Setup(
        config.table,
        config.limits,
        lines=addresses["line"],
        request_servers=addresses["request"],
        soup=accounts_of(config, logins, "soup"),
        glimpse=accounts_of(config, logins, "glimpse"),
        expect=tuple(config.expect),
        snapshot_layout=config.spin_layout,
        audit_every=config.audit.every if config.audit else None,
    )


class Wiring:
    """A channel's Network. `wake` is called when a Soup connection has news, and `answered` with a server's answers."""

    def __init__(
        self,
        config: ChannelConfig,
        wake: Callable[[], None],
        answered: Callable[[int, list[bytes], bytes, float], None],
    ) -> None:
        self._config = config
        self._wake = wake
        self._answered = answered
        self._log = structlog.get_logger(channel=config.name)
        self._request_sockets: dict[int, DatagramReader] = {}
        self._tasks: list[asyncio.Task[None]] = []

    def open(self) -> None:
        servers = self._config.mold.request_servers if self._config.mold else []
        self._tasks = [asyncio.create_task(self._reach(index, server)) for index, server in enumerate(servers)]

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        for reader in self._request_sockets.values():
            reader.close()
        self._request_sockets.clear()

    async def _reach(self, index: int, server: Address) -> None:
        level: Level = "warning"
        while True:
            try:
                with contextlib.ExitStack() as stack:
                    found = await asyncio.get_running_loop().getaddrinfo(*server, type=socket.SOCK_DGRAM)
                    family, _, _, _, address = min(found, key=lambda each: each[0] != socket.AF_INET)
                    sock = stack.enter_context(socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK))
                    sock.connect(address)  # Then the kernel lets in only that server's answers.
                    self._request_sockets[index] = DatagramReader(sock, partial(self._answered, index))
                    stack.pop_all()
                return
            except OSError as error:
                self.note(level, "request_server_unreachable", server=str(server), reason=describe(error))
                level = "debug"
            await asyncio.sleep(_RESOLVE_EVERY)

    def request(self, server: int, datagram: bytes) -> None:
        if server in self._request_sockets:
            self._request_sockets[server].send(datagram)

    def dial(self, service: Service, server: int, client: SoupClient) -> SoupLink:
        section = self._config.glimpse if service == "glimpse" else self._config.soup
        assert section is not None
        return SoupLink(*section.servers[server].address, client, self._wake)

    def note(self, level: Level, event: str, **facts: object) -> None:
        getattr(self._log, level)(event, **facts)
