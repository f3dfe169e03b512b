"""Asks each server whether it has the day, so that a wrong address or password is known before a gap depends on it."""

from math import inf

from ittod.channel.checks.questions import failure_of, prove
from ittod.channel.checks.snapshots import download, match_snapshot
from ittod.channel.context import Context
from ittod.channel.evidence import AGREES, Finding
from ittod.channel.sources.addresses import MessageServer
from ittod.channel.sources.pace import Pace
from ittod.channel.sources.requests import RequestServer
from ittod.channel.sources.servers import Server
from ittod.channel.tasks import Steps, Task
from ittod.channel.trust import SET_ASIDE, Stage, Standing, Verdict
from ittod.ledger.ledger import Ledger


class Witnesses:
    """A server is asked until it has matched by its messages, and again whenever it has failed since."""

    def __init__(self, context: Context) -> None:
        limits = context.limits
        sources = context.sources
        self.tasks: dict[MessageServer, Task[Finding]] = {}
        self.snapshots: dict[Server, str] = {}  # what each one's last snapshot held, for the probe
        self._context = context
        self._message_servers = sources.message_servers if sources.lines else []
        logins = [server for server in (*self._message_servers, *sources.glimpse) if isinstance(server, Server)]
        self._paces: dict[MessageServer, Pace] = {server: server.retries for server in sources.requester.servers}
        self._paces |= {server: Pace(limits.rebuild_min, limits.rebuild_max) for server in logins}
        self._logins_wanted = True

    def begin_day(self) -> None:
        self.stop()
        for pace in self._paces.values():
            pace.reset()

    def stop(self) -> None:
        for task in self.tasks.values():
            task.stop()
        self.tasks.clear()

    def poll(self, is_recovering: bool) -> None:
        """A channel that is recovering has its own use for the logins, and learns as much by it."""
        context = self._context
        trust = context.trust
        is_undecided = trust.stage is Stage.ROLL_CALL and trust.has_waited
        self._logins_wanted = not is_recovering or is_undecided or bool(trust.objectors)
        for server, pace in self._paces.items():
            if server not in self.tasks and (steps := self._question(server, pace)):
                self.tasks[server] = Task(steps)
            if (task := self.tasks.get(server)) and task.step():
                del self.tasks[server]
                if failure_of(server) is Finding.FAILED and self._is_unsettled(server, task.result):
                    pace.use(context.now)

    def _is_unsettled(self, server: MessageServer, finding: Finding | None) -> bool:
        day = self._context.day
        is_placed_again = finding is Finding.PLACED and day is not None and day.sample() is not None
        return finding not in AGREES or is_placed_again or (day is not None and day.ended)

    def _question(self, server: MessageServer, pace: Pace) -> Steps[Finding] | None:
        context = self._context
        if context.setup.is_probe and server.verdict in SET_ASIDE:
            return None
        if isinstance(server, Server):
            if not server.is_free(context.now):
                return None
            if server.verdict is Verdict.REJECTED:
                return self.try_login(server)
            if not self._logins_wanted:
                return None
        trust = context.trust
        # The servers are not asked about a stream that the roll call may yet exchange for another.
        is_decided = trust.stage is not Stage.ROLL_CALL or trust.has_advanced or trust.has_waited
        if context.day is None or not is_decided or not pace.ready(context.now):
            return None
        if isinstance(server, Server) and server.kind == "glimpse":
            return self._glimpse_question(server)
        return self._prove(server, pace) if self._is_due(server) else None

    def _is_due(self, server: MessageServer) -> bool:
        context = self._context
        day = context.today
        if day.ended and server.standing is not Standing.UNHEARD and not context.trust.objectors:
            # Lines that are lost overnight cannot say that the closing books are yesterday's, but a Soup server can.
            is_dark = context.now - day.heard_at >= context.limits.line_timeout
            is_recent = context.now - day.ended_at < context.limits.ended_timeout
            return isinstance(server, Server) and is_dark and is_recent and server.is_used
        if isinstance(server, RequestServer):
            if day.position == 1:
                return False
            if context.now - server.unanswered_since >= context.limits.request_timeout:
                return True
        elif not server.is_tried:
            return True
        return not self.has_matched(server) or server.trouble is not None

    def has_matched(self, server: MessageServer) -> bool:
        """A position will do only while there is no message to compare."""
        is_placed = server.standing is Standing.PLACED and not self._context.trust.has_messages
        return is_placed or server.standing is Standing.PROVEN

    def _prove(self, server: MessageServer, pace: Pace) -> Steps[Finding]:
        """A server that lags is asked for the same messages again, since it would never have the newest."""
        context = self._context
        deadline = context.now + context.patience
        sample = context.today.sample()
        while (finding := (yield from prove(context, server, sample))) is Finding.NOT_YET or self._is_mute(server):
            yield from context.sleep(pace.use(context.now))
            sample = sample or context.today.sample()
            if sample is None and context.now >= deadline:
                server.fail(Verdict.CONTRADICTED, server.reason)
                return Finding.FAILED
            while isinstance(server, Server) and not self._logins_wanted:
                yield
            if self.has_matched(server) and not self._is_mute(server):
                return Finding.SAME
        return finding

    @staticmethod
    def _is_mute(server: MessageServer) -> bool:
        """Whether it has not answered, and may only be lagging."""
        return isinstance(server, RequestServer) and server.unanswered_since < inf and not server.trouble

    def _glimpse_question(self, server: Server) -> Steps[Finding] | None:
        if any(each.standing is Standing.UNHEARD and each in self.tasks for each in self._message_servers):
            return None
        if self._needs_snapshot(server):
            return self._compare_snapshot(server)
        is_due = not server.is_tried or server.trouble is Verdict.UNREACHABLE
        return self.try_login(server) if is_due and not self._context.today.ended else None

    def may_need_snapshot(self, server: Server) -> bool:
        """Whether it is expected to be matched soon, by a snapshot that may lag."""
        return server.verdict not in SET_ASIDE and self._needs_snapshot(server)

    def _needs_snapshot(self, server: Server) -> bool:
        """A snapshot takes as much memory as the books, so one is loaded only if no other server has matched."""
        context = self._context
        trust = context.trust
        # One that is stuck, or far ahead, cannot be compared. Recovery still tries it when it needs a snapshot.
        if self.has_matched(server) or server.trouble is Verdict.CONTRADICTED:
            return False
        if context.footing and context.footing.source is server:
            return context.footing.is_asked_again
        if context.setup.is_probe:
            return True
        is_in_question = trust.has_messages or trust.stage is Stage.ROLL_CALL or bool(trust.objectors)
        return is_in_question and not trust.is_vouched_for

    def _compare_snapshot(self, server: Server) -> Steps[Finding]:
        context = self._context
        asked_at = context.now
        scratch = Ledger(context.feed)
        try:
            marker = yield from download(context, server, scratch)
            books = scratch.loading
            if marker is None or books is None:
                return Finding.FAILED
            self.snapshots[server] = f"a snapshot of {books.instruments:,} instruments, at message {marker - 1:,}"
            # A live Soup connection is not given up for this, unless a dispute has ended it already.
            servers = context.sources.message_servers if context.setup.is_probe or context.trust.objectors else ()
            return (yield from match_snapshot(context, server, books, marker, asked_at, servers))
        finally:
            if scratch.loading and context.ledger.retire:
                context.ledger.retire(scratch.loading)

    def try_login(self, server: Server) -> Steps[Finding]:
        context = self._context
        while True:
            while not server.is_free(context.now):
                yield
            with server.connection(None, 1 if server.kind == "glimpse" else 0, context.now) as client:
                while not server.poll(context.now):
                    yield
            if client.accepted:
                server.hear("it accepts the login")
                return Finding.SAME
            if not server.is_busy:
                return Finding.FAILED
