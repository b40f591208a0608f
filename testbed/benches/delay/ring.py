"""The procedure for radios: probes go from the RSU along a forced path, and back to it.

Each round draws a path. For each contender, one probe over all of it warms the nodes up; then one
goes over each tail of it, and the slope of round-trip time over hop count is the delay of a hop.
"""

import logging
import random
from collections.abc import Mapping
from statistics import fmean, linear_regression

from node_firmware import probe, wire
from rsu_decoder.common.errors import RadioError
from rsu_decoder.common.progress import Progress
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.packet import MalformedPacketError, PacketFormat
from rsu_decoder.recovery.result import NodePath
from testbed.benches.delay.contenders import PLAIN, Contender, check_room, contenders
from testbed.benches.delay.probes import Echo, Probes, Returned, RoundTripTimer
from testbed.benches.delay.samples import Samples

_INTRODUCTION_TRIES = 3
_MAX_LOST_IN_A_ROW = 20
_log = logging.getLogger(__name__)


class Ring:
    def __init__(
        self, network: Network, timer: RoundTripTimer, addresses: Mapping[int, bytes]
    ) -> None:
        """`addresses` has the nodes that may be on the desk."""
        self._network = network
        self._timer = timer
        self._addresses = addresses
        self._probes = Probes(network)
        self._contenders = contenders(network)
        self._lost_in_a_row = 0
        check_room(self._network, "a probe", self._probes.envelope_bytes)
        decoded = {c: c.applied_to(network) for c in self._contenders if c != PLAIN}
        self._readers = {
            contender: (PacketFormat(variant.shared_config), variant.path_finder())
            for contender, variant in decoded.items()
        }

    def measure(self, rounds: int, seed: int, samples: Samples, progress: Progress) -> None:
        rng = random.Random(seed)
        nodes = self._gather()
        hops = min(len(nodes), self._network.settings.max_hops)
        for done in range(rounds):
            progress("probing", done, rounds)
            path = (*rng.sample(nodes, hops), wire.RSU)
            for contender in rng.sample(self._contenders, len(self._contenders)):
                samples.add(contender, **self._block(contender, path, rng))

    def _gather(self) -> list[int]:
        """The nodes that obey probes, each now knowing the others' addresses."""
        nodes: list[int] = []
        for node in sorted(self._addresses):
            if len(nodes) == probe.MAX_RADIOS:
                break
            if self._introduce(node, wire.RSU):
                nodes.append(node)
            else:
                _log.warning("node %s obeys no probe, and is left out", self._network.name(node))
        if min(len(nodes), self._network.settings.max_hops) < 2:
            raise RadioError(
                f"a slope needs two hops, and {len(nodes)} nodes obey probes; switch them on, and "
                "flash each with 'ncee flash NET --node ID --bench' and the RSU with --rsu"
            )
        for node in nodes:
            if not all(self._introduce(node, other) for other in nodes if other != node):
                raise RadioError(f"node {self._network.name(node)} stopped answering; reset it")
        return nodes

    def _introduce(self, node: int, other: int) -> bool:
        packet = self._probes.introduction(other, self._addresses.get(other, b""))
        return any(self._exchange(node, packet) for _ in range(_INTRODUCTION_TRIES))

    def _exchange(self, node: int, packet: bytes) -> Echo | None:
        return self._timer.exchange(
            self._addresses[node], packet, lambda heard: self._probes.answers(packet, heard)
        )

    def _probe(self, contender: Contender, path: NodePath, operation: int) -> Echo | None:
        echo = self._exchange(path[0], self._probes.along(path, contender, operation))
        self._lost_in_a_row = 0 if echo else self._lost_in_a_row + 1
        if self._lost_in_a_row == _MAX_LOST_IN_A_ROW:
            raise RadioError(
                f"{_MAX_LOST_IN_A_ROW} probes in a row were lost, the last along "
                f"{self._network.spell(path)}; check that no radio is off or was reset"
            )
        return echo

    def _block(self, contender: Contender, path: NodePath, rng: random.Random) -> dict[str, float]:
        hops = len(path) - 1
        warm_up = self._probe(contender, path, probe.TIME_STEP)
        if not warm_up:
            return {"probes": 1, "lost": 1}
        echoes = {
            count: self._probe(contender, path[-count - 1 :], probe.TIME_STEP)
            for count in rng.sample(range(1, hops + 1), hops)
        }
        embedding = self._probe(contender, path, probe.TIME_EMBEDDING)
        trips = {count: echo.round_trip_us for count, echo in echoes.items() if echo}
        measures: dict[str, float] = {
            "hops": hops,
            "probes": hops + 2,
            "lost": hops - len(trips) + (not embedding),
        }
        if len(trips) > 1:
            measures["hop_us"] = linear_regression(list(trips), list(trips.values())).slope
        if embedding:
            times_us = self._probes.read(embedding.packet).times_us
            measures["embed_us"] = fmean(times_us) / probe.REPEATS
        if whole := echoes[hops]:
            returned = self._probes.read(whole.packet)
            measures["step_us"] = fmean(returned.times_us)
            if contender in self._readers:
                measures["error"] = not self._is_recovered(contender, returned)
        return measures

    def _is_recovered(self, contender: Contender, returned: Returned) -> bool:
        packet_format, find = self._readers[contender]
        try:
            return find(packet_format.parse(returned.packet), None).path == returned.path
        except MalformedPacketError:
            return False
