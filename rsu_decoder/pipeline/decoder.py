"""One received packet in, at most one record or node report out."""

from collections import Counter, deque
from dataclasses import replace

from node_firmware import wire
from rsu_decoder.network.network import RADIOS_FILE, Network
from rsu_decoder.pipeline.beacons import beacon_format
from rsu_decoder.pipeline.packet import MalformedPacketError, PacketFormat
from rsu_decoder.pipeline.record import Record, Seal
from rsu_decoder.pipeline.repeats import RepeatGuard
from rsu_decoder.pipeline.report import Report, ReportFilter, read_report
from rsu_decoder.pipeline.seals import Seals
from rsu_decoder.recovery.result import Recovery
from rsu_decoder.schemes.chain import ChainSearch
from rsu_decoder.schemes.scheme import Packet

_MAX_REPORTS = 4096  # kept for a caller that never takes them


class PacketDecoder:
    def __init__(
        self,
        network: Network,
        algorithm: str | None = None,
        list_size: int | None = None,
        guard: RepeatGuard | None = None,
    ) -> None:
        self.guard = guard or RepeatGuard(network.settings.rsu.duplicate_window_s)
        self.skipped: Counter[str] = Counter()
        """What gave no record: "beacon", "control", "bad_beacon", "foreign", "malformed"."""
        self.disputes: set[str] = set()
        """A sentence on each radio whose beacons contradict the record of flashed radios."""
        self._heard: dict[bytes, int] = {}  # the node that each radio's beacons name
        self._reports: deque[Report] = deque(maxlen=_MAX_REPORTS)
        self._chain: ChainSearch | None = None
        self.use(network, algorithm, list_size)

    def use(
        self, network: Network, algorithm: str | None = None, list_size: int | None = None
    ) -> None:
        """Go on with a changed folder, keeping the addresses and routes learnt so far.

        What is not given comes from the network's settings. An InputError changes nothing.
        """
        settings, config = network.settings, network.shared_config
        algorithm = algorithm or settings.rsu.algorithm
        self._find = network.path_finder(algorithm, list_size or settings.rsu.list_size)
        chain = self._find if isinstance(self._find, ChainSearch) else None
        if chain and self._chain:
            chain.learn_from(self._chain)
        self._chain = chain
        # A greedy algorithm's miss must not read as a broken seal, so an exact search follows it.
        needs_exact = settings.seal == "path" and algorithm != "exact"
        self._find_exactly = network.path_finder() if needs_exact else None
        self._network, self._level = network, settings.seal
        self._format = PacketFormat(config)
        self._control_prefix = wire.escape(config.network, 0)[: wire.SOURCE_AT]
        self._beacons = beacon_format(network)
        self._values = network.payloads.values
        self._seals = Seals(network)
        self._flashed = {address: node for node, address in network.addresses.items()}
        self._report_filter = ReportFilter(network)
        self.guard.use_keys(network.secrets.revocations)

    def decode(
        self,
        raw: bytes,
        sender: bytes | None = None,
        rssi_dbm: int | None = None,
        time: float | None = None,
    ) -> Record | None:
        """`sender` is the 64-bit address of the radio that the RSU heard it from."""
        if not raw.startswith(self._format.prefix):
            self.skipped[self._other(raw, sender)] += 1
            return None
        try:
            packet = self._format.parse(raw)
        except MalformedPacketError:
            self.skipped["malformed"] += 1
            return None
        last_relay = self._node_at(sender) if sender else None
        recovery, seal = self._examine(packet, last_relay)
        if sender and recovery.path and sender not in self._flashed:
            recovery = self._from_unknown_radio(recovery, sender)
        # A forgery must not use up the id of the genuine packet.
        verdict = "fresh" if seal == "bad" else self.guard.judge(packet.source, packet.seq, time)
        record = Record(
            time=time,
            source=packet.source,
            seq=packet.seq,
            hops=packet.hops,
            status=recovery.status,
            path=recovery.path,
            candidates=recovery.candidates,
            detail=recovery.detail,
            seal="replay" if seal and verdict == "replay" else seal,
            duplicate=verdict != "fresh",
            last_relay=last_relay,
            rssi_dbm=rssi_dbm,
            payload=packet.payload,
            packet=raw,
            loop=recovery.loop,
            values=None if seal == "bad" else self._values(packet.source, packet.payload),
        )
        if self._report_filter.is_report(record):
            self._reports.append(read_report(replace(record, values=None)))
            return None
        return record

    def needs_search(self, raw: bytes) -> bool:
        """Whether `decode` would be slow, as it is for garbage. Quick, and changes nothing."""
        if not (self._chain and raw.startswith(self._format.prefix)):
            return False
        try:
            return self._chain.needs_search(self._format.parse(raw))
        except MalformedPacketError:
            return False

    def take_reports(self) -> list[Report]:
        """The nodes' reports since the last call."""
        reports = list(self._reports)
        self._reports.clear()
        return reports

    def recover_again(self, record: Record) -> Record:
        """A stored record with this decoder's answer for the path, and its seal as first judged."""
        try:
            if not record.packet.startswith(self._format.prefix):
                return record
            recovery, _ = self._recover(self._format.parse(record.packet), record.last_relay)
        except MalformedPacketError:
            return record
        return replace(record, **vars(recovery))

    def _node_at(self, address: bytes) -> int | None:
        """None where the record and the beacons differ: a wrong hint can give a wrong path."""
        flashed, heard = self._flashed.get(address), self._heard.get(address)
        if flashed is None:
            return heard
        return flashed if heard in (None, flashed) else None

    def _recover(self, packet: Packet, last_relay: int | None) -> tuple[Recovery, Recovery]:
        """What to believe, and what the field says alone, for a path seal to overrule that."""
        recovery = self._find(packet, last_relay)
        if last_relay is None or recovery.path or recovery.candidates:
            return self._doubted(recovery, last_relay), recovery
        alone = self._find(packet, None)
        paths = (alone.path,) if alone.path else alone.candidates
        if alone.path and alone.path[-2] == last_relay:
            return alone, alone
        if recovery.detail or not paths or alone.status == "guess":
            return recovery, alone
        # Most often a loop whose sum is that of a clean path.
        fits = f"fits {self._network.spell(paths[0])}, {self._heard_from(last_relay)}"
        return replace(recovery, detail=fits), alone

    def _doubted(self, recovery: Recovery, last_relay: int | None) -> Recovery:
        """A proved path stands when another radio brought it, but that hop is not on it."""
        if not recovery.path or last_relay in (None, recovery.path[-2]):
            return recovery
        assert last_relay is not None
        return _noted(replace(recovery, status="matched"), self._heard_from(last_relay))

    def _from_unknown_radio(self, recovery: Recovery, sender: bytes) -> Recovery:
        """A device that repeats the RSU's beacons draws packets that are signed to the RSU."""
        assert recovery.path
        if recovery.path[-2] not in self._network.addresses:
            return recovery
        status = "matched" if recovery.status == "unique" else recovery.status
        remark = f"but it was heard from the radio {sender.hex().upper()}, not in {RADIOS_FILE}"
        return _noted(replace(recovery, status=status), remark)

    def _heard_from(self, last_relay: int) -> str:
        return f"but it was heard from the radio of node {self._network.name(last_relay)}"

    def _examine(self, packet: Packet, last_relay: int | None) -> tuple[Recovery, Seal | None]:
        if self._network.settings.scheme.is_own_seal:
            proved = self._doubted(self._find(packet, None), last_relay)
            return proved, "ok" if proved.path else "bad"
        recovery, alone = self._recover(packet, last_relay)
        if self._level == "off":
            return recovery, None
        if not self._seals.source_holds(packet):
            return _noted(recovery, "the source's seal does not match"), "bad"
        if self._level == "source":
            return recovery, "ok"
        sealed = self._sealed(packet, alone)
        if not sealed and self._find_exactly:
            sealed = self._sealed(packet, self._find_exactly(packet, None))
        if sealed:
            return self._doubted(sealed, last_relay), "ok"
        return _noted(recovery, "no recovered path matches the path seal"), "bad"

    def _sealed(self, packet: Packet, recovery: Recovery) -> Recovery | None:
        if recovery.path and recovery.status != "guess":
            return recovery if self._seals.path_holds(packet, recovery.path) else None
        for path in recovery.candidates:
            if self._seals.path_holds(packet, path):
                return Recovery("matched", path, detail="chosen among several by its path seal")
        return None

    def _other(self, raw: bytes, sender: bytes | None) -> str:
        if not raw.startswith(self._beacons.prefix):
            return "control" if raw.startswith(self._control_prefix) else "foreign"
        fields = self._beacons.parse(raw)
        if fields is None or fields[0] >= self._network.settings.nodes:
            return "bad_beacon"
        node = fields[0]
        if sender and node and self._heard.get(sender) != node:
            self._heard = {a: n for a, n in self._heard.items() if n != node} | {sender: node}
            if self._flashed.get(sender, node) != node:
                self.disputes.add(
                    f"the radio {sender.hex().upper()} calls itself node {node}, but is node "
                    f"{self._flashed[sender]} in {RADIOS_FILE}; flash it again from this folder"
                )
        return "beacon"


def _noted(recovery: Recovery, note: str) -> Recovery:
    return replace(recovery, detail=f"{recovery.detail}; {note}" if recovery.detail else note)
