"""The daemon's figures in Prometheus's text format."""

from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from rsu_decoder.common.health import DROPS, SKIPS, Health
from rsu_decoder.outputs.web.network_view import NetworkView

_PARTS = ("port", "radio", "network", "store", "capture", "mqtt")
_BY_NODE = (
    ("received", CounterMetricFamily, "received", "Fresh packets from each source"),
    ("lost", GaugeMetricFamily, "lost", "Gaps in each source's ids; a late packet closes one"),
    ("seen", GaugeMetricFamily, "last_seen_seconds", "Unix time, as a source or a relay"),
    ("silent", GaugeMetricFamily, "silent", "1 while a node is overdue"),
)


class Metrics(Collector):
    def __init__(self, view: NetworkView, health: Health, clock: Callable[[], float]) -> None:
        self._view, self._health, self._clock = view, health, clock
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        records = CounterMetricFamily("ncee_records", "Records", labels=["status", "seal"])
        for labels, count in sorted(self._view.totals().items()):
            records.add_metric(labels, count)
        yield records
        counts, problems = self._health.counts, self._health.problems
        for name, meaning, reasons in (
            ("ncee_skipped", "Input that was not ours to decode", SKIPS),
            ("ncee_dropped", "What a full queue or a failed write lost", DROPS),
            ("ncee_interruptions", "Lost ports and resets of the radio", ("port", "reset")),
        ):
            counter = CounterMetricFamily(name, meaning, labels=["reason"])
            for reason in reasons:
                counter.add_metric([reason], counts[reason])
            yield counter
        problem = GaugeMetricFamily("ncee_problem", "1 while a part has a problem", labels=["part"])
        for part in _PARTS:
            problem.add_metric([part], part in problems)
        yield problem
        nodes = self._view.nodes(self._clock())
        for key, kind, name, meaning in _BY_NODE:
            family = kind(f"ncee_node_{name}", meaning, labels=["node"])
            for node in nodes:
                if node[key] is not None:
                    family.add_metric([str(node["id"])], node[key])
            yield family
