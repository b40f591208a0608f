"""Announces each node to Home Assistant as a device, by its MQTT discovery.

Each entity has a retained message under homeassistant/, which points at its node's one retained
state under PREFIX/nodes/. A user's names and units appear only as JSON strings. Topics, ids and
templates are made of keys that hold nothing but letters, digits and underscores.
"""

import hashlib
import json
import re
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

from node_firmware import wire
from rsu_decoder.blame.delivery import record_route
from rsu_decoder.network.network import Network
from rsu_decoder.network.payloads import TEMPERATURE, Field, Values
from rsu_decoder.outputs.listener import Listener, OutputContext
from rsu_decoder.pipeline.record import Record, with_values
from rsu_decoder.pipeline.repeats import MAX_GAP
from rsu_decoder.pipeline.report import Report
from rsu_decoder.recovery.result import NodePath

_ROOT = "homeassistant"
_MAX_STATE_CHARS = 255  # Home Assistant's limit
_MAX_FOUND = 30_000  # more than the entities of the largest network
_SETTLE_TICKS = 3  # Home Assistant subscribes to a state a moment after it learns of it

# Device classes that only a binary sensor can have, and those of meters, which only count up.
_BINARY_CLASSES = (
    "battery_charging", "cold", "connectivity", "door", "garage_door", "glass_break", "heat",
    "light", "lock", "motion", "moving", "occupancy", "opening", "plug", "presence", "problem",
    "running", "safety", "smoke", "sound", "tamper", "vibration", "window",
)  # fmt: skip
_METER_CLASSES = ("energy", "gas", "volume", "water")

Config = dict[str, Any]


class _Node:
    """What has been heard of one node."""

    def __init__(self) -> None:
        self.readings: dict[int, Record] = {}  # the newest of each size, and so of each layout
        self.route: NodePath | None = None
        self.report: Report | None = None
        self.announced: object = None  # what its entities were last made from
        self.configs: dict[str, str] = {}


class HomeAssistant(Listener):
    def __init__(self, context: OutputContext) -> None:
        super().__init__(context)
        self._topics = context.topics
        self._group = f"ncee_{context.network.tag:04x}_{_key(context.name)}"
        self._nodes: dict[int, _Node] = defaultdict(_Node)
        self._is_online: dict[int, bool] = {}  # of the nodes that are announced
        self._found: deque[str] = deque(maxlen=_MAX_FOUND)  # retained topics of ours
        self._resend_in = 0
        self._topics.subscribe(f"{_ROOT}/status", self._hear_home_assistant)
        self._topics.subscribe(f"{_ROOT}/+/{self._group}/+/config", self._hear_our_own)

    def on_history(self, records: Sequence[Record], reports: Sequence[Report]) -> None:
        self._add((with_values(record, self.context.network) for record in records), reports)
        self._announce_rsu()
        self.on_tick()

    def on_records(self, records: Sequence[Record], reports: Sequence[Report]) -> None:
        for node in self._add(records, reports):
            self._publish(node, is_online=True)

    def on_network(self, network: Network) -> None:
        for one in self._nodes.values():
            one.readings = {n: with_values(record, network) for n, record in one.readings.items()}
            one.announced = None
        self._announce_rsu()
        for node, is_online in self._is_online.items():
            self._publish(node, is_online=is_online)

    def on_tick(self) -> None:
        context = self.context
        now = context.clock.wall()
        for node in range(1, context.network.settings.nodes):
            state = context.liveness.status(node, now).state
            if state == "spare":
                self._withdraw(node)
            elif self._is_online.get(node) != (state == "alive"):
                self._publish(node, is_online=state == "alive")
        self._remove_leftovers()
        if self._resend_in:
            self._resend_in -= 1
            if not self._resend_in:
                self._topics.resend(f"{self._topics.prefix}/")

    # From the broker, in its thread.

    def _hear_home_assistant(self, _topic: str, payload: bytes, _is_retained: bool) -> None:
        if payload == b"online":
            self._topics.resend(f"{_ROOT}/")
            self._resend_in = _SETTLE_TICKS  # for a broker that retains nothing

    def _hear_our_own(self, topic: str, payload: bytes, is_retained: bool) -> None:
        if payload and is_retained:
            self._found.append(topic)

    # To the broker.

    def _add(self, records: Iterable[Record], reports: Sequence[Report]) -> set[int]:
        """Gives the nodes that were heard."""
        heard, payloads = set(), self.context.network.payloads
        for report in reports:
            if report.record.fresh:
                one = self._nodes[report.node]
                one.report, one.route = report, record_route(report.record) or one.route
                heard.add(report.node)
        for record in records:
            one, size = self._nodes[record.source], len(record.payload)
            last = one.readings.get(size)
            if not record.fresh or (last and 0 < last.seq - record.seq <= MAX_GAP):  # overtaken
                continue
            if record.values or payloads.has_layout(record.source):
                one.readings.pop(size, None)
                one.readings[size] = record
            one.route = record_route(record) or one.route
            heard.add(record.source)
        return heard

    def _publish(self, node: int, *, is_online: bool) -> None:
        network, one = self.context.network, self._nodes[node]
        fields, values = self._expected_fields(node), Values()
        for record in one.readings.values():
            if record.values:
                fields |= {f.name: f for f in network.payloads.fields(node, record.payload)}
                values |= record.values
        release, supply_mv = (one.report.release, one.report.supply_mv) if one.report else (None, 0)
        if one.announced != (fields, release):
            one.announced = fields, release
            self._announce(node, self._node_entities(node, fields.values(), release))
        state = {
            "online": is_online,
            "route": network.spell(one.route)[:_MAX_STATE_CHARS] if one.route else None,
            "supply": supply_mv / 1000 if supply_mv else None,
            **{_value_key(name): value for name, value in values.items()},
        }
        self._is_online[node] = is_online
        self._topics.retain(self._state_topic(node), json.dumps(state))

    def _expected_fields(self, node: int) -> dict[str, Field]:
        """Beside a layout or an application, the default one's temperature waits to be seen."""
        network = self.context.network
        is_plain = not network.payloads.has_layout(node) and network.app_path(node) is None
        fields = network.payloads.possible_fields(node)
        return {field.name: field for field in fields if is_plain or field is not TEMPERATURE}

    def _withdraw(self, node: int) -> None:
        if self._is_online.pop(node, None) is not None:
            self._announce(node, ())
            self._topics.retain(self._state_topic(node), "")
            del self._nodes[node]

    def _announce(self, node: int, entities: Iterable[tuple[str, str, Config]]) -> None:
        """Each is a kind, a key and its settings. Those of the node that are not among them go."""
        configs = {}
        for kind, key, config in entities:
            unique = {"unique_id": f"{self._group}_{node}_{key}", "origin": {"name": "ncee"}}
            topic = f"{_ROOT}/{kind}/{self._group}/{node}_{key}/config"
            configs[topic] = json.dumps(config | unique)
        one = self._nodes[node]
        for topic in one.configs | configs:
            self._topics.retain(topic, configs.get(topic, ""))
        one.configs = configs

    def _remove_leftovers(self) -> None:
        """Entities that an earlier run announced, and this one does not."""
        while self._found:
            topic = self._found.popleft()
            number = topic.split("/")[3].partition("_")[0]
            node = int(number) if re.fullmatch("[0-9]{1,3}", number) else None
            if node is not None and topic not in self._nodes[node].configs:
                self._topics.retain(topic, "")
                if node != wire.RSU and node not in self._is_online:
                    self._topics.retain(self._state_topic(node), "")

    # The entities.

    def _announce_rsu(self) -> None:
        context, findings = self.context, f"{self._topics.prefix}/findings"
        is_collector = context.role == "collector"
        name = "Collector" if is_collector else f"{context.network.name(wire.RSU)} {context.name}"
        config = {
            "name": "Findings",
            "device_class": "problem",
            "state_topic": findings,
            "value_template": "{{ 'ON' if value_json.findings else 'OFF' }}",
            "json_attributes_topic": findings,
            "json_attributes_template": (
                "{{ {'findings': value_json.findings[:20] | map(attribute='text') | list}"
                " | tojson }}"
            ),
            "availability_topic": f"{self._topics.prefix}/status",
            "device": {"identifiers": [f"{self._group}_{wire.RSU}"], "name": name, "model": "ncee"},
        }
        self._announce(wire.RSU, [("binary_sensor", "findings", config)])

    def _node_entities(
        self, node: int, fields: Iterable[Field], release: str | None
    ) -> Iterator[tuple[str, str, Config]]:
        state_topic = self._state_topic(node)
        is_online = "{{ 'online' if value_json.online else 'offline' }}"
        shared = {
            "state_topic": state_topic,
            "availability_mode": "all",
            "availability": [
                {"topic": f"{self._topics.prefix}/status"},
                {"topic": state_topic, "value_template": is_online},
            ],
            "device": {
                "identifiers": [f"{self._group}_{node}"],
                "name": self.context.network.settings.names.get(node, f"Node {node}"),
                "model": "XBee 3 with ncee",
                "via_device": f"{self._group}_{wire.RSU}",
                **({"sw_version": release} if release else {}),
            },
        }
        diagnostic = shared | {"entity_category": "diagnostic"}
        route = {"name": "Route", "value_template": "{{ value_json.route }}"}
        yield "sensor", "route", diagnostic | route
        supply = _sensor(Field("Radio supply", unit="V", device_class="voltage"), "supply")
        yield "sensor", "supply", diagnostic | supply | {"suggested_display_precision": 2}
        for field in fields:
            key = _value_key(field.name)
            if field.device_class in _BINARY_CLASSES:
                yield "binary_sensor", key, shared | _binary_sensor(field, key)
            else:
                yield "sensor", key, shared | _sensor(field, key)

    def _state_topic(self, node: int) -> str:
        return f"{self._topics.prefix}/nodes/{node}"


def _sensor(field: Field, key: str) -> Config:
    is_meter = field.device_class in _METER_CLASSES
    config = {
        "name": field.name,
        "value_template": f"{{{{ value_json.get('{key}') }}}}",
        "state_class": "total_increasing" if is_meter else "measurement",
        "unit_of_measurement": field.unit,
        "device_class": field.device_class,
    }
    return {name: value for name, value in config.items() if value}


def _binary_sensor(field: Field, key: str) -> Config:
    state = f"'None' if '{key}' not in value_json else 'ON' if value_json['{key}'] else 'OFF'"
    template = f"{{{{ {state} }}}}"
    return {"name": field.name, "value_template": template, "device_class": field.device_class}


def _value_key(name: str) -> str:
    return f"value_{_key(name)}"


@lru_cache(4096)
def _key(name: str) -> str:
    """The name where it is plain. Otherwise a hash keeps it apart from those that look alike."""
    plain = re.sub("[^a-z0-9]+", "_", name.lower()).strip("_")
    return name if plain == name else f"{plain}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"
