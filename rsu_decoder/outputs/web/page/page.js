// Asks the daemon for its state each second, and keeps track of what the reader has chosen.

import { drawCard } from "./card.js";
import { byId, keepOneTabStop, moveFocus, update } from "./dom.js";
import { drawAlerts, drawNodes, drawPackets, listedPackets, search, showNewerPackets } from "./lists.js";
import { drawMap } from "./map.js";
import { clock } from "./text.js";
import { drawTimeline } from "./timeline.js";

const POLL_MS = 1000;
const PATIENCE_MS = 10_000;
const TIMELINE_MS = 5000;
const READING_MS = 200;
const PARKED_MS = 30_000;

let state = null;
let day = null;
// Null, or the `choice` ("node:5") with its `kind` and `item`. A node also gets its `detail` and `day`.
let chosen = null;
let opener = null; // where the focus returns to when the card closes

// Null if there is no answer.
const get = (route) =>
  fetch(route, { signal: AbortSignal.timeout(PATIENCE_MS) }).then((reply) => reply.json()).catch(() => null);

// The daemon reads a long day a part at a time, and only while it is asked to.
const pauseAfter = (part) => new Promise((wake) => setTimeout(wake, part?.is_complete === false ? READING_MS : TIMELINE_MS));

function find(choice) {
  const [kind] = choice.split(":");
  const events = [...(day?.events ?? []), ...(chosen?.day?.events ?? [])];
  const items = { node: state.nodes, alert: state.alerts, packet: listedPackets(), event: events }[kind];
  const item = items?.find((one) => `${kind}:${one.key ?? one.id}` === choice);
  return item && { choice, kind, item };
}

function choose(choice, from) {
  let next = find(choice);
  // An alert about one node is best told by that node's card.
  if (next?.kind === "alert" && next.item.nodes.length === 1) next = find(`node:${next.item.nodes[0]}`) ?? next;
  if (!next) return;
  if (!byId("card").contains(from)) opener = from;
  chosen = next;
  byId("search").value = "";
  history.replaceState(null, "", next.kind === "node" ? `#${next.choice}` : location.pathname);
  draw();
  byId("card-body").scrollTop = 0;
  byId("card-name").focus({ preventScroll: true });
  if (next.kind === "node") followNode(next);
}

function close() {
  chosen = null;
  history.replaceState(null, "", location.pathname);
  draw();
  drawDay();
  opener?.focus({ preventScroll: true });
  opener = null;
}

// For as long as the node stays chosen. `poll` says so if the daemon is gone.
async function followNode(asked) {
  while (asked === chosen) {
    for (const [part, route] of [["detail", ".json"], ["day", "/timeline.json"]]) {
      asked[part] = (await get(`nodes/${asked.item.id}${route}`)) ?? asked[part];
      if (asked === chosen) drawCard(state, chosen);
    }
    await pauseAfter(asked.day);
  }
}

function draw() {
  if (!state) return;
  // A packet or an alert that has left its list stays on the card.
  if (chosen) Object.assign(chosen, find(chosen.choice));
  document.body.classList.toggle("has-card", chosen !== null);
  byId("card").hidden = !chosen;
  const found = search(state);
  drawAlerts(state, chosen?.choice);
  drawNodes(state, chosen?.choice, found);
  drawPackets(state, chosen?.choice);
  const { rsu, id, source, nodes } = chosen?.item ?? {};
  const path = chosen?.item.path ?? chosen?.item.loop;
  drawMap(state, { path, rsu, nodes: nodes ?? [id ?? source].filter(Boolean) }, found);
  if (chosen) drawCard(state, chosen);
  const hint = state.links.length ? "choose a node to light its route" : "no packet yet";
  update(byId("caption"), chosen ? path?.map((node) => state.nodes[node - 1]?.name ?? rsu ?? state.root).join(" → ") : hint);
  document.querySelectorAll("[data-arrows]").forEach(keepOneTabStop);
}

function drawDay() {
  if (day) drawTimeline(day);
  keepOneTabStop(byId("events"));
}

function drawStatus({ level, text, detail }, connection) {
  byId("status").className = level;
  update(byId("verdict"), text);
  update(byId("summary"), detail);
  update(byId("connection"), connection);
  update(byId("title"), state?.title);
  document.title = `${text} · ncee ${state?.title ?? ""}`;
}

async function poll(heardAt) {
  const isFirst = state === null;
  const answer = await get("state.json");
  setTimeout(poll, POLL_MS, answer ? Date.now() / 1000 : heardAt);
  document.body.classList.toggle("lost", !answer);
  if (!answer) {
    const detail = heardAt && `This is how it was at ${clock(heardAt)}.`;
    drawStatus({ level: "unknown", text: "The network's state is unknown", detail }, "Lost the daemon; trying again");
    return;
  }
  state = answer;
  drawStatus(state.status, state.finished ? "The simulation has finished" : "Page connected");
  draw();
  if (isFirst) choose(location.hash.slice(1), null);
}

async function pollDay() {
  const answer = await get("timeline.json");
  day = answer ?? day;
  pauseAfter(answer).then(pollDay);
  drawDay();
}

addEventListener("click", ({ target }) => {
  const holder = target.closest("[data-choice]");
  if (!holder) return;
  if (holder.dataset.choice === chosen?.choice && !holder.closest("#card, #finder")) close();
  else choose(holder.dataset.choice, holder.closest("#finder") ? byId("search") : holder.querySelector("button") ?? holder);
});

// Only keys that are used here are kept from the browser.
addEventListener("keydown", (event) => {
  const { key, target } = event;
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  const list = target.closest("[data-arrows], #finder");
  if (key === "Escape") {
    if (target.closest("#finder")) byId("search").focus();
    byId("search").value = "";
    close();
  } else if (target === byId("search")) {
    const first = byId("matches").querySelector("button");
    if (key === "Enter") first?.click();
    else if (key === "ArrowDown") first?.focus();
    else return;
  } else if (key === "/") {
    byId("search").focus();
  } else if ((key === "Enter" || key === " ") && target.matches("[role=button]")) {
    target.dispatchEvent(new MouseEvent("click", { bubbles: true }));
  } else if (!(list && moveFocus(list, key))) {
    return;
  }
  event.preventDefault();
});

// While the mouse is on a table, a new alert must not push that down. A mouse that was only left
// there must not keep alerts out of sight.
let parking = null;
addEventListener("pointermove", ({ pointerType, target }) => {
  const alerts = byId("alerts-panel");
  const isOnTable = pointerType === "mouse" && target.closest("#nodes-panel, #packets-panel");
  alerts.style.height = isOnTable ? `${alerts.getBoundingClientRect().height}px` : "";
  clearTimeout(parking);
  parking = setTimeout(() => (alerts.style.height = ""), PARKED_MS);
});

// The matches show only while the search has the focus, which a click on one must not take away.
byId("matches").addEventListener("mousedown", (event) => event.preventDefault());
byId("close").addEventListener("click", close);
byId("search").addEventListener("input", draw);
byId("newer").addEventListener("click", () => {
  showNewerPackets();
  draw();
});
addEventListener("hashchange", () => state && choose(location.hash.slice(1), null));
addEventListener("resize", () => {
  draw();
  drawDay();
});
poll(null);
pollDay();
