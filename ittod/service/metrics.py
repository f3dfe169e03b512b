"""The Prometheus endpoint and the health check. Both are views of the daemon's status."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Iterable
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ittod.channel.ports import State
from ittod.service.config import Address

_REQUEST_BYTES = 8192
_REQUEST_SECONDS = 5.0
_MOST_CLIENTS = 16  # Past this a connection is closed unanswered.

# A name that ends in _total is a counter.
_CHANNEL = {
    "stale": ("channel_stale", "1 while the channel's books are stale"),
    "seq": ("channel_sequence", "The last message applied"),
    "lag": ("channel_lag_messages", "Messages known to exist and not yet applied"),
    "rate": ("channel_message_rate", "Messages applied in the last second"),
    "messages": ("channel_messages_total", "Messages applied"),
    "stale_seconds": ("channel_stale_seconds_total", "Time spent stale"),
    "instruments": ("channel_instruments", "Instruments with a book"),
    "sides": ("channel_sides", "Orders and halves of quotes held"),
    "held_bytes": ("channel_held_bytes", "Messages held back, in bytes"),
    "requests": ("channel_requests_total", "Requests sent to request servers"),
    "answers": ("channel_answers_total", "Requests answered"),
}
_LINE = {
    "packets": ("line_packets_total", "Datagrams received"),
    "first_arrivals": ("line_first_arrivals_total", "Messages that came on this line first"),
    "lost": ("line_lost_messages_total", "Messages that this line passed over"),
    "malformed": ("line_malformed_packets_total", "Datagrams that were not Mold packets"),
    "strays": ("line_stray_packets_total", "Packets set aside for their session or number"),
    "kernel_drops": ("line_kernel_drops_total", "Datagrams dropped because the receive buffer was full"),
    "silent": ("line_silent", "1 while the line is silent"),
    "silent_seconds": ("line_silent_seconds", "Time since the line was last heard"),
}
_SERVICE = {
    "logins": ("soup_logins_total", "Logins accepted"),
    "rejected": ("soup_rejected", "1 while the last login's credentials were rejected"),
}
_RECORDING = {
    "ok": ("recording_ok", "0 while recording has stopped"),
    "missed": ("recording_missed_messages_total", "Messages left out of the journal while recording had stopped"),
    "bytes": ("recording_bytes_total", "Bytes written to journals"),
    "checkpoints": ("recording_checkpoints_total", "Checkpoints taken"),
    "checkpoint_failures": ("recording_checkpoint_failures_total", "Checkpoints that failed"),
}
_DAEMON = {
    "connections": ("connections", "Clients connected to the socket"),
    "subscriptions": ("subscriptions", "Open subscriptions"),
    "queued_bytes": ("queued_bytes", "Events queued for slow readers"),
    "conflations": ("conflations_total", "States replaced by a newer one before a reader had room"),
    "loop_delay_seconds": ("loop_delay_seconds", "The event loop's longest delay in the last minute"),
    "resident_bytes": ("resident_bytes", "Resident memory"),
    "open_files": ("open_files", "Open file descriptors"),
}


class _Snapshot(Collector):
    def __init__(self, status: dict[str, Any]) -> None:
        self._families: dict[str, GaugeMetricFamily | CounterMetricFamily] = {}
        self._add_all(_DAEMON, status["daemon"])
        for reason, count in status["daemon"]["disconnects"].items():
            self._add("disconnects_total", "Clients sent away", count, reason=reason)
        for channel in status["channels"]:
            self._add_channel(channel, channel["channel"])

    def _add_channel(self, channel: dict[str, Any], name: str) -> None:
        self._add_all(_CHANNEL, channel, channel=name)
        self._add_all(_RECORDING, channel.get("recording", {}), channel=name)
        for state in State:
            self._add("channel_state", "1 for the present state", state == channel["state"], channel=name, state=state)
        for rung, count in channel["gaps"].items():
            self._add("channel_gaps_total", "Gaps, by the rung that filled them", count, channel=name, rung=rung)
        for kind, count in channel["counters"].items():
            self._add("channel_anomalies_total", "Messages that broke a book rule", count, channel=name, kind=kind)
        for line in channel["lines"]:
            self._add_all(_LINE, line, channel=name, line=line["name"])
        for service, facts in channel["services"].items():
            self._add_all(_SERVICE, facts, channel=name, service=service)

    def _add_all(self, table: dict[str, tuple[str, str]], facts: dict[str, Any], **labels: str) -> None:
        for key, (name, meaning) in table.items():
            if facts.get(key) is not None:
                self._add(name, meaning, facts[key], **labels)

    def _add(self, name: str, meaning: str, value: float, **labels: str) -> None:
        if name not in self._families:
            family = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            self._families[name] = family(f"ittod_{name}", meaning, labels=list(labels))
        self._families[name].add_metric([str(label) for label in labels.values()], value)

    def collect(self) -> Iterable[Metric]:
        return self._families.values()


def _answer(request: bytes, status: Callable[[], dict[str, Any]]) -> tuple[str, bytes]:
    method, _, rest = request.partition(b" ")
    path = rest.partition(b" ")[0].partition(b"?")[0]
    if method not in (b"GET", b"HEAD"):
        return "405 Method Not Allowed", b"use GET\n"
    if path == b"/metrics":
        return "200 OK", generate_latest(_Snapshot(status()))
    if path != b"/health":
        return "404 Not Found", b"try /metrics or /health\n"
    channels = status()["channels"]
    body = "".join(f"{each['channel']} {each['state']}{' stale' * each['stale']}\n" for each in channels).encode()
    return "503 Service Unavailable" if any(each["stale"] for each in channels) else "200 OK", body


@contextlib.asynccontextmanager
async def serving_metrics(address: Address, status: Callable[[], dict[str, Any]]) -> AsyncIterator[None]:
    """It runs on the event loop, so an answer also shows that the loop is turning."""
    clients: set[asyncio.StreamWriter] = set()

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(clients) >= _MOST_CLIENTS:
            writer.transport.abort()
            return
        clients.add(writer)
        try:
            async with asyncio.timeout(_REQUEST_SECONDS):
                request = await reader.readuntil(b"\r\n\r\n")
                code, body = _answer(request, status)
                head = f"HTTP/1.1 {code}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
                head += f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
                writer.write(head.encode() + (b"" if request.startswith(b"HEAD") else body))
                writer.close()
                await writer.wait_closed()
        except (OSError, asyncio.IncompleteReadError, asyncio.LimitOverrunError, asyncio.CancelledError):
            writer.transport.abort()
        finally:
            clients.discard(writer)

    server = await asyncio.start_server(serve, *address, limit=_REQUEST_BYTES)
    try:
        yield
    finally:
        server.close()
