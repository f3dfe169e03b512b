"""The addresses of one channel, and an object for each."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from ittod.channel.limits import Limits
from ittod.channel.ports import Network, Service
from ittod.channel.sources.line import Line
from ittod.channel.sources.requests import Requester, RequestServer
from ittod.channel.sources.servers import Server, User
from ittod.channel.sources.source import Roll, Source
from ittod.channel.tasks import Turn
from ittod.channel.trust import SET_ASIDE, Role, Verdict
from ittod.feeds.table import Feed
from ittod.transport.soup import Login

MessageServer = RequestServer | Server  # a server that sends the day's numbered messages again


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
    is_probe: bool = False  # Every server is compared, even where another has matched, and no books are built.


class Sources:
    def __init__(self, setup: Setup, network: Network, turn: Turn) -> None:
        feed = setup.feed
        limits = setup.limits
        roll = self.roll = Roll(network.note)

        def servers(service: Service, accounts: Sequence[Account], role: Role) -> list[Server]:
            users: dict[str, User] = defaultdict(User)
            found = []
            for index, account in enumerate(accounts):
                login = Login(account.username, account.password, account.compressed)
                user = users[account.username.upper()]
                server = Server(service, index, account.address, login, user, feed, limits, network, roll, role, turn)
                found.append(server)
            return found

        self.lines = [Line(name, address, roll) for name, address in zip("ABC", setup.lines, strict=False)]
        self.requester = Requester(setup.request_servers, feed.text, limits, network, roll)
        self.soup = servers("soup", setup.soup, Role.WITNESS if self.lines else Role.LIVE_SERVER)
        self.glimpse = servers("glimpse", setup.glimpse, Role.WITNESS)
        self.live: Sequence[Source] = self.lines or self.soup
        self.message_servers: list[MessageServer] = [*self.requester.servers, *self.soup]

    def add_journal(self, path: str) -> Source:
        """Call it before the channel's first turn."""
        return Source("journal", path, self.roll, Role.JOURNAL)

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
