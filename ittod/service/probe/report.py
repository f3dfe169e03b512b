"""Puts what a channel's roll call has found into words."""

from collections import Counter
from math import inf

from ittod.channel.context import Context
from ittod.channel.roll_call import RollCall
from ittod.channel.sources.line import Line
from ittod.channel.sources.servers import Server
from ittod.channel.sources.source import Source
from ittod.channel.trust import Standing, Verdict
from ittod.feeds.detect import best_fits, misfit
from ittod.service.line_socket import SILENT_GROUP
from ittod.service.probe.results import Result
from ittod.transport.framing import Packet
from ittod.transport.runs import messages
from ittod.transport.sessions import session_name

_MESSAGES_TO_TELL_FEED = 2000  # the first
_CHECK_ADDRESS = "check this address against Nasdaq's table for the channel"
_ADVICE = {
    Verdict.UNREACHABLE: "check the address, the route to it and any firewall, and that the exchange is open",
    Verdict.REJECTED: "check `username` and the password",
    Verdict.CONTRADICTED: _CHECK_ADDRESS,
}


class Traffic:
    """What one live source has brought, whichever stream that is."""

    def __init__(self) -> None:
        self.latest: Packet | None = None
        self.began_at = inf
        self.messages = 0
        self.shapes: Counter[tuple[str, int]] = Counter()

    def add(self, packet: Packet, now: float) -> None:
        self.latest = packet
        self.began_at = min(self.began_at, now)
        self.messages += packet.end - packet.seq
        if self.shapes.total() < _MESSAGES_TO_TELL_FEED:
            self.shapes.update((chr(data[0]), len(data)) for data in messages(packet.body) if data)


class Report:
    def __init__(
        self, channel: str, context: Context, roll_call: RollCall, traffic: dict[Line, Traffic], seconds: float
    ) -> None:
        self._channel = channel
        self._context = context
        self._roll_call = roll_call
        self._traffic = traffic
        self._seconds = seconds

    def results(self) -> list[Result]:
        return [self._result(source) for source in self._context.sources.roll.sources]

    def _result(self, source: Source) -> Result:
        result = Result(self._channel, source.kind, source.address)
        if isinstance(source, Line):
            self._describe_line(source, self._traffic[source], result)
        elif source in self._context.sources.live and source.is_used:
            self._describe_stream(source, self._traffic_of_day(source), result)
        else:
            self._describe_server(source, result)
        result.problem = result.problem or self._problem(source)
        return result

    def _problem(self, source: Source) -> str | None:
        context = self._context
        dispute = self._roll_call.dispute()
        if dispute and source.verdict not in (Verdict.UNREACHABLE, Verdict.REJECTED):
            return f"nothing shows which side is right: {dispute}"
        if source.verdict in _ADVICE:
            return f"{source.reason}; {_ADVICE[source.verdict]}"
        if context.day is None:
            advice = "it cannot be asked until a line gives the session; mend the lines first"
            return advice if source.kind == "request" else None
        if source.is_used or context.day.ended or context.day.position == 1:
            return None
        return f"it could not be compared with the live source: {source.reason}; {_CHECK_ADDRESS}"

    def _describe_line(self, line: Line, traffic: Traffic, result: Result) -> None:
        if traffic.latest:
            self._describe_stream(line, traffic, result)
            loss = line.lost / max(line.lost + traffic.messages, 1)
            rate = traffic.messages / max(self._context.now - traffic.began_at, self._seconds)
            result.detail += f"; {rate:,.0f} messages a second, {loss:.1%} lost"
        elif line.problem:
            result.problem = f"{line.problem}; correct the address or `interface`, or stop whatever has the port"
        elif line.malformed and self._roll_call.live.misconfigured:
            result.problem = "it carries the other version of Mold; correct `feed`"
        elif line.malformed:
            result.problem = f"what it carries is not Mold; {_CHECK_ADDRESS}"
        else:
            advice = f"check the address; if the exchange is up, {SILENT_GROUP}"
            result.problem = f"nothing was heard in {self._seconds:g} s; {advice}"

    def _traffic_of_day(self, server: Source) -> Traffic:
        day = self._context.today
        traffic = Traffic()
        for run in day.merger.backlog.runs:
            traffic.add(Packet(day.session, run.seq, run.seq + run.count, run.body), day.began_at)
        traffic.latest = Packet(day.session, server.position, server.position, b"", ends_session=day.ended)
        return traffic

    def _describe_stream(self, source: Source, traffic: Traffic, result: Result) -> None:
        feed = self._context.feed
        latest = traffic.latest
        assert latest is not None
        wrong_feed = misfit(feed, traffic.shapes) if traffic.shapes else None
        label = feed.label if traffic.shapes else "no messages to tell the feed by"
        if wrong_feed:
            label = " or ".join(each.label for each in best_fits(traffic.shapes)) or "an unknown feed"
            result.problem = f"{wrong_feed}; correct `feed` or the address"
        ended = ", ended" if latest.ends_session else ""
        result.detail = f"session {session_name(latest.session)}{ended}, at message {max(latest.end - 1, 0):,}, {label}"
        for other in self._context.sources.live:
            if other is not source and other.is_used and source.is_used:
                result.detail += f"; agrees with {other}"

    def _describe_server(self, server: Source, result: Result) -> None:
        details = [self._roll_call.witnesses.snapshots.get(server, "")] if isinstance(server, Server) else []
        if self._context.day is None:
            details.append("" if server.trouble else "there was no live stream to compare it with")
        elif server.standing is Standing.PROVEN:
            details.append("it has the stream's messages")
        elif server.standing is Standing.PLACED:
            details.append("it has the stream's position; the feed was quiet")
        result.detail = "; ".join(filter(None, details))
