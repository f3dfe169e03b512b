"""Builds the parts of one channel. Each is given only the parts below it, and none is given the channel."""

from ittod.channel.lateness import Lateness
from ittod.channel.live import LiveSource
from ittod.channel.mold.ballots import Ballots
from ittod.channel.mold.source import MoldSource
from ittod.channel.ports import Network
from ittod.channel.proof.auditor import Auditor
from ittod.channel.proof.checks import Checker
from ittod.channel.proof.probations import Probations
from ittod.channel.proof.rechecks import Rechecks
from ittod.channel.proof.saved import EarlyBooks
from ittod.channel.proof.trials import Trials
from ittod.channel.recovery.attempt import Context, Way
from ittod.channel.recovery.plan import Recovery
from ittod.channel.recovery.replay import SoupServers
from ittod.channel.recovery.retransmission import RequestServers
from ittod.channel.recovery.snapshot import GlimpseServers
from ittod.channel.soup.source import SoupSource
from ittod.channel.sources.addresses import Setup, Sources
from ittod.ledger.ledger import Ledger


class Parts:
    def __init__(self, setup: Setup, network: Network) -> None:
        limits = self.limits = setup.limits
        ledger = self.ledger = Ledger(setup.feed, limits.remembered_trades, trusting=limits.on_fault == "count")
        sources = self.sources = Sources(setup, network)
        checker = self.checker = Checker(sources.requester, limits)
        self.lateness = Lateness(limits.max_delay, network.note)

        self.mold: MoldSource | None = None
        self.live: LiveSource
        replay: Way
        if sources.lines:
            has_servers = bool(sources.requester.servers or sources.logins)
            ballots = Ballots(checker, sources.soup, sources.glimpse, limits, has_servers)
            self.live = self.mold = MoldSource(sources.lines, ledger, ballots, limits)
            context = Context(ledger, self.live.judge, checker, limits)
            replay = SoupServers(context, sources.soup)
        else:
            self.live = replay = SoupSource(sources.soup, ledger, limits, bool(sources.glimpse))
            context = Context(ledger, self.live.judge, checker, limits)
        self.judge = self.live.judge

        requests = RequestServers(context, sources.requester)
        snapshot = GlimpseServers(context, sources.glimpse, setup.snapshot_layout)
        self.recovery = Recovery(context, self.live, sources.requester, requests, replay, snapshot)
        self.auditor = Auditor(context, sources.glimpse, setup.snapshot_layout, setup.audit_every, network.note)

        replay_servers = sources.soup if sources.lines else ()  # Where Soup is live, its own visits check them.
        self.trials = Trials(checker, replay_servers, sources.glimpse, limits)
        self.probations = Probations(Rechecks(checker, replay_servers, limits))
        self.early_books = EarlyBooks(ledger, self.live, checker, sources, network.note)
