"""An RSU's part in a change of keys or channel. No I/O, and no clock.

Like a node, an RSU keeps a trial only in memory. When it ends, or the daemon restarts, the radio
goes back to what secrets.json says.
"""

from dataclasses import replace
from typing import NamedTuple

from rsu_decoder.network.network import Network
from rsu_decoder.network.secrets import Rekeying, Tuning


class TuningTrial(NamedTuple):
    epoch: int
    channel: int
    after_s: float
    for_s: float


class Tuner:
    def __init__(self, network: Network) -> None:
        self._rekeying = network.secrets.rekeying
        self._trial: tuple[Tuning, float, float] | None = None

    def obey(self, rekeying: Rekeying | None, trial: TuningTrial | None, now: float) -> bool:
        """False for an order older than the last one. A repeat of that one changes nothing."""
        if not rekeying:
            return not self._rekeying
        serial = self._rekeying.serial if self._rekeying else 0
        if rekeying.serial > serial:
            self._rekeying, self._trial = rekeying, None
            if trial:
                start = now + trial.after_s
                self._trial = Tuning(trial.epoch, trial.channel), start, start + trial.for_s
        return rekeying.serial >= serial

    def next_due(self, now: float) -> float:
        times = self._trial[1:] if self._trial else ()
        return min((time for time in times if time > now), default=float("inf"))

    def wanted(self, network: Network, now: float) -> Rekeying | None:
        """What the radio should follow, where that is not what the opened folder says."""
        rekeying = self._rekeying
        if not rekeying:
            return None
        if self._trial and self._trial[1] <= now < self._trial[2]:
            return replace(rekeying, tuning=self._trial[0])
        return rekeying if rekeying.serial > network.secrets.serial else None


def tuned(network: Network, rekeying: Rekeying) -> Network:
    return replace(network, secrets=replace(network.secrets, rekeying=rekeying))
