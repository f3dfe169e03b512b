"""The addresses of one channel, and an object for each."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ittod.channel.limits import Limits
from ittod.channel.mold.line import Line
from ittod.channel.ports import Network, Service
from ittod.channel.sources.requests import Requester
from ittod.channel.sources.servers import Server
from ittod.channel.sources.source import SET_ASIDE, Source, Verdict
from ittod.feeds.table import Feed
from ittod.transport.soup import Login


@dataclass(frozen=True)
class Account:
    """A Soup or GLIMPSE server, and the login that it takes."""

    address: str
    username: str
    password: str = field(repr=False)
    compressed: bool


@dataclass(frozen=True)
class Setup:
    """The addresses are only names here. The Network knows each by its place in its list."""

    feed: Feed
    limits: Limits
    lines: Sequence[str] = ()
    request_servers: Sequence[str] = ()
    soup: tuple[Account, ...] = ()
    glimpse: tuple[Account, ...] = ()
    expect: tuple[str, ...] = ()  # underlyings or tickers that the directory must list, in capitals
    snapshot_layout: Feed | None = None  # if it is not to be told from the snapshot's first message
    audit_every: float | None = None


class Sources:
    def __init__(self, setup: Setup, network: Network) -> None:
        limits = setup.limits

        def servers(service: Service, accounts: Sequence[Account], limits: Limits) -> list[Server]:
            found = []
            for index, account in enumerate(accounts):
                login = Login(account.username, account.password, account.compressed)
                found.append(Server(service, index, account.address, login, setup.feed, limits, network))
            return found

        # A channel with no other live source cannot afford to wait for Soup as long as for a rebuild.
        hasty = replace(limits, rebuild_max=min(limits.rebuild_max, limits.reconnect_max))
        self.lines = [Line(name, address, network.note) for name, address in zip("ABC", setup.lines, strict=False)]
        self.requester = Requester(setup.request_servers, setup.feed.text, limits, network)
        self.soup = servers("soup", setup.soup, limits if self.lines else hasty)
        self.glimpse = servers("glimpse", setup.glimpse, limits)
        self.journal: Source | None = None

    @property
    def logins(self) -> list[Server]:
        return [*self.glimpse, *self.soup]

    def problems(self) -> list[str]:
        """Of the sources that are set aside. That lines are silent goes without saying."""
        servers = [*self.requester.servers, *self.logins]
        troubled: list[Source] = [line for line in self.lines if line.problem or line.verdict is Verdict.CONTRADICTED]
        troubled += [server for server in servers if server.verdict in SET_ASIDE]
        return [f"{source}: {source.reason}" for source in troubled]

    def services(self) -> dict[str, dict[str, object]]:
        """GLIMPSE and Soup, each summed over its servers."""
        summary: dict[str, dict[str, object]] = {}
        for service, servers in (("glimpse", self.glimpse), ("soup", self.soup)):
            if servers:
                problems = [f"{server}: {server.reason}" for server in servers if server.verdict in SET_ASIDE]
                summary[service] = {
                    "logged_in": any(server.logged_in for server in servers),
                    "logins": sum(server.logins for server in servers),
                    "rejected": any(server.verdict is Verdict.REJECTED for server in servers),
                    "problem": "; ".join(problems) or None,
                }
        return summary

    @property
    def all(self) -> list[Source]:
        journal = [self.journal] if self.journal else []
        return [*self.lines, *self.requester.servers, *self.soup, *self.glimpse, *journal]
