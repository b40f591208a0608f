"""Reads what the broker delivers, trusting none of it. No I/O."""

import json
import re
from typing import Any, NamedTuple, get_args

from rsu_decoder.collector.judge import Heard
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.packet import PacketFormat
from rsu_decoder.pipeline.record import Record, Seal, with_values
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


class Arrival(NamedTuple):
    """A record or a report."""

    rsu: str
    heard: Heard
    is_report: bool
    misfit: str | None
    """What it has that this folder lacks. It cannot be filed until the folder changes."""
    is_foreign: bool
    """Its packet has another network's tag."""
    topic: str
    body: bytes


class RsuStatus(NamedTuple):
    rsu: str
    is_online: bool | None
    """None when the retained status has been cleared."""


class RsuHeartbeat(NamedTuple):
    rsu: str
    sent: float
    stepped_s: float | None
    has_radio: bool
    is_foreign: bool


RsuMessage = Arrival | RsuStatus | RsuHeartbeat


class MessageReader:
    def __init__(self, network: Network, topic: str | None = None) -> None:
        settings = network.settings
        self._topic = re.compile(
            rf"{re.escape(topic or settings.mqtt.topic)}/([\w.-]{{1,72}})/"
            r"(?:(records|reports)/([0-9]{1,3})|(status|heartbeat)|findings|up"
            r"|(?:values|nodes|down|send|sent)/.+)"
        )
        self._network, self._rsus = network, settings.mqtt.rsus
        self._relays = max(settings.nodes, network.codebook.nodes if network.codebook else 0)
        self._prefix = PacketFormat(network.shared_config).prefix
        self._reports = ReportFilter(network)

    def read(self, topic: str, body: bytes) -> RsuMessage | None:
        """None for a message that is in order, and of no use to a collector."""
        match = self._topic.fullmatch(topic)
        if match and not (match[2] or (match[4] and match[1] != "collector")):
            return None
        if len(body) > MAX_MESSAGE_BYTES:
            raise SkippedError("oversized_message", f"it is over {MAX_MESSAGE_BYTES:,} bytes")
        if not match:
            raise SkippedError("foreign_message", "no RSU has such a topic")
        rsu, kind, source, other = match.groups()
        if self._rsus is not None and rsu not in self._rsus:
            raise SkippedError("foreign_message", "its RSU is not in [mqtt] rsus")
        try:
            if other == "status":
                _need(body in _STATES, "status")
                return RsuStatus(rsu, _STATES[body])
            fields = json.loads(body.decode())
            # The broker's access rules vouch for the topic alone.
            _need(type(fields) is dict and fields["rsu"] == rsu, "rsu")
            if other == "heartbeat":
                return self._heartbeat(rsu, fields)
            heard = _heard(rsu, int(source), fields)
        except KeyError as error:
            raise SkippedError("malformed_message", f"it has no {error}") from None
        except (ValueError, TypeError, RecursionError):
            raise SkippedError("malformed_message", "it is not a record's JSON") from None
        record = heard.record
        if misfit := self._misfit(record):
            is_foreign = bool(record.packet) and record.packet[1:3] != self._prefix[1:3]
            return Arrival(rsu, heard, kind == "reports", misfit, is_foreign, topic, body)
        # The oldest daemons know nothing of reports, and publish them among their records.
        is_report = self._reports.is_report(record) or (kind == "reports" and record.seal != "ok")
        _need(is_report or kind == "records", "payload_hex")
        if not is_report and (valued := with_values(record, self._network)) is not record:
            heard = heard._replace(record=valued)
        return Arrival(rsu, heard, is_report, None, False, topic, body)

    def _heartbeat(self, rsu: str, fields: dict[str, Any]) -> RsuHeartbeat:
        _need(type(fields["problems"]) is list, "problems")
        return RsuHeartbeat(
            rsu,
            _time(fields, "sent"),
            _time_or_none(fields, "stepped_s"),
            has_radio="port" not in fields["problems"],
            is_foreign=fields["network"] != self._network.tag,
        )

    def _misfit(self, record: Record) -> str | None:
        settings = self._network.settings
        if (record.seal is None) != (settings.seal == "off"):
            return "another kind of seal than the folder's"
        if record.packet and not record.packet.startswith(self._prefix):
            return "another seal, scheme or secret than the folder's"
        if record.hops > settings.max_hops:
            return "more hops than the folder's max_hops"
        routes = filter(None, (record.path, record.loop, *record.candidates))
        if (
            max(record.source, record.last_relay or 0) >= settings.nodes
            or max(map(max, routes), default=0) >= self._relays
        ):
            return "a node that the folder lacks"
        return None


def _heard(rsu: str, source: int, fields: dict[str, Any]) -> Heard:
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
    loop = fields.get("loop")
    record = Record(
        time=_time(fields, "time") + (_time_or_none(fields, "shift_s") or 0.0),
        source=source,
        seq=_whole(fields, "seq", 0, 2**40 - 1),
        hops=hops,
        status=fields["status"],
        path=None if path is None else _path(path, source, hops),
        candidates=tuple(_path(one, source, hops) for one in candidates or ()),
        detail=detail,
        seal=seal,
        duplicate=duplicate,
        last_relay=_whole_or_none(fields, "last_relay", 0, 255),
        rssi_dbm=_whole_or_none(fields, "rssi_dbm", -255, 255),
        payload=_bytes(fields, "payload_hex"),
        packet=_bytes(fields, "packet_hex") if "packet_hex" in fields else b"",
        rsu=rsu,
        loop=None if loop is None else _path(loop, source, hops),
    )
    row = _whole_or_none(fields, "row", 1, 2**62)
    return Heard(record, _time_or_none(fields, "sent"), row, _time_or_none(fields, "stepped_s"))


def _path(nodes: Any, source: int, hops: int) -> NodePath:
    _need(type(nodes) is list and set(map(type, nodes)) == {int}, "path")
    _need((len(nodes), nodes[0], nodes[-1], min(nodes)) == (hops + 1, source, 0, 0), "path")
    _need(0 not in nodes[:-1] and max(nodes) <= 255, "path")
    return tuple(nodes)


def _need(condition: bool, name: str) -> None:
    if not condition:
        raise SkippedError("malformed_message", f"invalid `{name}` field")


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


def _time_or_none(fields: dict[str, Any], name: str) -> float | None:
    return _time(fields, name) if name in fields else None


def _bytes(fields: dict[str, Any], name: str) -> bytes:
    value = bytes.fromhex(fields[name])
    _need(len(value) <= _MAX_PACKET_BYTES, name)
    return value
