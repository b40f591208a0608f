"""What all the radios of one run share: virtual time, the air, and the cost of their work."""

import random
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import NamedTuple

from node_firmware import wire
from rsu_decoder.common.errors import InputError
from rsu_decoder.network.network import Network
from rsu_decoder.network.radio_setup import AtValue, wanted_settings
from rsu_decoder.schemes.delay_model import SPEED
from testbed import air
from testbed.embedding import Embedder
from testbed.sim.tally import Tally, Trail
from testbed.step_cost import step_cost
from testbed.topology.model import Topology
from testbed.virtual_xbee.parameters import BadValueError, Model, Parameters, UnknownCommandError

_FURTHER_RSUS = bytes.fromhex("0013A200FE0001")
_NO_TRAIL = Trail((), is_report=True)


class TracedFrame(NamedTuple):
    """A received frame, with what really happened to it."""

    sender: bytes
    payload: bytes
    broadcast: bool
    rssi_dbm: int
    trail: Trail


class WorkUs(NamedTuple):
    """How long a node works on one frame."""

    steps: list[int]
    """Up to the transmit call, by the hops that the packet has made. The first has no sealing."""
    sealing: int
    notice: int
    beacon: int
    other: int


def is_beacon(packet: bytes) -> bool:
    """Broadcast, or sent to one neighbour to try the link."""
    return bool(packet) and packet[0] >> 2 & 7 == wire.KIND_BEACON


class Medium(air.EventQueue):
    """`cpu_speed` is in instructions a microsecond; at infinity a node's work takes no time."""

    def __init__(
        self,
        network: Network,
        topology: Topology,
        seed: int,
        model: air.RadioModel = air.RadioModel(),  # noqa: B008 (frozen)
        at_settings: Mapping[str, int] | None = None,
        cpu_speed: float = SPEED,
        tally: Tally | None = None,
    ) -> None:
        super().__init__()
        self.network, self.topology, self.tally = network, topology, tally or Tally()
        self.rng = random.Random(seed)
        self.air = air.Air(self, topology.reach, model, self.rng)
        self.addresses = {
            node: network.addresses.get(node, air.virtual_address(node))
            for node in range(network.settings.nodes)
        } | {-index: _FURTHER_RSUS + bytes((index,)) for index in range(1, topology.rsus)}
        self.node_at = {address: node for node, address in self.addresses.items()}
        self.traffic: Counter[str] = Counter()
        self.failed_at_us = 0
        """When a send last went unacknowledged."""
        config = network.shared_config
        self.data_prefix = wire.prefix(config.kind, config.seal, config.network)
        self.work_us = cache(partial(_work_us, network, cpu_speed))
        """From the size of an application's payload."""
        self.embedder = Embedder(network)
        self._at_settings = at_settings or {}

    def add_radio(
        self,
        number: int,
        hear: Callable[[TracedFrame], object],
        settings: Mapping[str, AtValue] | None = None,
    ) -> tuple[air.Radio, Parameters]:
        """As `ncee flash` leaves it, unless `settings` says otherwise."""
        node, family = max(number, wire.RSU), self.network.settings.radio.firmware
        is_encrypted = self.network.settings.radio.encrypt

        def arrive(frame: air.Frame) -> None:
            sender, payload, broadcast, rssi_dbm, note = frame
            trail = _NO_TRAIL
            if note:
                trail, sent_us = note
                frame_us = air.frame_us(len(payload), is_encrypted)
                trail = trail.extended(node, self.now_us - sent_us, frame_us)
                self.tally.reached(trail)
            hear(TracedFrame(sender, payload, broadcast, rssi_dbm, trail))

        radio = air.Radio(self.air, number, self.addresses[number], arrive, family)
        saved = settings or {**wanted_settings(self.network, node), **self._at_settings}
        try:
            return radio, Parameters(Model.for_family(family), radio.address, saved, radio)
        except (UnknownCommandError, BadValueError) as error:
            raise InputError(f"this radio does not take that value for AT{error}") from None

    def send(self, number: int, dest: bytes, payload: bytes, start_us: int, trail: Trail) -> None:
        """From a radio, past its firmware."""
        note = trail, start_us
        self.at(start_us, self.air.radios[number].send, dest, payload, 0, self.note_end, note)

    def note_end(self, send: air.Send) -> None:
        """Every send is counted here, once it has an outcome."""
        payload, traffic = send.payload, self.traffic
        kind = "data" if send.note else "control" if is_beacon(payload) else "other"
        traffic[kind + "_frames"] += 1
        traffic[kind + "_bytes"] += len(payload)
        if kind == "control" and send.destination != air.BROADCAST:
            traffic["probe_frames"] += 1
        if send.outcome != "sent":
            self.failed_at_us = self.now_us
        if send.note and not send.has_arrived:
            self.tally.lost(send.note[0], self._cause(send))

    def _cause(self, send: air.Send) -> str:
        if send.outcome == "abandoned":
            return "switched_off"
        if not any(radio.is_on for radio in self.air.by_address.get(send.destination, ())):
            return "next_hop_off"
        if send.outcome == "busy":
            return "busy_channel"
        return "collision" if send.has_collided else "weak_link"


def _work_us(network: Network, speed: float, payload_bytes: int) -> WorkUs:
    """A frame that is not data is taken to cost what forwarding with no provenance does."""
    cost = step_cost(network.settings, payload_bytes)
    steps = [cost.steps[0] - cost.source_tag, *cost.steps[1:]]
    plain = steps[-1] - cost.provenance[-1]
    tag = (cost.source_tag or cost.provenance[0]) if network.shared_config.beacon_seal else 0
    others = cost.source_tag, cost.wait, plain + tag, plain
    return WorkUs([round(step / speed) for step in steps], *(round(one / speed) for one in others))
