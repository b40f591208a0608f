"""The RSU's beacons, from which nodes build their routes."""

from node_firmware import wire
from node_firmware.beacon import ROUND_MASK, Beacons
from rsu_decoder.network.network import Network


class RootBeacons:
    def __init__(self, network: Network) -> None:
        config = network.shared_config
        self.interval_s = network.settings.routing.beacon_s
        self._beacons = Beacons(config.network, config.beacon_seal, network.secrets.beacon_key)

    def next(self, time: float) -> bytes:
        """Broadcast one each `interval_s`. Rounds follow the clock, so they outlast a restart."""
        return self._beacons.build(wire.RSU, int(time) & ROUND_MASK, 0, 0)
