"""Reads what the broker delivers, trusting none of it. No I/O."""

import json
import re
from typing import Any, NamedTuple, get_args

from rsu_decoder.collector.judge import Heard
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.packet import PacketFormat
from rsu_decoder.pipeline.record import Record, Seal
from rsu_decoder.pipeline.report import ReportFilter
from rsu_decoder.recovery.result import NodePath, Status

MAX_MESSAGE_BYTES = 2**14  # a record is about 400, and under 4,000 with eight paths of 31 hops

_MAX_PACKET_BYTES = 2048  # far over any radio's frame
_MAX_TIME = 2.0**37  # a date that every library can still write
_STATUSES, _SEALS = get_args(Status), (*get_args(Seal), None)
_STATES = {b"online": True, b"offline": False, b"": None}


class SkippedError(Exception):
    """The peer's fault. `reason` is a key of Health's SKIPS."""

    def __init__(self, reason: str, why: str) -> None:
        super().__init__(why)
        self.reason = reason


class OtherNetworkError(SkippedError):
    def __init__(self, rsu: str) -> None:
        super().__init__("foreign_message", "its RSU runs another network")
        self.rsu = rsu


class Delivery(NamedTuple):
    rsu: str
    heard: Heard
    is_report: bool


class State(NamedTuple):
    rsu: str
    is_online: bool | None
    """None when the retained state has been cleared."""


class Heartbeat(NamedTuple):
    rsu: str
    sent: float
    has_radio: bool


Event = Delivery | State | Heartbeat


class MessageReader:
    def __init__(self, network: Network) -> None:
        settings = network.settings
        self._topic = re.compile(
            rf"{re.escape(settings.mqtt.topic)}/([\w.-]{{1,72}})/"
            r"(?:(records|reports)/([0-9]{1,3})|(status|heartbeat|findings))"
        )
        self._rsus, self._tag = settings.mqtt.rsus, network.tag
        self._nodes, self._max_hops = settings.nodes, settings.max_hops
        self._relays = max(settings.nodes, network.codebook.nodes if network.codebook else 0)
        self._is_sealed = settings.seal != "off"
        self._prefix = PacketFormat(network.shared_config).prefix
        self._reports = ReportFilter(network)

    def read(self, topic: str, payload: bytes) -> Event | None:
        """None for a message that is in order, and of no use to a collector."""
        match = self._topic.fullmatch(topic)
        if match and match[4] == "findings":
            return None
        if len(payload) > MAX_MESSAGE_BYTES:
            raise SkippedError("oversized_message", f"it is over {MAX_MESSAGE_BYTES:,} bytes")
        if not match:
            raise SkippedError("foreign_message", "no RSU has such a topic")
        rsu, kind, source, other = match.groups()
        if self._rsus is not None and rsu not in self._rsus:
            raise SkippedError("foreign_message", "its RSU is not in [mqtt] rsus")
        try:
            if other == "status":
                _need(payload in _STATES, "state")
                return State(rsu, _STATES[payload])
            fields = json.loads(payload.decode())
            # The broker's access rules vouch for the topic alone.
            _need(type(fields) is dict and fields["rsu"] == rsu, "rsu")
            if other == "heartbeat":
                return self._heartbeat(rsu, fields)
            return self._delivery(rsu, kind, int(source), fields)
        except KeyError as error:
            raise SkippedError("malformed_message", f"it has no {error}") from None
        except (ValueError, TypeError, RecursionError):
            raise SkippedError("malformed_message", "it is not a record's JSON") from None

    def _heartbeat(self, rsu: str, fields: dict[str, Any]) -> Heartbeat:
        if fields["network"] != self._tag:
            raise OtherNetworkError(rsu)
        _need(type(fields["problems"]) is list, "problems")
        return Heartbeat(rsu, _time(fields, "sent"), "port" not in fields["problems"])

    def _delivery(self, rsu: str, kind: str, source: int, fields: dict[str, Any]) -> Delivery:
        packet = _bytes(fields, "packet_hex") if "packet_hex" in fields else b""
        if packet and not packet.startswith(self._prefix):
            raise OtherNetworkError(rsu)
        _need(_whole(fields, "source", 1, 255) == source, "source")
        hops, seal, duplicate = _whole(fields, "hops", 1, 255), fields["seal"], fields["duplicate"]
        _need(seal in _SEALS, "seal")
        _need(duplicate is True or (duplicate is False and seal != "replay"), "duplicate")
        _need(fields["status"] in _STATUSES, "status")
        detail, path, candidates = fields["detail"], fields["path"], fields["candidates"]
        # Encoding refuses half a surrogate pair, which JSON can spell and SQLite cannot store.
        _need(detail is None or (type(detail) is str and detail.encode() is not None), "detail")
        _need(candidates is None or type(candidates) is list, "candidates")
        _need(path is not None or fields["status"] not in ("unique", "matched"), "path")
        record = Record(
            time=_time(fields, "time"),
            source=source,
            seq=_whole(fields, "seq", 0, 2**40 - 1),
            hops=hops,
            status=fields["status"],
            path=None if path is None else self._path(path, source, hops),
            candidates=tuple(self._path(one, source, hops) for one in candidates or ()),
            detail=detail,
            seal=seal,
            duplicate=duplicate,
            last_relay=_whole_or_none(fields, "last_relay", 0, 255),
            rssi_dbm=_whole_or_none(fields, "rssi_dbm", -255, 255),
            payload=_bytes(fields, "payload_hex"),
            packet=packet,
            rsu=rsu,
        )
        _fit(max(source, record.last_relay or 0) < self._nodes, "a node")
        _fit(hops <= self._max_hops, "a length of path")
        _fit((seal is not None) == self._is_sealed, "a kind of seal")
        # Release 1's daemons know nothing of reports, and publish them among their records.
        is_report = self._reports.is_report(record) or (kind == "reports" and seal != "ok")
        _need(is_report or kind == "records", "payload_hex")
        sent = _time(fields, "sent") if "sent" in fields else None
        return Delivery(
            rsu, Heard(record, sent, _whole_or_none(fields, "row", 1, 2**62)), is_report
        )

    def _path(self, nodes: Any, source: int, hops: int) -> NodePath:
        _need(type(nodes) is list and set(map(type, nodes)) == {int}, "path")
        _need((len(nodes), nodes[0], nodes[-1], min(nodes)) == (hops + 1, source, 0, 0), "path")
        _need(0 not in nodes[:-1], "path")
        _fit(max(nodes) < self._relays, "a node")
        return tuple(nodes)


def _need(condition: bool, name: str) -> None:
    if not condition:
        raise SkippedError("malformed_message", f"its {name} is impossible")


def _fit(condition: bool, what: str) -> None:
    if not condition:
        raise SkippedError(
            "foreign_message",
            f"it has {what} that this network lacks; if the network has grown, copy its files here",
        )


def _whole(fields: dict[str, Any], name: str, low: int, high: int) -> int:
    value: int = fields[name]
    _need(type(value) is int and low <= value <= high, name)
    return value


def _whole_or_none(fields: dict[str, Any], name: str, low: int, high: int) -> int | None:
    return None if fields.get(name) is None else _whole(fields, name, low, high)


def _time(fields: dict[str, Any], name: str) -> float:
    value = fields[name]
    _need(type(value) in (int, float) and -_MAX_TIME <= value <= _MAX_TIME, name)
    return float(value)


def _bytes(fields: dict[str, Any], name: str) -> bytes:
    value = bytes.fromhex(fields[name])
    _need(len(value) <= _MAX_PACKET_BYTES, name)
    return value
