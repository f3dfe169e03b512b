"""The bridge's metrics for Prometheus, and its health check."""

from collections.abc import Iterable
from http import HTTPStatus

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ittod.bridge.process import Bridge


class BridgeMetrics(Collector):
    def __init__(self, bridge: Bridge) -> None:
        self._bridge = bridge

    def metrics_page(self) -> tuple[HTTPStatus, bytes]:
        return HTTPStatus.OK, generate_latest(self)

    def health_page(self) -> tuple[HTTPStatus, bytes]:
        problems = self.problems()
        code = HTTPStatus.SERVICE_UNAVAILABLE if problems else HTTPStatus.OK
        return code, "".join(f"{line}\n" for line in problems or ["relaying"]).encode()

    def problems(self) -> list[str]:
        """Whatever keeps consumers from having fresh data, or the stream from having every trade."""
        bridge = self._bridge
        stale = self._stale()
        problems = [f"{name} is stale" for name in stale if stale[name]]
        if not bridge.connected:
            problems.append("no connection to the broker")
        elif not stale:
            problems.append("no daemon has given a channel")
        if bridge.storage and bridge.storage.problem:
            problems.append(f"trades are not being stored: {bridge.storage.problem}")
        return problems

    def _stale(self) -> dict[str, bool]:
        views = self._bridge.relay.channels.views
        return {name: each.state is None or each.state.stale for name, each in views.items()}

    def collect(self) -> Iterable[Metric]:
        bridge = self._bridge
        relay = self._bridge.relay
        storage = self._bridge.storage
        yield _gauge("connected", "1 while connected to the broker", bridge.connected)
        yield _counter("connections", "Connections made to the broker", bridge.connections)
        yield _counter("records", "Market records published", relay.published)
        yield _gauge("unreachable_sockets", "Daemons that do not answer, or deny access", len(relay.unreachable))
        stale = GaugeMetricFamily("ittod_bridge_channel_stale", "1 while consumers have it stale", labels=["channel"])
        for name, is_stale in self._stale().items():
            stale.add_metric([name], is_stale)
        yield stale
        if storage:
            yield _gauge("storage_ok", "0 while JetStream is not storing trades as they come", not storage.problem)
            yield _gauge("storage_backlog", "Records that JetStream has yet to acknowledge", len(storage.backlog))
            yield _counter("stored", "Records that JetStream has acknowledged", storage.stored)
            yield _counter("storage_dropped", "Records dropped from a full backlog", storage.backlog.dropped)


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"ittod_bridge_{name}", meaning, value)


def _counter(name: str, meaning: str, value: float) -> Metric:
    return CounterMetricFamily(f"ittod_bridge_{name}_total", meaning, value)
