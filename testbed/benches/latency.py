"""Each scheme's delay from `node.send` to the host, and its delivery: by hop count and by load.

Every scheme runs its real firmware in the simulator, on the same topology and with the same seed.
The times come from the simulator's model of radios, and not from hardware.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from math import inf
from pathlib import Path
from typing import Any

import numpy as np

from node_firmware.wire import RSU
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.progress import Progress
from rsu_decoder.network.create import new_network
from rsu_decoder.network.network import Network
from rsu_decoder.network.settings import Settings
from rsu_decoder.schemes import SCHEMES
from testbed.benches import plots
from testbed.benches.intervals import median_interval
from testbed.benches.results import Row
from testbed.sim.api import Scenario, simulate
from testbed.sim.tally import PARTS
from testbed.topology.links import LinkTable
from testbed.topology.model import Topology

QUIET_LOAD = 4.0
"""Packets a second from all nodes together, at which one seldom meets another."""
LOADS = (10, 20, 40, 60, 80, 100, 130, 160, 200, 260, 320, 400, 600, 1000)
SATURATED = 0.7
"""The default loads end once no scheme delivers this share of what it did on a quiet channel."""

_SHORTEST_LOAD_S = 5  # long enough for the relays' queues to fill

_log = logging.getLogger(__name__)


def line(hops: int) -> LinkTable:
    """Node n is n hops out. It hears its two neighbours perfectly, and nobody else."""
    links = [link for pair in pairwise(range(hops + 1)) for link in (pair, pair[::-1])]
    return LinkTable(dict.fromkeys(links, 1.0))


def networks(settings: Settings, schemes: Sequence[str], seed: int) -> dict[str, Network]:
    """With each scheme as `ncee init` sizes it, except the one of `settings`, which stays.

    Every node is a relay and runs the bench's application. A scheme that does not fit is left out.
    """
    node, made = replace(settings.node, leaves=()), {}
    for name in schemes:
        size = settings.nodes, settings.max_hops
        try:
            scheme = settings.scheme if name == settings.scheme.name else SCHEMES[name].sized(*size)
            own = replace(settings, scheme=scheme.first_try(*size), node=node, apps={})
            made[name] = new_network(own, seed)
        except InputError as error:
            _log.warning("%s is left out: %s", name, error)
    if not made:
        raise InputError("no scheme fits this size; use fewer hops")
    return made


@dataclass
class LatencyBench:
    """`scenario` gives the radios, the payload, the seed and the time for routes to settle."""

    networks: Mapping[str, Network]
    topology: Topology
    scenario: Scenario
    packets: int
    """To send in each run."""
    end_s: float = inf
    """Of a trace of movement."""
    sent: list[Row] = field(default_factory=list)
    """A row for each packet of each run so far."""

    def __post_init__(self) -> None:
        for name, network in self.networks.items():
            if (self.scenario.payload_bytes or 0) > (room := network.shared_config.max_payload):
                raise InputError(f"{name} has room for {room} bytes at this size; lower --payload")

    def by_hops(self, progress: Progress) -> list[Row]:
        """On a quiet channel. The row with no hop count is over all packets."""
        rows = []
        for done, name in enumerate(self.networks):
            progress("on a quiet channel", done, len(self.networks))
            packets, summary = self._run(name, QUIET_LOAD)
            if not summary["delivered"]:
                raise InputError(f"no packet arrived: {summary['why_none']}")
            for hops, group in [*sorted(_by_route_length(packets).items()), (None, packets)]:
                rows.append(_row("hops", name, QUIET_LOAD, hops, group))
        if cut_off := summary["sent_beyond_max_hops"]:
            _log.warning("%d packets came from beyond --max-hops, and are not counted", cut_off)
        return rows

    def by_load(
        self, loads: Sequence[float], quiet: Sequence[Row], progress: Progress
    ) -> list[Row]:
        """With no `loads`, up to saturation. `quiet` is what `by_hops` gave."""
        at_rest = {row["scheme"]: row["delivery"] for row in quiet if row["hops"] is None}
        rows: list[Row] = []
        for load in loads or LOADS:
            for done, name in enumerate(self.networks):
                progress(f"at {load:g} packets a second", done, len(self.networks))
                rows.append(_row("load", name, load, None, self._run(name, load)[0]))
            latest = rows[-len(self.networks) :]
            shares = ((row["delivery"] or 0) / at_rest[row["scheme"]] for row in latest)
            if not loads and max(shares) < SATURATED:
                break
        return rows

    def _run(self, name: str, load: float) -> tuple[list[Row], Row]:
        """The packets that had a route when they were sent, and the run's summary."""
        network, start_s = self.networks[name], self.scenario.settle_s
        end_s = min(self.end_s, start_s + max(self.packets / load, _SHORTEST_LOAD_S))
        interval_s = max(1, _mean_senders(self.topology, start_s, end_s)) / load
        scenario = replace(self.scenario, duration_s=end_s, interval_s=interval_s, poisson=True)
        result = simulate(network, self.topology, scenario)
        self.sent += ({"scheme": name, "load": load} | packet for packet in result.packets)
        return [packet for packet in result.packets if packet["had_route"]], result.summary


def _mean_senders(topology: Topology, start_s: float, end_s: float) -> float:
    total_s = sum(
        (1 if is_on else -1) * (end_s - max(time_s, start_s))
        for time_s, node, is_on in topology.switches()
        if time_s < end_s and node > RSU
    )
    return total_s / (end_s - start_s)


def _by_route_length(packets: Sequence[Row]) -> dict[int, list[Row]]:
    """A lost packet's route is unknown, and taken to be as long as its source's last good one."""
    length = {one["source"]: one["hops"] for one in reversed(packets) if not one["lost"]}
    groups = defaultdict(list)
    for packet in packets:
        if not packet["lost"]:
            length[packet["source"]] = packet["hops"]
        if packet["source"] in length:
            groups[length[packet["source"]]].append(packet)
    return groups


def _row(figure: str, scheme: str, load: float, hops: int | None, packets: Sequence[Row]) -> Row:
    delivered = [packet for packet in packets if not packet["lost"]]
    causes = Counter(packet["lost"] for packet in packets if packet["lost"])
    names = ["median", "median_low", "median_high", "p99", "air_floor", *PARTS]
    times: Sequence[float | None] = [None] * len(names)
    over_floor = None
    if delays := [packet["latency_ms"] for packet in delivered]:
        median, p99 = np.percentile(delays, [50, 99])
        floor = np.median([packet["air_floor_ms"] for packet in delivered])
        ratios = [packet["latency_ms"] / packet["air_floor_ms"] for packet in delivered]
        over_floor = round(float(np.median(ratios)), 3)
        parts = (np.mean([packet[f"{part}_ms"] for packet in delivered]) for part in PARTS)
        times = [round(float(t), 3) for t in (median, *median_interval(delays), p99, floor, *parts)]
    return {
        "figure": figure,
        "scheme": scheme,
        "load": load,
        "hops": hops,
        "sent": len(packets),
        "delivered": len(delivered),
        "delivery": round(len(delivered) / len(packets), 5) if packets else None,
        "main_loss": max(causes, key=causes.__getitem__, default=None),
        **{f"{name}_ms": time for name, time in zip(names, times, strict=True)},
        "over_floor": over_floor,
    }


def table(rows: Sequence[Row]) -> Iterator[list[str]]:
    """Heads, then lines: for the rows of `by_hops`, or for those of `by_load`."""
    x, has_losses = rows[0]["figure"], any(row["main_loss"] for row in rows)
    heads = ["sent", "delivered", "median ms", "95% CI", "p99 ms", "× air floor"]
    yield ["hops" if x == "hops" else "packets/s", "scheme", *heads, "most lost to" * has_losses]
    for row in sorted(rows, key=lambda row: row[x] or inf):
        cells = [f"{row[x]:g}" if row[x] else "all", row["scheme"], f"{row['sent']:,}"]
        times = ["-"] * 5
        if row["delivered"]:
            times = [
                f"{1000 * row['delivered'] // row['sent'] / 10:.1f}%",  # a loss never reads 100%
                f"{row['median_ms']:.2f}",
                f"{row['median_low_ms']:.2f} to {row['median_high_ms']:.2f}",
                f"{row['p99_ms']:.1f}",
                f"{row['over_floor']:.2f}",
            ]
        yield [*cells, *times, row["main_loss"] or ""]


def draw(path: Path, rows: Sequence[Row], sent: Sequence[Row], title: str) -> None:
    """A quiet channel in the top row and load in the bottom one: a CDF, delay and delivery."""
    by_hops = [row for row in rows if row["hops"]]
    by_load = [row for row in rows if row["figure"] == "load"]
    # The CDFs are of the longest routes that have enough packets, and of a load near saturation.
    common = max(row["delivered"] for row in by_hops) / 4
    hops = max(row["hops"] for row in by_hops if row["delivered"] >= common)
    best = max(row["delivery"] or 0 for row in by_load)
    load = max(row["load"] for row in by_load if (row["delivery"] or 0) >= 0.98 * best)
    with plots.figure(path, 2, 3, size=(13, 7.5)) as (figure, grid):
        for name in dict.fromkeys(row["scheme"] for row in rows):
            style = {"color": plots.SCHEME_COLOURS.get(name, plots.GREY)}
            own = [packet for packet in sent if packet["scheme"] == name and not packet["lost"]]
            quiet = [p for p in own if (p["load"], p["hops"]) == (QUIET_LOAD, hops)]
            _draw_cdf(grid[0], quiet, label=name, **style)
            _draw_cdf(grid[3], [packet for packet in own if packet["load"] == load], **style)
            for x, group, axes in (("hops", by_hops, grid[1:3]), ("load", by_load, grid[4:])):
                _draw_against(axes, x, [row for row in group if row["scheme"] == name], **style)
        grid[0].set(title=f"quiet channel, {hops} hops", xlabel="ms", ylabel="share of packets")
        grid[3].set(title=f"{load:g} packets a second", xlabel="ms", xscale="log")
        grid[3].set_ylabel("share of packets")
        for (delay, delivery), x_name in ((grid[1:3], "hops"), (grid[4:], "packets a second")):
            delay.set(title="median, and 99th percentile dotted", xlabel=x_name, ylabel="ms")
            delivery.set(title="delivered", xlabel=x_name, ylabel="%", ylim=(None, 101))
        for axes in grid[1:3]:
            axes.xaxis.get_major_locator().set_params(integer=True)
        grid[4].set_yscale("log")
        figure.legend(*grid[0].get_legend_handles_labels(), loc="outside right center")
        figure.suptitle(title)


def _draw_cdf(axes: Any, packets: Sequence[Row], **style: Any) -> None:
    """Up to the 99th percentile, since a few retries would squeeze the rest into a corner."""
    delays = sorted(packet["latency_ms"] for packet in packets)
    shown = delays[: round(0.99 * len(delays))]
    axes.step(shown, np.arange(1, len(shown) + 1) / max(1, len(delays)), where="post", **style)


def _draw_against(axes: Sequence[Any], x: str, rows: Sequence[Row], **style: Any) -> None:
    delay, delivery = axes
    xs = [row[x] for row in rows]
    delay.plot(xs, [row["median_ms"] for row in rows], "o-", **style)
    delay.plot(xs, [row["p99_ms"] for row in rows], ":", **style)
    delivery.plot(xs, [100 * (row["delivery"] or 0) for row in rows], "o-", **style)
