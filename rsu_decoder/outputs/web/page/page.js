// Asks the daemon for its state each second, and fills in the page. Data only ever becomes text.

import { drawCard } from "./card.js";
import { drawMap } from "./map.js";
import { byId, clock, count, make, span } from "./text.js";

const POLL_MS = 1000;
const PATIENCE_MS = 4000;

let state = null;
let heardAt = null;
let chosen = null; // the packet whose path is lit
let selected = null; // the id of the node whose card is open
let detail = null;
let listed = []; // the packets in the table, which stands still while one is chosen
let isPressed = false; // a row replaced between press and release would lose the click

const ago = (time) => (time === null ? "never" : `${span(state.now - time)} ago`);

async function get(route) {
  return (await fetch(route, { signal: AbortSignal.timeout(PATIENCE_MS) })).json();
}

async function select(id) {
  selected = id;
  const fetched = id && (await get(`nodes/${id}.json`).catch(() => detail));
  if (selected === id) detail = fetched;
  draw();
}

function choose(packet) {
  chosen = packet?.key === chosen?.key ? null : packet;
  draw();
}

function packetRow(packet) {
  const row = make(
    "tr",
    packet.suspect ? "suspect" : "",
    make("td", "soft", clock(packet.time)),
    make("td", "", packet.route, make("span", "soft", packet.rsu ? ` ${packet.rsu}` : ""), make("div", "remarks", packet.remarks)),
    make("td", "payload", packet.payload),
  );
  row.classList.toggle("chosen", packet.key === chosen?.key);
  row.dataset.key = packet.key;
  row.tabIndex = 0;
  row.onclick = () => choose(packet);
  row.onkeydown = (event) => event.key === "Enter" && choose(packet);
  return row;
}

function nodeRow(node) {
  const sent = node.received + node.lost;
  const cells = [
    node.name,
    count(node.received),
    count(node.lost),
    sent ? `${(Math.floor((1000 * node.received) / sent) / 10).toFixed(1)}%` : "",
    node.rssi_dbm === null ? "" : `${node.rssi_dbm} dBm`,
    ago(node.seen),
  ];
  const look = node.suspect || (node.silent && !node.gone) ? "suspect" : node.gone || node.seen === null ? "soft" : "";
  const row = make("tr", look, ...cells.map((text) => make("td", "", text)));
  row.dataset.node = node.id;
  return row;
}

function alertItem(alert) {
  const when = alert.kind === "daemon" ? "" : `(${alert.kind === "silent" ? "heard" : "latest"} ${ago(alert.time)})`;
  return make("li", alert.kind, alert.text, " ", make("span", "soft", when));
}

function drawPackets() {
  const focused = document.activeElement?.dataset.key;
  if (!chosen) listed = state.packets;
  byId("packets").replaceChildren(...listed.map(packetRow));
  byId("packets").querySelector(`[data-key="${Number(focused)}"]`)?.focus({ preventScroll: true });
  byId("packets-hint").textContent = chosen ? "paused; click it again or press Esc" : "click one to light its path";
}

function draw() {
  if (!state) return;
  const heard = state.nodes.filter((node) => node.seen !== null).length;
  document.title = `ncee: ${state.title}`;
  byId("title").textContent = state.title;
  byId("summary").textContent = `${count(state.records)} packets · ${heard} of ${state.nodes.length} nodes heard`;
  byId("caption").textContent = chosen?.route ?? (heard ? "wider links are busier; click a node for more" : "no packet yet");
  byId("alert-count").textContent = state.alerts.length || "none";
  byId("alerts").replaceChildren(...state.alerts.map(alertItem));
  const isAway = (node) => node.gone || node.seen === null;
  byId("nodes").replaceChildren(...[...state.nodes].sort((a, b) => isAway(a) - isAway(b)).map(nodeRow));
  if (!isPressed) drawPackets();
  drawCard(state, detail);
  drawMap(state, chosen, selected);
}

async function poll() {
  let isLive = false;
  try {
    state = await get("state.json");
    [isLive, heardAt] = [true, Date.now() / 1000];
  } catch {
    // The last picture stays, greyed, under the notice below.
  }
  setTimeout(poll, POLL_MS);
  document.body.classList.toggle("lost", !isLive);
  const notice = isLive ? "Live" : `Lost the daemon${heardAt ? ` at ${clock(heardAt)}` : ""}; trying again`;
  if (byId("connection").textContent !== notice) byId("connection").textContent = notice;
  if (isLive) select(selected);
}

byId("packets").addEventListener("pointerdown", () => (isPressed = true));
for (const name of ["pointerup", "pointercancel"]) addEventListener(name, () => (isPressed = false));
// On the press, since the picture may be drawn anew before the release.
addEventListener("pointerdown", (event) => {
  const id = Number(event.target.closest("[data-node]")?.dataset.node);
  if (id > 0) select(id === selected ? null : id);
});
addEventListener("keydown", (event) => {
  if (event.key !== "Escape") return;
  choose(null);
  select(null);
});
addEventListener("resize", draw);
poll();
