"""The Prometheus endpoint and the health check. Both are views of the daemon's status."""

from collections.abc import Callable, Iterable
from http import HTTPStatus
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from ittod.channel.trust import Verdict
from ittod.ledger.reporter import State
from ittod.service.endpoint import Page
from ittod.service.market import MarketPhase

_AUDIT_RESULTS = ("passed", "failed", "unfinished")

# Each table gives, for a key of the status, its metric's name and help. A name that ends in _total is a counter.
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
    "late": ("channel_late", "1 while the daemon itself is behind with what this host has received"),
    "late_seconds": ("channel_late_seconds_total", "Time spent stale because the daemon was late"),
    "stalls": ("channel_stalls_total", "Times that the daemon fell behind"),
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
    "started": ("start_time_seconds", "When the daemon started, in seconds since 1970"),
    "connections": ("connections", "Clients connected to the socket"),
    "subscriptions": ("subscriptions", "Open subscriptions"),
    "subscription_bytes": ("subscription_bytes", "Memory that counts against the limit of that name"),
    "queued_bytes": ("queued_bytes", "Events queued for slow readers"),
    "conflations": ("conflations_total", "States replaced by a newer one before a reader had room"),
    "loop_delay_seconds": ("loop_delay_seconds", "The event loop's longest delay in the last minute"),
    "resident_bytes": ("resident_bytes", "Resident memory"),
    "open_files": ("open_files", "Open file descriptors"),
}
_RELOAD = {"ok": ("reload_ok", "0 if the last reload was refused, or left changes that need a restart")}
_HISTOGRAMS = {
    "exchange_delay": ("line_exchange_delay_seconds", "From the exchange's timestamp to arrival at this host"),
    "publication_delay": ("channel_publication_delay_seconds", "From arrival at this host to publication"),
}


def _identity(channel: dict[str, Any]) -> dict[str, str]:
    """A new label on the other series would break released queries, so these are joined to them by the channel."""
    return {key: channel[key] for key in ("venue", "feed")}


class _Snapshot(Collector):
    def __init__(self, status: dict[str, Any]) -> None:
        self._families: dict[str, GaugeMetricFamily | CounterMetricFamily] = {}
        self._histograms: dict[str, HistogramMetricFamily] = {}
        self._add_all(_DAEMON, status["daemon"])
        self._add_all(_RELOAD, status["daemon"]["reload"])
        for reason, count in status["daemon"]["disconnects"].items():
            self._add("disconnects_total", "Clients sent away", count, reason=reason)
        for channel in status["channels"]:
            self._add_channel(channel, channel["channel"])

    def _add_channel(self, channel: dict[str, Any], name: str) -> None:
        self._add("channel_info", "1, with the channel's venue and feed", 1, channel=name, **_identity(channel))
        self._add_all(_CHANNEL, channel, channel=name)
        self._add_histogram("publication_delay", channel, channel=name)
        self._add_all(_RECORDING, channel.get("recording", {}), channel=name)
        self._add_choice("channel_state", "state", State, channel["state"], channel=name)
        self._add_choice("channel_market_phase", "phase", MarketPhase, channel["market_phase"], channel=name)
        if phase := channel.get("phase"):
            self._add("channel_phase", "1, for the present phase alone", 1, channel=name, phase=phase)
        # An address can be listed twice, and Prometheus refuses a series that comes twice.
        verdicts = {(each["source"], each["address"]): each["verdict"] for each in channel.get("sources", ())}
        for (source, address), verdict in verdicts.items():
            labels = {"channel": name, "source": source, "address": address}
            self._add_choice("source_verdict", "verdict", Verdict, verdict, **labels)
        if audit := channel.get("audit"):
            for result in _AUDIT_RESULTS:
                self._add("channel_audits_total", "Audits, by their result", audit[result], channel=name, result=result)
        for rung, count in channel["gaps"].items():
            self._add("channel_gaps_total", "Gaps, by the rung that filled them", count, channel=name, rung=rung)
        for kind, count in channel["counters"].items():
            self._add("channel_anomalies_total", "Messages that broke a book rule", count, channel=name, kind=kind)
        for line in channel["lines"]:
            self._add_all(_LINE, line, channel=name, line=line["name"])
            self._add_histogram("exchange_delay", line, channel=name, line=line["name"])
        for service, facts in channel["services"].items():
            self._add_all(_SERVICE, facts, channel=name, service=service)

    def _add_choice(self, name: str, label: str, choices: Iterable[str], present: str | None, **labels: str) -> None:
        for choice in choices:
            self._add(name, f"1 for the present {label}", choice == present, **labels, **{label: choice})

    def _add_all(self, table: dict[str, tuple[str, str]], facts: dict[str, Any], **labels: str) -> None:
        for key, (name, meaning) in table.items():
            if facts.get(key) is not None:
                self._add(name, meaning, facts[key], **labels)

    def _add(self, name: str, meaning: str, value: float, **labels: str) -> None:
        if name not in self._families:
            family = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            self._families[name] = family(f"ittod_{name}", meaning, labels=list(labels))
        self._families[name].add_metric([str(label) for label in labels.values()], value)

    def _add_histogram(self, key: str, facts: dict[str, Any], **labels: str) -> None:
        name, meaning = _HISTOGRAMS[key]
        if name not in self._histograms:
            self._histograms[name] = HistogramMetricFamily(f"ittod_{name}", meaning, labels=list(labels))
        histogram = facts[key]
        buckets = [(str(bound), count) for bound, count in histogram["buckets"]] + [("+Inf", histogram["count"])]
        self._histograms[name].add_metric(list(labels.values()), buckets, histogram["sum"])

    def collect(self) -> Iterable[Metric]:
        return [*self._families.values(), *self._histograms.values()]


def _health_line(channel: dict[str, Any]) -> str:
    stale = " stale" if channel["stale"] else ""
    return f"{channel['channel']} {channel['state']}{stale}\n"


def pages(status: Callable[[], dict[str, Any]]) -> dict[str, Page]:
    def metrics() -> tuple[HTTPStatus, bytes]:
        return HTTPStatus.OK, generate_latest(_Snapshot(status()))

    def health() -> tuple[HTTPStatus, bytes]:
        channels = status()["channels"]
        body = "".join(_health_line(channel) for channel in channels)
        any_stale = any(each["stale"] for each in channels)
        return HTTPStatus.SERVICE_UNAVAILABLE if any_stale else HTTPStatus.OK, body.encode()

    return {"/metrics": metrics, "/health": health}
