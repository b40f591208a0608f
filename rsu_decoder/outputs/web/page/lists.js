// The alerts, the nodes, the latest packets and what a search finds. None moves under the reader.

import { byId, chooser, classes, make, update } from "./dom.js";
import { ago, briefReading, clock, fullName, isMissing, isNamed, moment, percent, plural, stateText } from "./text.js";

const MAX_MATCHES = 8;

let listed = []; // the packets in the table

const cell = (look, ...children) => make("td", { class: look }, ...children);

export function alertTime(alert, now) {
  if (alert.time === null) return "";
  return `${alert.is_silence ? "last heard" : "latest"} ${moment(alert.time, now)}, ${ago(alert.time, now)}`;
}

export function drawAlerts(state, choice) {
  update(byId("alert-count"), String(state.alerts.length || "none"));
  const items = state.alerts.map((alert) => {
    const own = `alert:${alert.key}`;
    const when = make("span", { class: "soft" }, alertTime(alert, state.now));
    return make("li", { class: classes(alert.level, own === choice && "chosen"), "data-choice": own }, chooser(own, alert.text, " ", when));
  });
  update(byId("alerts"), items);
}

// Always in order of id, so that a row stays where it is.
export function drawNodes(state, choice, found) {
  const rows = state.nodes.filter(({ id }) => !found || found.includes(id)).map((node) => {
    const own = `node:${node.id}`;
    const sent = node.received + node.lost;
    const look = node.accused ? "bad" : isMissing(node) || node.suspect ? "warning" : "soft";
    return make(
      "tr",
      { class: classes(own === choice && "chosen"), "data-choice": own, "data-node": node.id },
      cell("", chooser(own, make("b", {}, String(node.id)), isNamed(node) && ` ${node.name}`)),
      cell(look, stateText(node) + (node.leaf ? ", leaf" : "")),
      cell("clipped", briefReading(node)),
      cell("figure", sent && !isMissing(node) && percent(node.received, sent)), // its loss is not known yet
      cell("figure", node.seen !== null && ago(node.seen, state.now)),
    );
  });
  update(byId("nodes"), rows);
  update(byId("nodes-hint"), found && `${found.length} of ${state.nodes.length} match the search`);
}

function isBeingRead(choice) {
  const list = byId("packets-scroll");
  // A finger cannot hover, so on a touch screen the list stands still whenever it is in view.
  const isAimedAt = matchMedia("(hover: none)").matches ? list.getBoundingClientRect().top < innerHeight : list.matches(":hover");
  return isAimedAt || list.scrollTop > 0 || list.querySelector(":focus-visible") || choice?.startsWith("packet:");
}

export const listedPackets = () => listed;

export function showNewerPackets() {
  listed = [];
  byId("packets-scroll").scrollTop = 0;
}

export function drawPackets(state, choice) {
  if (!listed.length || !isBeingRead(choice)) listed = state.packets;
  const rows = listed.map((packet) => {
    const own = `packet:${packet.key}`;
    const rsu = packet.rsu && make("span", { class: "soft" }, ` ${packet.rsu}`);
    return make(
      "tr",
      { class: classes(packet.suspect && "bad", own === choice && "chosen"), "data-choice": own },
      cell("soft", clock(packet.time)),
      cell("", chooser(own, packet.route, rsu), packet.remarks && make("div", { class: "remarks" }, packet.remarks)),
      cell("clipped", briefReading(packet)),
    );
  });
  update(byId("packets"), rows);
  const isBehind = listed[0]?.key !== state.packets[0]?.key;
  byId("newer").classList.toggle("idle", !isBehind);
  update(byId("packets-hint"), isBehind && "paused");
}

// Ignores letter case and accents.
const folded = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();

// The ids that match every word typed, an exact id first; or null when nothing is typed.
export function search(state) {
  const words = folded(byId("search").value).split(/\s+/).filter(Boolean);
  const matches = state.nodes.filter((node) => {
    const text = folded(`${fullName(node)} ${stateText(node)} ${node.leaf ? "leaf" : ""}`);
    return words.length && words.every((word) => text.includes(word));
  });
  const isExact = (node) => words.at(-1) === String(node.id) && words.slice(0, -1).every((word) => word === "node");
  const endsSo = (node) => folded(` ${node.name}`).endsWith(` ${words.join(" ")}`);
  matches.sort((a, b) => isExact(b) - isExact(a) || endsSo(b) - endsSo(a));
  const items = matches.slice(0, MAX_MATCHES).map((node) => {
    const own = `node:${node.id}`;
    return make("li", { "data-choice": own }, chooser(own, fullName(node), make("span", { class: "soft" }, ` ${stateText(node)}`)));
  });
  const more = matches.length - items.length;
  const note = more ? `and ${plural(more, "other")}` : words.length && !matches.length && "No node matches.";
  update(byId("matches"), items, note && make("li", { class: "soft" }, note));
  return words.length ? matches.map(({ id }) => id) : null;
}
