"""Asks a server whether it has the same messages as some samples. This is how every server proves itself."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from math import inf

from ittod.channel.limits import Limits
from ittod.channel.proof.evidence import Finding, Sample
from ittod.channel.sources.requests import Requester, RequestServer
from ittod.channel.sources.servers import Server
from ittod.channel.sources.source import Source, Verdict
from ittod.entries import Marker, Run
from ittod.transport.framing import Packet
from ittod.transport.runs import run_of
from ittod.transport.sessions import same_session, session_name
from ittod.transport.soup import Accepted, Ended, Event, Heartbeat

DIFFERENT_MESSAGES = "it has different messages under the same numbers"
_CATCH_UP = 0.5  # seconds in which a Soup server that is short of a sample must reach it
_PAUSE = 0.05  # seconds without another message, after which a Soup server is taken to have sent all that it has


class Check(ABC):
    """`findings` has an entry for each sample, which is None until the server has been heard on it."""

    def __init__(self, source: Source, samples: Sequence[Sample]) -> None:
        self.source = source
        self.samples = samples
        self.findings: list[Finding | None] = [None] * len(samples)
        self.was_cut = False  # A connection failed, so a sample that was not found may still be there.
        self.heard: deque[Run] = deque(maxlen=len(samples))  # the last messages that the server gave

    @property
    def done(self) -> bool:
        return None not in self.findings

    def has(self, index: int) -> bool:
        """Whether the server has that sample. One that ends just where a sample's messages begin has none of them."""
        return self.findings[index] is (Finding.SAME if self.samples[index].run.count else Finding.FITS)

    @abstractmethod
    def poll(self, now: float) -> None: ...

    def abandon(self, now: float) -> None:
        self.findings = [finding or Finding.UNKNOWN for finding in self.findings]

    def _mark_if_agreed(self) -> None:
        if Finding.SAME in self.findings:
            self.source.mark(Verdict.PROVEN, "it has the same messages")
        elif Finding.FITS in self.findings and Finding.DIFFERENT not in self.findings:
            self.source.mark(Verdict.PROVEN, "it is at the same message")


class RequestCheck(Check):
    """Each sample is requested every `request_retry` seconds, for `request_timeout` seconds."""

    source: RequestServer

    def __init__(self, server: RequestServer, samples: Sequence[Sample], requester: Requester, limits: Limits) -> None:
        super().__init__(server, samples)
        self.answered = False
        self._requester = requester
        self._limits = limits
        # Tries are counted, and not timed, so that a pause of the daemon is not held against the server.
        self._tries_left = max(1, round(limits.request_timeout / limits.request_retry))
        self._due_at = -inf

    @staticmethod
    def _numbers(sample: Sample) -> tuple[int, int]:
        """The first and the count. For a position, the last message shows that it is reached, and the next passed."""
        run = sample.run
        return (run.seq, run.count) if run.count else (max(run.seq - 1, 1), 2)

    def poll(self, now: float) -> None:
        if now < self._due_at or self.done:
            return
        if not self._tries_left:
            self._give_up(now)
            return
        for sample, finding in zip(self.samples, self.findings, strict=True):
            if finding is None and not self._requester.send(self.source, sample.session, *self._numbers(sample), now):
                return
        self._tries_left -= 1
        self._due_at = now + self._limits.request_retry

    def _give_up(self, now: float) -> None:
        if not self.answered and now - self.source.answered_at >= self._limits.request_timeout:
            self.source.set_aside(Verdict.UNREACHABLE, f"no answer for {self._limits.request_timeout:g} s")
        self.abandon(now)

    def hear(self, packet: Packet, now: float) -> None:
        name = session_name(packet.session)
        for index, sample in enumerate(self.samples):
            if self.findings[index] or packet.seq != self._numbers(sample)[0] or not same_session(name, sample.name):
                continue
            self.answered = True
            self.heard.append(run_of(packet))
            self.findings[index] = sample.compare(run_of(packet)) or Finding.FITS
        self._mark_if_agreed()
        if all(finding is Finding.DIFFERENT for finding in self.findings):
            self.source.contradict(DIFFERENT_MESSAGES, now)


class SoupCheck(Check):
    """Logs in once for each sample, a message before it."""

    source: Server

    def __init__(self, server: Server, samples: Sequence[Sample], limits: Limits, now: float) -> None:
        super().__init__(server, samples)
        self._limits = limits
        self._problem = DIFFERENT_MESSAGES
        self._log_in(now)

    @property
    def _sample(self) -> Sample:
        return self.samples[self.findings.index(None)]

    def _log_in(self, now: float) -> None:
        self._reached = 0  # the end of the last message that has come
        self._heard_at = now
        self._give_up_at = inf
        self.source.log_in(None, max(self._sample.run.seq - 1, 1), now)

    def poll(self, now: float) -> None:
        if self.done:
            return
        findings = (self._weigh(event, now) for event in self.source.poll(now))
        finding = next(filter(None, findings), None) or self._weigh_silence(now)
        if finding:
            self._conclude(finding, now)

    def _weigh(self, event: Event, now: float) -> Finding | None:
        sample = self._sample
        self._heard_at = now
        match event:
            case Accepted(session, seq):
                if not same_session(session_name(session), sample.name):
                    self._problem = f"it serves session {session_name(session)}, not {sample.name}"
                    return Finding.DIFFERENT
                # A server may accept a number that it has not reached, so only a message shows where it is.
                self._reached = 1 if seq == 1 else 0
                if seq < sample.run.seq - 1:  # On a busy feed it sends no heartbeat, and may take all day to get there.
                    self._give_up_at = now + _CATCH_UP
                return Finding.UNKNOWN if seq > max(sample.end - 1, 1) else None
            case Run():
                self._reached = event.seq + event.count
                self.heard.append(event)
                return sample.compare(event)
            case Heartbeat() | Marker() | Ended():
                return Finding.FITS if self._reached == sample.run.seq else Finding.UNKNOWN
        self.was_cut = True
        return Finding.UNKNOWN

    def _weigh_silence(self, now: float) -> Finding | None:
        client = self.source.client
        if not self.source.in_use:
            self.was_cut = True
            return Finding.UNKNOWN
        is_at_position = not self._sample.run.count and self._reached == self._sample.end
        if is_at_position and client and client.between_packets and now - self._heard_at >= _PAUSE:
            return Finding.FITS
        return Finding.UNKNOWN if now >= self._give_up_at else None

    def _conclude(self, finding: Finding, now: float) -> None:
        self.findings[self.findings.index(None)] = finding
        self.source.hang_up(now)
        self._mark_if_agreed()
        if self.source.verdict in (Verdict.UNREACHABLE, Verdict.REJECTED):
            self.abandon(now)
        elif not self.done:
            self._log_in(now)
        elif all(each is Finding.DIFFERENT for each in self.findings):
            self.source.contradict(self._problem, now)

    def abandon(self, now: float) -> None:
        if not self.done:
            self.source.hang_up(now)
        super().abandon(now)


class MarkerCheck(Check):
    """Reads a GLIMPSE snapshot only for the number that it ends with. Without samples, it tries any login."""

    source: Server

    def __init__(self, server: Server, samples: Sequence[Sample], limits: Limits, now: float) -> None:
        super().__init__(server, samples)
        self._give_up_at = now + limits.rebuild_max
        self.marker: int | None = None
        self._finished = False
        server.log_in(None, 1, now)

    @property
    def done(self) -> bool:
        return self._finished

    def poll(self, now: float) -> None:
        if self._finished:
            return
        for event in self.source.poll(now):
            if isinstance(event, Marker):
                self.marker = event.next_seq
            if isinstance(event, Marker | Heartbeat | Ended) or not self.samples:
                self.abandon(now)
        if not self.source.in_use or now >= self._give_up_at:
            self.abandon(now)

    def abandon(self, now: float) -> None:
        if not self._finished:
            self.source.hang_up(now)
        self._finished = True
        super().abandon(now)


class Checker:
    """Runs checks to their end, even if whoever asked has lost interest, so that each server gets its verdict."""

    def __init__(self, requester: Requester, limits: Limits) -> None:
        self.running: list[Check] = []
        self._requester = requester
        self._limits = limits

    def ask_request_server(self, server: RequestServer, samples: Sequence[Sample], now: float) -> Check | None:
        """None if the server has yet to answer an earlier check."""
        earlier = [check for check in self.running if isinstance(check, RequestCheck) and check.source is server]
        if any(not check.answered for check in earlier):
            return None
        for check in earlier:
            check.abandon(now)
        return self._start(RequestCheck(server, samples, self._requester, self._limits), now)

    def ask_soup_server(self, server: Server, samples: Sequence[Sample], now: float) -> Check:
        return self._start(SoupCheck(server, samples, self._limits, now), now)

    def ask_for_marker(self, server: Server, samples: Sequence[Sample], now: float) -> MarkerCheck:
        check = MarkerCheck(server, samples, self._limits, now)
        self._start(check, now)
        return check

    def ask_all(self, soup: Sequence[Server], samples: Sequence[Sample], now: float) -> list[Check]:
        """Asks every request server, and those of the Soup servers, that may be asked now."""
        checks = [self.ask_request_server(server, samples, now) for server in self._requester.servers]
        checks += [self.ask_soup_server(server, samples, now) for server in soup if server.ready(now)]
        return [check for check in checks if check]

    def _start(self, check: Check, now: float) -> Check:
        self.running.append(check)
        if isinstance(check, RequestCheck):
            check.poll(now)
        return check

    def hear(self, server: RequestServer, packet: Packet, now: float) -> None:
        for check in self.running:
            if isinstance(check, RequestCheck) and check.source is server and not check.done:
                check.hear(packet, now)

    def poll(self, now: float) -> None:
        if self.running:
            for check in self.running:
                check.poll(now)
            self.running = [check for check in self.running if not check.done]

    def abandon_all(self, now: float) -> None:
        for check in self.running:
            check.abandon(now)
        self.running = []
