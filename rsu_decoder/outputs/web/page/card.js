// The details of whatever is chosen: a node, a packet, an alert or an event of the timeline.

import { byId, chooser, make, update } from "./dom.js";
import { alertTime } from "./lists.js";
import { ago, clock, count, fullName, moment, percent, period, plural, span, valuesText } from "./text.js";
import { dayChart, deliveryText, eventItem } from "./timeline.js";

const EVENT_NAMES = { finding: "Finding", silence: "Silence", outage: "Outage" };

const notice = (level, text) => make("p", { class: `notice ${level}` }, text);

// Pairs of a name and its content. Those with no content are left out.
function facts(...pairs) {
  const shown = pairs.filter(([, content]) => content?.length);
  return make("dl", {}, shown.flatMap(([name, content]) => [make("dt", {}, name), make("dd", {}, content)]));
}

function nodeButtons(state, ids, between) {
  const button = (id) => (state.nodes[id - 1] ? chooser(`node:${id}`, state.nodes[id - 1].name) : state.root);
  return (ids ?? []).flatMap((id) => [between, button(id)]).slice(1);
}

export function drawCard(state, { kind, item, detail, day }) {
  const [name, ...body] = { node: nodeCard, packet: packetCard, alert: alertCard, event: eventCard }[kind](state, item, detail, day);
  update(byId("card-name"), name);
  update(byId("card-facts"), body);
  byId("card").dataset.kind = kind;
  const charts = byId("card-charts");
  const kinds = ["finding", "silence", "outage"].filter((one) => day?.events.some((event) => event.kind === one));
  update(charts, day && [dayChart(day, charts.clientWidth, kinds), make("ul", {}, day.events.map((event) => eventItem(event, state.now)))]);
}

function nodeCard(state, node, detail, day) {
  const others = state.alerts.filter((alert) => alert.kind !== "silent"); // the first notice says that
  const harms = others.filter((alert) => alert.nodes.includes(node.id) || alert.sources.includes(node.id));
  const earlier = (detail?.routes ?? []).slice(1).map(({ time, route }) => make("div", {}, `from ${moment(time, state.now)}: ${route}`));
  const latest = earlier.length && detail.routes[0];
  return [
    fullName(node) + (node.leaf ? ", a leaf that sleeps" : ""),
    stateNotice(node, state),
    ...harms.map((alert) => (alert.nodes.includes(node.id) ? notice(alert.level, alert.text) : notice("", `Affected by: ${alert.text}`))),
    facts(
      ["Heard", node.state === "alive" && `${ago(node.seen, state.now)}${node.rssi_dbm === null ? "" : `, at ${node.rssi_dbm} dBm`}`],
      ["Reading", node.values.length ? valuesText(node) : node.payload],
      ["Route", node.path && [...nodeButtons(state, node.path, " → "), node.rsu && ` ${node.rsu}`, latest && `, since ${moment(latest.time, state.now)}`]],
      ["Relays", relayText(state, node)],
      ["Own packets", day && deliveryText(day)],
      ["Silent after", node.silent_after_s && span(node.silent_after_s)],
      ["Report", detail?.report && reportText(detail.report, state)],
      ["Routes before", earlier],
    ),
  ];
}

function stateNotice(node, { now }) {
  const since = node.seen !== null && `since ${moment(node.seen, now)} (${span(now - node.seen)})`;
  if (node.state === "silent") return notice("warning", `Silent ${since}.`);
  if (node.state === "away") return notice("", `Out of range ${since || "so far"}.`);
  if (node.state === "unheard") return notice("warning", "Never heard, though it is part of the network.");
  if (node.state === "awaited") return notice("", since ? `Not heard ${since}, but the RSU was not listening all that time.` : "Not heard yet.");
  if (node.state === "revoked") return notice("", "Its key is revoked.");
  return node.state === "spare" && notice("", "Nothing has been heard from this id.");
}

function relayText(state, relay) {
  const behind = state.nodes.filter((node) => node.id !== relay.id && node.path?.includes(relay.id));
  const [received, lost] = ["received", "lost"].map((key) => behind.reduce((total, node) => total + node[key], 0));
  const loss = `${count(lost)} of ${count(received + lost)} packets (${percent(lost, received + lost)}) were lost on the way`;
  return behind.length && `for ${plural(behind.length, "node")}${received ? `; ${loss}` : ""}`;
}

function reportText(report, state) {
  const parent = report.parent === 0 ? state.root : state.nodes[report.parent - 1]?.name;
  const counters = Object.entries(report.counters).filter(([, value]) => value);
  const parts = [
    report.uptime_s !== null && `up ${span(report.uptime_s)}`,
    parent && `parent ${parent} (${Math.round(100 * report.parent_failures)}% of sends fail)`,
    report.free_heap && `${count(report.free_heap)} bytes free`,
    report.supply_mv && `${(report.supply_mv / 1000).toFixed(2)} V`,
    ...counters.map(([name, value]) => `${name.replaceAll("_", " ")} ${count(value)}`),
  ];
  return `at ${moment(report.time, state.now)}: ${parts.filter(Boolean).join(", ")}`;
}

function packetCard(state, packet) {
  return [
    `Packet of ${clock(packet.time)}`,
    packet.remarks && notice(packet.suspect ? "bad" : "", packet.remarks),
    facts(
      ["Path", packet.path ? nodeButtons(state, packet.path, " → ") : packet.route],
      ["Heard by", packet.rsu],
      ["Reading", valuesText(packet)],
      ["Payload", packet.payload],
    ),
  ];
}

function alertCard(state, alert) {
  const isOver = !state.alerts.some(({ key }) => key === alert.key);
  return [
    isOver ? "Alert (now over)" : "Alert",
    notice(alert.level, alert.text),
    facts(
      ["When", alertTime(alert, state.now)],
      ["Nodes", nodeButtons(state, alert.nodes, ", ")],
      ["Affected", nodeButtons(state, alert.sources, ", ")],
    ),
  ];
}

function eventCard(state, event) {
  return [
    EVENT_NAMES[event.kind],
    notice(event.kind, event.text),
    facts(
      ["When", `${period(event, state.now)} (${span((event.until ?? state.now) - event.since)})`],
      ["Nodes", nodeButtons(state, event.nodes, ", ")],
    ),
  ];
}
