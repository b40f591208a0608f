"""`ncee bench delay`."""

import argparse
import json
import logging
import time
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ncee_tools import console, sizes
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.files import replace_file
from rsu_decoder.common.progress import Progress
from testbed.benches.results import write_csv
from testbed.benches.sizes import Size

if TYPE_CHECKING:
    from rsu_decoder.network.network import Network
    from testbed.benches.delay.samples import Samples

EXAMPLE = """\
ncee bench delay --out results
ncee bench delay --target wasm32 --json
ncee bench delay --sweep --nodes 15,50 --max-hops 4,8 --out results
ncee bench delay net --target hardware --port /dev/ttyUSB0 --out results"""

_ROUNDS = {"micropython": 100, "wasm32": 2, "virtual": 30, "hardware": 100}
_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("network", nargs="?", type=Path, metavar="NET", help="default: the paper's n=15, h=4")
    add("--target", choices=list(_ROUNDS), help="default: micropython")
    add(
        "--sweep",
        nargs="?",
        const=[],
        type=_sizes,
        metavar="N/H",
        help="on wasm32, over 16 sizes, or those of --nodes and --max-hops",
    )
    sizes.add_sweep_flags(add)
    console.add_speed_flag(parser)
    add("--port", help="the RSU's port, for the hardware target")
    add("--rounds", type=console.whole(1, 100_000), metavar="N", help="samples of each scheme")
    add("--seed", type=console.seed, default=0, metavar="K", help="for paths and the order")
    add("--out", type=Path, metavar="DIR", help="also write samples, CSV, JSON and plots here")
    add("--json", action="store_true", help="print one object for each scheme")


def run(args: argparse.Namespace) -> None:
    from testbed.benches import plots
    from testbed.benches.delay import report
    from testbed.benches.delay.drawing import TARGETS
    from testbed.benches.delay.report import table
    from testbed.benches.delay.samples import Samples

    given = sizes.swept(args)
    if given and args.network:
        raise InputError(f"{args.network} has a size of its own; leave NET or the size out")
    if args.sweep is not None or len(given) > 1:
        args.sweep = [*(args.sweep or ()), *given]
    args.target = args.target or ("micropython" if args.sweep is None else "wasm32")
    if args.port and args.target != "hardware":
        raise InputError("--port is for real radios; add --target hardware")
    if args.out:
        plots.require_matplotlib()
    if args.sweep is not None:
        return _sweep(args)
    network = _network(args, given)
    # Samples from radios take long to get, so they are always kept.
    folder = args.out or (network.folder if args.target == "hardware" else None)
    with ExitStack() as stack:
        journal = None
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
            name = f"delay-{args.target}-samples-{time.strftime('%Y%m%d-%H%M%S')}.jsonl"
            journal = stack.enter_context(open(folder / name, "a"))
            _log.info("samples go to %s", folder / name)
        samples = Samples(journal)
        try:
            with console.progress() as progress:
                _measure(args, network, samples, progress)
        finally:
            rows = report.rows(network, args.target, samples, args.speed)
            if rows and args.json:
                console.print_json(rows)
            elif rows:
                print(f"n={rows[0]['nodes']}, h={rows[0]['hops']}; {TARGETS[args.target]}")
                console.print_table(*table(rows))
            if rows and args.out:
                _write(args.out / f"delay-{args.target}", rows)
    if args.out:
        _draw(args, network, rows)


def _sizes(text: str) -> list[Size]:
    return [sizes.from_words(word.split("/")) for word in console.words(text)]


def _sweep(args: argparse.Namespace) -> None:
    from testbed.benches.delay import sweep

    if args.network or args.target != "wasm32":
        raise InputError("--sweep makes its own networks, on wasm32; leave NET and --target out")
    work = args.sweep or sweep.SIZES, args.rounds or 4, args.seed, args.speed
    with console.progress() as progress:
        rows = list(sweep.sweep(*work, progress))
    if args.json:
        console.print_json(rows)
    else:
        console.print_table(*sweep.table(rows))
        print(f"+µs is what a hop gains, modelled at {args.speed:g} instructions a microsecond.")
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
        _write(args.out / "delay-sweep", rows)
        sweep.draw(args.out / "delay-sweep.png", rows)


def _network(args: argparse.Namespace, given: list[Size]) -> "Network":
    from rsu_decoder.network.network import Network
    from testbed.benches.delay.contenders import bench_network, paper_network

    if args.network:
        return Network.open(args.network)
    if args.target == "hardware":
        raise InputError("name the radios' network: ncee bench delay NET --target hardware")
    return bench_network(given[0], args.seed) if given else paper_network()


def _measure(
    args: argparse.Namespace, network: "Network", samples: "Samples", progress: Progress
) -> None:
    from testbed.benches.delay import interpreter_targets, radio_targets
    from testbed.interpreters.child import need_micropython

    work = args.rounds or _ROUNDS[args.target], args.seed, samples, progress
    if args.target == "micropython":
        return interpreter_targets.measure_native(network, *work)
    if args.target == "wasm32":
        return interpreter_targets.measure_wasm(network, *work)
    if args.target == "virtual":
        place = radio_targets.virtual_ring(network, args.seed, need_micropython("--target wasm32"))
    else:
        from ncee_tools.at_client.choice import choose_port, find_ports

        port = args.port or network.settings.rsu.port or choose_port(find_ports())
        place = radio_targets.hardware_ring(network, port)
    with place as ring:
        return ring.measure(*work)


def _write(stem: Path, rows: list[dict[str, Any]]) -> None:
    replace_file(stem.with_suffix(".json"), json.dumps(rows, indent=1).encode() + b"\n")
    write_csv(stem.with_suffix(".csv"), rows)


def _draw(args: argparse.Namespace, network: "Network", rows: list[dict[str, Any]]) -> None:
    from testbed.benches.delay import drawing, report

    unit = report.unit_of(rows)
    if not all(f"embed_{unit}" in row and f"step_{unit}" in row for row in rows):
        _log.warning("too many probes were lost to draw plots; run more --rounds")
        return
    drawing.draw_costs(args.out / f"delay-{args.target}.png", rows)
    with console.progress() as progress:
        path = args.out / f"delay-{args.target}-errors.png"
        drawing.draw_trade_off(path, rows, network, args.seed, progress)
    _log.info("tables and plots are in %s", args.out)
