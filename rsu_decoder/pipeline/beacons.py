"""The RSU's beacons, from which nodes build their routes.

Nodes move only to routes whose round is not behind their own, so rounds must never go back. They
count seconds, but the wall clock only gives the very first: it may be wrong, and it may step.
"""

from node_firmware import wire
from node_firmware.beacon import ROUND_MASK, Beacons
from rsu_decoder.network.network import Network

_RESERVED_S = 3600  # rounds set aside at a time, so that a worn card is seldom written to
_LEAVING_COST = 0x4000  # still a route, so that a restart of the only RSU cuts none
_MAX_LEAP = ROUND_MASK // 2 - 2**16  # a longer one would look like a step back to a node that lags


class RootBeacons:
    def __init__(self, network: Network, resume: int | None = None) -> None:
        config = network.shared_config
        self.interval_s = network.settings.routing.beacon_s
        self.resume = resume
        """A round beyond all that were sent. Store it whenever it changes, for the next start."""
        self._beacons = Beacons(config.network, config.beacon_seal, network.secrets.beacon_key)
        self._round: float | None = None  # of the next beacon, not yet wrapped
        self._leap = 0
        self._reserved = 0

    def next(self, time: float, *, is_last: bool = False) -> bytes:
        """Broadcast one each `interval_s`. The last makes any other RSU look better."""
        if self._round is None:
            self._round = self._reserved = int(time) if self.resume is None else self.resume
        round_ = int(self._round + self._leap)
        self._round += self._leap + self.interval_s
        self._leap = 0
        if round_ >= self._reserved:
            self._reserved = round_ + _RESERVED_S
            self.resume = self._reserved & ROUND_MASK
        return self._beacons.build(wire.RSU, round_ & ROUND_MASK, _LEAVING_COST * is_last, 0)

    def hear(self, packet: bytes) -> None:
        """Overtake a round that is ahead: another RSU's, or our own from before a lost `resume`."""
        if self._round is None or not packet.startswith(self._beacons.prefix):
            return
        fields = self._beacons.parse(packet)
        if fields and fields[1]:  # a node that knows no round says 0
            leap = fields[1] + 1 - int(self._round) & ROUND_MASK
            if self._leap < leap <= _MAX_LEAP:
                self._leap = leap
