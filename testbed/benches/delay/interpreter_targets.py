"""The targets that need no radio: MicroPython on this host, and 32-bit MicroPython."""

import json
import random
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import Path

from rsu_decoder.common.progress import Progress
from rsu_decoder.firmware_image.compiler import compile_image
from rsu_decoder.firmware_image.sources import node_image
from rsu_decoder.network.network import Network
from testbed.benches.delay.contenders import Contender, check_room, contenders
from testbed.benches.delay.samples import Samples
from testbed.guest.stopwatch import PAYLOAD
from testbed.interpreters.child import BYTECODE_VERSION, GuestError, need_micropython, write_files
from testbed.interpreters.wasm import run_wasm

_NATIVE_BATCH = 25  # enough for the rounding of a microsecond timer to average out
_WASM_BATCH = 10


def _files(network: Network) -> dict[str, bytes]:
    """The bench build as it is flashed, and the script that drives it."""
    files = compile_image(node_image(network.node_config(1, bench=True)), BYTECODE_VERSION)
    stopwatch = resources.files("testbed.guest") / "stopwatch.py"
    return files | {"stopwatch.py": stopwatch.read_bytes()}


def _rounds(
    network: Network, rounds: int, seed: int, progress: Progress, only: Sequence[Contender] = ()
) -> Iterator[tuple[str, list[Contender]]]:
    """For each round, a script's first lines with a fresh path, and a fresh order of contenders."""
    check_room(network, "the bench's packet", len(PAYLOAD))
    rng = random.Random(seed)
    everyone = only or contenders(network)
    for done in range(rounds):
        progress("measuring", done, rounds)
        path = rng.sample(range(1, network.settings.nodes), network.settings.max_hops)
        nodes = [vars(network.node_config(node)) for node in path]
        yield (
            f"from stopwatch import measure, wait\nnodes = {nodes!r}\n",
            rng.sample(everyone, len(everyone)),
        )


def _record(
    samples: Samples, contender: Contender, line: str, unit: str, batch: int, hops: int
) -> None:
    hops_counted = {
        f"embed_{unit}": hops,
        "embed_alloc_bytes": hops,
        f"step_{unit}": hops,
        "step_alloc_bytes": hops,
        f"source_{unit}": 1,
        f"relay_{unit}": hops - 1,
    }
    totals = zip(hops_counted.items(), json.loads(line), strict=True)
    samples.add(contender, **{name: total / (batch * n) for (name, n), total in totals if n})


def measure_native(
    network: Network, rounds: int, seed: int, samples: Samples, progress: Progress
) -> None:
    micropython = need_micropython("--target wasm32")
    hops = network.settings.max_hops
    with tempfile.TemporaryDirectory(prefix="ncee-delay-") as folder:
        write_files(Path(folder), _files(network))
        for start, order in _rounds(network, rounds, seed, progress):
            # The first call only warms the process up.
            calls = [
                f"print(measure(nodes, {contender.setting}, {_NATIVE_BATCH}, True))\n"
                for contender in (order[-1], *order)
            ]
            script = Path(folder, "script.py")
            script.write_text(f"import sys\nsys.path.insert(0, 'lib')\n{start}{''.join(calls)}")
            command = [micropython, "-X", "heapsize=4M", str(script)]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
            if done.returncode:
                raise GuestError(f"micropython failed: {(done.stdout + done.stderr)[-300:]}")
            for contender, line in zip(order, done.stdout.splitlines()[1:], strict=True):
                _record(samples, contender, line, "us", _NATIVE_BATCH, hops)


def measure_wasm(
    network: Network,
    rounds: int,
    seed: int,
    samples: Samples,
    progress: Progress,
    only: Sequence[Contender] = (),
) -> None:
    files = _files(network)
    hops = network.settings.max_hops
    for start, order in _rounds(network, rounds, seed, progress, only):
        waiting = int(run_wasm(start + "print(wait(nodes[0]))", files))
        for contender in order:
            call = f"print(measure(nodes, {contender.setting}, {_WASM_BATCH}, False))"
            line = run_wasm(start + call, files)
            _record(samples, contender, line, "instructions", _WASM_BATCH, hops)
            samples.add(contender, wait_instructions=waiting)
