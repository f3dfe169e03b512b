"""Chooses the server that brings the day. A connection takes two logins: one for the position, and one to follow."""

from math import inf

from ittod.channel.checks.questions import note_lacking
from ittod.channel.checks.window import WINDOW
from ittod.channel.context import Context
from ittod.channel.evidence import SAMPLE_MESSAGES
from ittod.channel.live.soup.backups import Backups
from ittod.channel.live.soup.connection import Connection
from ittod.channel.live.soup.listening import Start, listen, note_login
from ittod.channel.live.soup.progress import Progress, Target
from ittod.channel.live.soup.slip import Slip
from ittod.channel.live.source import LiveSources, take
from ittod.channel.sources.heard import Heard
from ittod.channel.sources.pace import Pace
from ittod.channel.sources.servers import Server
from ittod.channel.sources.source import Source
from ittod.channel.tasks import Steps, Task
from ittod.channel.trust import Stage, Standing, Verdict
from ittod.entries import Marker
from ittod.transport.soup import Event, Failed, Heartbeat

NEEDS_MOLD = 'it ends its replay with "M" and sends no live messages, so the channel needs Mold: add [channel.mold]'


class SoupServers(LiveSources):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        limits = context.limits
        self.servers = context.sources.soup
        self.may_follow = False  # The channel sets this and the next.
        self.awaits_snapshot = False  # Only the newest messages are wanted.
        self.progress: Progress | None = None  # of the connection that is followed
        self.backups = Backups(context)
        self.task = Task(self._steps())
        self._target: Target | None = None
        self._slip = Slip()
        self._heard_at = -inf
        self._listened_at = dict.fromkeys(self.servers, -inf)
        self._current_until = -inf  # while the connection is left for a moment, to match a backup
        self._began_at_first: set[Server] = set()  # those whose last login for the newest message began at 1
        longest = min(limits.rebuild_max, limits.reconnect_max)
        self._listens = {server: Pace(limits.rebuild_min, longest) for server in self.servers}
        self._stalled: tuple[Progress, float] | None = None  # a connection that was ended for that, and when

    def poll(self) -> None:
        self.task.step()
        progress = self.progress
        if (progress and progress.is_current) or self._context.now < self._current_until:
            self.behind = None
        elif progress and self._slip.seconds > self._context.limits.max_delay:
            self.behind = f"the messages of {progress.target.server} come {self._slip.seconds:.1f} s late"
        else:
            self.behind = "catching up with the Soup server"

    def take_up(self, source: Source, heard: Heard) -> None:
        assert isinstance(source, Server)
        day = self._context.today
        source.heard = None
        source.is_tried = True
        self._heard_at = heard.heard_at
        if not day.position:
            day.start_at(heard.packets[0].seq)
            self._slip = Slip()
            self.backups.begin_day()
        for packet in heard.packets:
            if run := take(day, source, packet, self._context.ledger.next_seq, self._context.now):
                day.merger.backlog.add(run)
        if source not in self._began_at_first:
            source.position = heard.position

    @property
    def is_streaming(self) -> bool:
        return self.progress is not None or self._context.today.ended

    @property
    def silent_at(self) -> float:
        return self._heard_at + self._context.limits.line_timeout

    def silence(self) -> str | None:
        if self._context.now < self.silent_at:
            return None
        return f"{self.progress.target.server} is silent" if self.progress else "not logged in"

    def may_bring(self, gap: range) -> bool:
        if self.progress is None:
            return True
        return self.progress.next_seq <= gap.start or self._can_replay(gap.start)

    def _can_replay(self, seq: int) -> bool:
        return any(server.is_used and server.lacks_before <= seq for server in self.servers)

    # Which server is next

    def _steps(self) -> Steps[None]:
        while True:
            if backup := self.backups.unmatched():
                yield from self.backups.match(backup)
            server = self._choose()
            if server is None or not server.is_free(self._context.now):
                yield
            elif self._target and self._can_follow_now(server):
                yield from self._follow(self._target)
                yield
            else:
                yield from self._listen(server)

    def _choose(self) -> Server | None:
        context = self._context
        is_calling = context.trust.stage is Stage.ROLL_CALL
        if context.look_ups:
            return None
        for server in self.servers:  # Each is heard once a day, before the day is followed.
            if server.standing is Standing.UNHEARD and not server.trouble and (is_calling or not server.is_tried):
                return server
        # Until the day may be followed, the servers are only heard now and then, in case they have more to show.
        ready = list(filter(self._is_ready, self.servers))
        if context.day and not self.may_follow:
            is_due = context.now - max(self._listened_at.values()) >= context.limits.rebuild_min
            return min(ready, key=self._listened_at.__getitem__, default=None) if is_due else None
        return min(ready, key=self._preference, default=None)

    def _is_ready(self, server: Server) -> bool:
        now = self._context.now
        is_about_to_be = server.is_busy and server.is_used and not server.trouble
        is_due = self._can_follow_now(server) or self._listens[server].ready(now)
        return is_due and (server.ready_at <= now or is_about_to_be)

    def _preference(self, server: Server) -> tuple[float, ...]:
        """The lowest comes first, and of equals the first that is listed."""
        return (
            server not in self.backups.due_a_visit,
            server.standing in (Standing.STILL, Standing.OPPOSED, Standing.LEFT, Standing.OVERTAKEN),
            server.lacks_before > self._context.ledger.next_seq,
            server.trouble is not None,
            not server.is_used,
            self.backups.left_at[server],
        )

    def _can_follow_now(self, server: Server) -> bool:
        """Whether the last login was to this server, and showed that it has all that is wanted."""
        context = self._context
        day = context.day
        if day is None or self._target is None or self._target.server is not server:
            return False
        if not (self.may_follow and server.is_used) or server.heard:
            return False
        if day.ended and context.ledger.next_seq >= day.position and server not in self._began_at_first:
            return False
        return server.position >= day.position or server in self._began_at_first

    def _listen(self, server: Server) -> Steps[None]:
        context = self._context
        asked_at = context.now
        self._target = None
        self.backups.due_a_visit.discard(server)
        answer = yield from listen(context, server, must_advance=not server.is_used and len(self.servers) > 1)
        if answer is None:
            return
        self._listened_at[server] = context.now
        start, packets = answer
        if start is Start.NEVER_LIVE:
            self._note_marker(server)
            return
        if start is Start.FIRST and server not in self._began_at_first:
            self._began_at_first.add(server)  # The next login will show whether it always does.
            return
        if start is Start.NEWEST:
            self._began_at_first.discard(server)
        self._target = Target(server, packets[-1].end if start is Start.NEWEST else None, context.now)
        self._judge_stall(self._target)
        if start is Start.NEWEST or not server.is_used:
            note_login(context, server, packets)
        yield  # The arbiter compares it with the day meanwhile.
        is_about_to_be_followed = server.is_used and not (self.may_follow or context.trust.objectors)
        if not (self._can_follow_now(server) or is_about_to_be_followed):
            self._listens[server].use(context.now)
            if server.is_used and not server.heard and server.position < context.today.position:
                note_lacking(context, server, server.position, asked_at)

    def _judge_stall(self, target: Target) -> None:
        if self._stalled and self._stalled[0].target.server is target.server:
            progress, hung_up_at = self._stalled
            limits = self._context.limits
            seconds = progress.seconds_behind(target, hung_up_at)
            if seconds <= limits.max_delay:
                self._slip.disprove()
            elif seconds > limits.line_lag and not progress.has_gained(target):
                reason = "its messages come more slowly than the feed runs"
                target.server.give_up(Verdict.CONTRADICTED, reason, self._context.now)
        self._stalled = None

    def _note_marker(self, server: Server) -> None:
        server.give_up(Verdict.CONTRADICTED, NEEDS_MOLD, self._context.now)
        self.misconfigured = f"{server}: {NEEDS_MOLD}"

    # The connection that brings the day

    def _follow(self, target: Target) -> Steps[None]:
        context = self._context
        day = context.today
        server = target.server
        # It begins a little early, so that its first messages can be compared.
        first = day.position - WINDOW if self.awaits_snapshot else context.ledger.next_seq - SAMPLE_MESSAGES
        first = max(first, server.lacks_before)
        connection = Connection(context, target, first, self._slip, self.backups)
        with server.connection(day.name, first, context.now) as client:
            while context.day is day and server.is_used and self.may_follow and not context.look_ups:
                if not all(self._handle(connection, server, event) for event in server.poll(context.now)):
                    break
                if self.progress and not client.behind and self._must_leave(self.progress):
                    break
                yield
            if client.accepted or not server.is_busy:
                self._target = None
        self.progress = None
        if server.heard:
            self._listens[server].use(context.now)

    def _handle(self, connection: Connection, server: Server, event: Event) -> bool:
        """False if the connection is over."""
        self._heard_at = self._context.now
        if isinstance(event, Marker):
            self._note_marker(server)
        if isinstance(event, Marker | Failed):
            self._heard_at = self._context.today.heard_at if server.is_busy else -inf
        if isinstance(event, Heartbeat):
            self.misconfigured = None
        goes_on = connection.handle(event)
        self.progress = connection.progress
        return goes_on

    def _must_leave(self, progress: Progress) -> bool:
        context = self._context
        server = progress.target.server
        progress.note_time()
        gap = context.today.merger.gap(context.ledger.next_seq)
        if gap and gap.start < progress.next_seq and self._can_replay(gap.start) and not self.awaits_snapshot:
            return True
        if self.backups.unmatched():
            self._current_until = context.now + context.limits.max_delay if progress.is_current else -inf
            return True
        if progress.is_stalled:
            self._stalled = progress, context.now
            return True
        if not progress.is_current:
            return False
        self._listens[server].reset()
        if server.trouble:
            server.recover()
        if is_too_quiet := self.backups.is_too_quiet(server):
            self.backups.turn_from(server)
        return is_too_quiet
