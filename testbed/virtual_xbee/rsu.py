"""The RSU's radio alone on a pty, for a caller that decides what it hears."""

from collections.abc import Iterator
from contextlib import contextmanager

from node_firmware import wire
from rsu_decoder.network.network import Network
from rsu_decoder.network.radio_setup import wanted_settings
from testbed.air import Frame
from testbed.virtual_xbee.device import VirtualRadio
from testbed.virtual_xbee.ether import Ether
from testbed.virtual_xbee.parameters import Model


class RsuOnPty:
    def __init__(self, radio: VirtualRadio) -> None:
        self.port = radio.port
        self._radio = radio

    def wait_for_host(self, timeout_s: float) -> bool:
        """Until a program has written to the port. Opening one discards what came before."""
        return self._radio.host_has_spoken.wait(timeout_s)

    def hear(self, sender: bytes, payload: bytes, rssi_dbm: int) -> None:
        """Unlike a real radio, waits for a slow host and drops nothing."""
        self._radio.hear(Frame(sender, payload, False, rssi_dbm))
        self._radio.uart.drain()


@contextmanager
def rsu_on_pty(network: Network) -> Iterator[RsuOnPty]:
    """Set up as `ncee flash --rsu` leaves a radio."""
    with VirtualRadio(
        Ether(),
        wire.RSU,
        micropython=None,
        model=Model.for_family(network.settings.radio.firmware),
        address=network.addresses.get(wire.RSU),
        saved=wanted_settings(network, wire.RSU),
        adapter=None,
    ) as radio:
        radio.uart.discard_output()  # its notice of starting, which is no news to a new host
        yield RsuOnPty(radio)
