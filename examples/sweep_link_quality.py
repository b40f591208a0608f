"""Sweeps the quality of every link on a line of nodes, and plots delivery and delay.

python examples/sweep_link_quality.py sweep.png
"""

import sys
from itertools import pairwise

from matplotlib.figure import Figure

from testbed.sim.api import LinkTable, Scenario, make_network, simulate

QUALITIES = (0.2, 0.4, 0.6, 1.0)


def main(image: str) -> None:
    network = make_network(nodes=5, max_hops=4)
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    delivery_axes, delay_axes = figure.subplots(1, 2)
    delivered = []
    for pdr in QUALITIES:
        links = {link: pdr for a, b in pairwise(range(5)) for link in ((a, b), (b, a))}
        result = simulate(network, LinkTable(links), Scenario(duration_s=120, interval_s=2, seed=1))
        summary = result.summary
        delivered.append(100 * summary["delivered"] / summary["sent"])
        median_ms = summary["latency_ms"]["median"]
        print(f"pdr {pdr}: {delivered[-1]:.1f}% delivered, in a median of {median_ms:.1f} ms")
        delays = sorted(packet["latency_ms"] for packet in result.packets if not packet["lost"])
        shares = [rank / summary["sent"] for rank in range(1, len(delays) + 1)]
        delay_axes.step(delays, shares, where="post", label=f"pdr {pdr}")
    delivery_axes.plot(QUALITIES, delivered, "o-")
    delivery_axes.set(xlabel="chance that a frame crosses a link", ylabel="% delivered")
    delay_axes.set(xlabel="delay in ms (modelled)", ylabel="share of packets sent", xscale="log")
    delay_axes.legend()
    figure.savefig(image)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else "sweep.png")
