"""A whole network of real-time radios, each on a pty for other programs to open."""

import logging
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from node_firmware import wire
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.words import printable
from rsu_decoder.firmware_image.compiler import compile_image
from rsu_decoder.firmware_image.sources import node_image
from rsu_decoder.network.network import Network
from rsu_decoder.network.radio_setup import flashed_settings
from testbed.air import RadioModel, virtual_address
from testbed.interpreters.child import BYTECODE_VERSION
from testbed.peripherals.wiring import read_wiring
from testbed.virtual_xbee.adapter import LOW_LATENCY, Adapter
from testbed.virtual_xbee.device import VirtualRadio
from testbed.virtual_xbee.ether import Ether, Links
from testbed.virtual_xbee.parameters import Model

MAX_BEACONS_HEARD_PER_S = 2000  # over all radios; about half a core
_DESCRIPTORS_PER_RADIO = 4  # a pty's two ends, and the pipes to an interpreter
_SPARE_DESCRIPTORS = 64
_MIN_IDLE_NAP_S = 0.04
_IDLE_WAKES_PER_S = 500  # over all radios, so a large network naps for longer
_MAX_ERRORS_SHOWN = 20  # different ones, for each node

_log = logging.getLogger(__name__)


@contextmanager
def serve_radios(
    network: Network,
    *,
    blank: bool,
    links: Links | None = None,
    seed: int = 0,
    micropython: str | None,
    bench: bool = False,
    adapter: Adapter | None = LOW_LATENCY,
    radio_model: RadioModel | None = None,
) -> Iterator[dict[int, str]]:
    """The port of each node's radio: as from the factory, or as `ncee flash` leaves it."""
    count = network.settings.nodes
    _allow_descriptors(count)
    if not blank:
        _check_load(network, links)
        if network.settings.node.downlink and not (bench or network.secrets.update):
            network = network.with_update_secret()
        network = replace(network, addresses=_addresses(network))
    version = BYTECODE_VERSION if micropython else None
    ether = Ether(links, seed, radio_model)
    wiring_of = read_wiring(network.folder)
    with ExitStack() as stack:
        radios: list[VirtualRadio] = []
        try:
            for node in range(count):
                files = None
                if not blank and node != wire.RSU:
                    image = node_image(
                        network.node_config(node, bench=bench), None if bench else network.app(node)
                    )
                    files = compile_image(image, version, all_stubs=False)
                radio = VirtualRadio(
                    ether,
                    node,
                    micropython=micropython,
                    model=Model.for_family(network.settings.radio.firmware),
                    address=None if blank else network.addresses[node],
                    saved=None if blank else flashed_settings(network, node),
                    files=files,
                    adapter=adapter,
                    idle_nap_s=max(_MIN_IDLE_NAP_S, count / _IDLE_WAKES_PER_S),
                    wiring=wiring_of(node),
                )
                radio.on_print = _ErrorLog(
                    network.name(node), None if blank else network.app_path(node)
                ).hear
                radios.append(stack.enter_context(radio))
            yield {radio.number: radio.port for radio in radios}
        finally:
            for radio in radios:
                radio.switch_off()


class _ErrorLog:
    """Shows each different exception that a node prints, once, with the application's line."""

    def __init__(self, node: str, app: Path | None) -> None:
        self._node = node
        self._app = app or "its application"
        self._printed = b""
        self._shown: set[str] = set()

    def hear(self, data: bytes) -> None:
        self._printed = (self._printed + data)[-4096:]
        text = self._printed.decode(errors="replace")
        if found := re.search(r"Traceback .*\n((?: .*\n)*)(\S.*)\r\n", text):
            self._printed = b""
            lines = re.findall(r'ncee_(?:app|\d+)\.py", line (\d+)', found[1])
            error = f"{self._app}, line {lines[-1]}: {found[2]}" if lines else found[2]
            is_news = error not in self._shown and not found[2].startswith("KeyboardInterrupt")
            if is_news and len(self._shown) < _MAX_ERRORS_SHOWN:
                self._shown.add(error)
                _log.warning("%s", printable(f"node {self._node}: {error}"))


def _addresses(network: Network) -> dict[int, bytes]:
    """Those on record, so that the daemon knows each radio; virtual ones for the rest."""
    addresses = dict(network.addresses)
    for node in range(network.settings.nodes):
        if node not in addresses:
            choices = map(virtual_address, (node, *range(256)))
            addresses[node] = next(one for one in choices if one not in addresses.values())
    return addresses


def _check_load(network: Network, links: Links | None) -> None:
    count, beacon_s = network.settings.nodes, network.settings.routing.beacon_s
    heard = (count * (count - 1) if links is None else sum(links.values())) / beacon_s
    if heard > MAX_BEACONS_HEARD_PER_S:
        raise InputError(
            f"{count} radios would hear {heard:,.0f} beacons a second, and real time allows "
            f"{MAX_BEACONS_HEARD_PER_S:,}; give a sparser --links file, raise routing.beacon_s, "
            "or simulate without --serve"
        )


def _allow_descriptors(radios: int) -> None:
    import resource  # POSIX only, like the ptys whose module has by now said so

    needed = radios * _DESCRIPTORS_PER_RADIO + _SPARE_DESCRIPTORS
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))
    except (ValueError, OSError):
        raise InputError(
            f"{radios} radios need {needed} open files, and the limit is {hard}; raise 'ulimit -n'"
        ) from None
