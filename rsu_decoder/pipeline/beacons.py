"""The RSU's beacons, from which nodes build their routes.

Nodes move only to routes whose round is not behind their own, so rounds must never go back. They
count seconds, but the wall clock only gives the very first: it may be wrong, and it may step.
"""

from node_firmware import wire
from node_firmware.beacon import PAUSED, ROUND_MASK, Beacons
from rsu_decoder.network.network import Network

_RESERVED_S = 3600  # rounds set aside at a time, so that a worn card is seldom written to
_MAX_LEAP = ROUND_MASK // 2 - 2**16  # a longer one would look like a step back to a node that lags


def beacon_format(network: Network) -> Beacons:
    config = network.shared_config
    return Beacons(config.network, config.beacon_seal, network.secrets.beacon_key, config.hmac)


class RootBeacons:
    def __init__(self, network: Network, resume: int | None = None) -> None:
        self._key = self.latest = b""
        """The last beacon, which also answers a leaf that asks for a parent."""
        self.use(network)
        self.resume = resume
        """A round beyond all that were sent. Store it whenever it changes, for the next start."""
        self._round: float | None = None  # of the next beacon, not yet wrapped
        self._leap = 0
        self._reserved = 0

    def use(self, network: Network) -> None:
        """Take up a new interval or beacon key. The rounds go on."""
        self.interval_s = network.settings.routing.beacon_s
        if network.secrets.beacon_key != self._key:
            self._key, self._beacons = network.secrets.beacon_key, beacon_format(network)
            self.latest = b""

    def next(self, time: float, *, is_last: bool = False) -> bytes:
        """Broadcast one each `interval_s`. After the last, nodes wait or use another RSU."""
        if self._round is None:
            self._round = self._reserved = int(time) if self.resume is None else self.resume
        round_ = int(self._round + self._leap)
        self._round += self._leap + self.interval_s
        self._leap = 0
        if round_ >= self._reserved:
            self._reserved = round_ + _RESERVED_S
            self.resume = self._reserved & ROUND_MASK
        self.latest = self._beacons.build(wire.RSU, round_ & ROUND_MASK, PAUSED * is_last, 0)
        return self.latest

    def hear(self, packet: bytes) -> None:
        """Overtake a round that is ahead: another RSU's, or our own from before a lost `resume`."""
        if self._round is None or not packet.startswith(self._beacons.prefix):
            return
        fields = self._beacons.parse(packet)
        if fields and fields[1]:  # a node that knows no round says 0
            leap = fields[1] + 1 - int(self._round) & ROUND_MASK
            if self._leap < leap <= _MAX_LEAP:
                self._leap = leap
