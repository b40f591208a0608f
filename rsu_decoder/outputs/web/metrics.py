"""The daemon's figures in Prometheus's text format."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, get_args

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from node_firmware.report import COUNTERS
from rsu_decoder.blame.finding import Kind
from rsu_decoder.common.health import DROPS, INTERRUPTIONS, PARTS, SKIPS, Health
from rsu_decoder.outputs.web.network_view import NetworkView
from rsu_decoder.pipeline.record import Seal
from rsu_decoder.recovery.result import Status

_BY_REPORT = (
    ("uptime_s", "uptime_seconds", 1, "Since the node started"),
    ("free_heap", "free_heap_bytes", 1, "Free heap"),
    ("supply_mv", "supply_volts", 0.001, "Supply voltage"),
    ("parent", "parent", 1, "The id of its parent"),
    ("parent_failures", "parent_failure_ratio", 1, "Recent sends to its parent that failed"),
)
_BY_NODE = (
    ("received", CounterMetricFamily, "received", "Fresh packets from each source"),
    ("lost", GaugeMetricFamily, "lost", "Gaps in each source's ids; a late packet closes one"),
    ("seen", GaugeMetricFamily, "last_seen_seconds", "Unix time, as a source or a relay"),
    ("silent", GaugeMetricFamily, "silent", "1 while a node is overdue"),
    ("suspect", GaugeMetricFamily, "suspect", "1 while a finding names it"),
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
        totals = self._view.totals()
        # Zeros are exported too, or Prometheus's increase() would miss the first of each.
        for labels in product(get_args(Status), (*get_args(Seal), "none")):
            records.add_metric(labels, totals[labels])
        yield records
        counts, problems = self._health.counts, self._health.problems
        for name, meaning, reasons in (
            ("ncee_skipped", "Input that was not ours to decode", SKIPS),
            ("ncee_dropped", "What a full queue or a failed write lost", DROPS),
            ("ncee_interruptions", "Lost ports, resets, clock steps and rescues", INTERRUPTIONS),
        ):
            counter = CounterMetricFamily(name, meaning, labels=["reason"])
            for reason in reasons:
                counter.add_metric([reason], counts[reason])
            yield counter
        problem = GaugeMetricFamily("ncee_problem", "1 while a part has a problem", labels=["part"])
        for part in PARTS:
            problem.add_metric([part], part in problems)
        yield problem
        nodes = self._view.nodes(self._clock())
        for key, kind, name, meaning in _BY_NODE:
            family = kind(f"ncee_node_{name}", meaning, labels=["node"])
            for node in nodes:
                if node[key] is not None:
                    family.add_metric([str(node["id"])], node[key])
            yield family
        yield from self._values(nodes)
        yield from self._findings()
        yield from self._reports()
        yield from self._rsus()

    def _values(self, nodes: Sequence[Mapping[str, Any]]) -> Iterator[Metric]:
        """Users' names and units are label values, which may be any text."""
        values = GaugeMetricFamily(
            "ncee_node_value", "The newest value of each field", labels=["node", "field", "unit"]
        )
        info = GaugeMetricFamily("ncee_node_info", "Always 1", labels=["node", "name", "role"])
        for node in nodes:
            number = str(node["id"])
            if node["state"] != "spare":
                info.add_metric([number, node["name"], "leaf" if node["leaf"] else "relay"], 1)
            # A silent node's series ends, or a graph would show its last value as if it were new.
            for one in node["values"] if node["state"] == "alive" else ():
                values.add_metric([number, one["name"], one["unit"]], one["value"])
        yield from (values, info)

    def _findings(self) -> Iterator[Metric]:
        found = GaugeMetricFamily("ncee_findings", "Findings of the last hour", labels=["kind"])
        for kind in get_args(Kind):
            found.add_metric([kind], sum(one.kind == kind for one in self._view.findings))
        yield found

    def _reports(self) -> Iterator[Metric]:
        reports = self._view.reports()
        for key, name, scale, meaning in _BY_REPORT:
            family = GaugeMetricFamily(f"ncee_node_{name}", meaning, labels=["node"])
            for report in reports:
                if (value := getattr(report, key)) is not None:
                    family.add_metric([str(report.node)], value * scale)
            yield family
        counted = CounterMetricFamily(
            "ncee_node_counted", "A node's own counters", labels=["node", "counter"]
        )
        for report, name in product(reports, ("sent", *COUNTERS)):
            if name in report.counters:
                counted.add_metric([str(report.node), name], report.counters[name])
        yield counted

    def _rsus(self) -> Iterator[Metric]:
        up = GaugeMetricFamily("ncee_rsu_up", "1 while an RSU has no trouble", labels=["rsu"])
        heard = CounterMetricFamily("ncee_rsu_records", "Records from each RSU", labels=["rsu"])
        for rsu in self._view.rsu_rows():
            up.add_metric([rsu["name"]], not rsu["trouble"])
            heard.add_metric([rsu["name"]], rsu["records"])
        yield from (up, heard)
