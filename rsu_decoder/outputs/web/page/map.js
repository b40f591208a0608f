// Draws the network. A link's width is its recent traffic, and it fades while it is unused.

import { byId, classes, shape, update } from "./dom.js";
import { layout, linkPath } from "./layout.js";
import { fullName, isMissing, isNamed, plural, stateText } from "./text.js";

const FADE_S = 90; // to half
const ROOT_NAME = 76; // pixels, at most
const MAX_TAGS = 32; // the longest path; more would cover each other
const WIDEST_LINK = { named: 6, large: 6, small: 3.5, dots: 2.5 };

const ruler = document.createElement("canvas").getContext("2d");
let plan = null;
let plannedFor = null;

function widthOf(text, font = "11.5px system-ui") {
  ruler.font = font;
  return ruler.measureText(text).width;
}

// Names often differ only at the end ("North gate 1"), so what does not fit is cut from the middle.
function shortened(text, room, keepsStart) {
  const letters = [...text];
  for (let kept = letters.length; kept > 1 && widthOf(text) > room; kept -= 1) {
    const start = keepsStart ? Math.floor((kept - 1) / 2) : 0;
    text = `${letters.slice(0, start).join("")}…${letters.slice(start - kept + 1).join("").trimStart()}`;
  }
  return text;
}

// In at most two lines, broken between words.
function fitName(node, room) {
  const words = isNamed(node) ? node.name.split(" ") : [];
  let first = 1;
  while (first < words.length && widthOf(words.slice(0, first + 1).join(" ")) <= room) first += 1;
  const lines = [words.slice(0, first), words.slice(first)]
    .filter((line) => line.length)
    .map((line, at) => shortened(line.join(" "), room, at === 0));
  return { lines, width: Math.max(0, ...lines.map((line) => widthOf(line))) };
}

// Every RSU is node 0 in a path. On the map they are 0, -1, -2 and so on.
function rootsOf(state) {
  const rsus = state.rsus.length ? state.rsus : [{ name: state.root, trouble: state.root_trouble }];
  return rsus.map((rsu, at) => {
    const label = shortened(rsu.name, ROOT_NAME, true);
    return { ...rsu, id: 0 - at, label, width: widthOf(label, "600 12px system-ui") + 14 };
  });
}

// `chosen` has the `path` to light with its `rsu`, and the `nodes` to mark. `found` are the ids
// that a search matches, or null.
export function drawMap(state, chosen, found) {
  const roots = rootsOf(state);
  const placeOf = (id, rsu) => id || (roots.find(({ name }) => name === rsu)?.id ?? 0);
  const path = (chosen.path ?? []).map((id) => placeOf(id, chosen.rsu));
  const links = state.links.map((link) => ({ ...link, to: placeOf(link.to, link.rsu) }));
  const depthOf = (node) => {
    if (node.depth !== null && !node.gone) return node.depth;
    // A node that has left, or is known only from bad packets, has a place while its path is lit.
    if (path.includes(node.id)) return path.length - 1 - path.indexOf(node.id);
    return isMissing(node) || node.suspect || node.state === "awaited" ? Infinity : null;
  };
  const nodes = state.nodes.map((node) => ({ ...node, depth: depthOf(node) })).filter(({ depth }) => depth !== null);

  const canvas = byId("canvas");
  const size = { width: canvas.clientWidth, height: canvas.clientHeight };
  const subject = JSON.stringify([size, [...roots, ...nodes].map(({ id, name }) => [id, name])]);
  if (subject !== plannedFor || !canvas.matches(":hover")) plan = layout(nodes, links, roots, size, fitName);
  plannedFor = subject;

  const marked = new Set([...path, ...(chosen.nodes ?? []), ...(found ?? [])]);
  byId("map").setAttribute("viewBox", `0 0 ${plan.width} ${plan.height}`);
  byId("map").setAttribute("class", classes(plan.style, (marked.size || found) && "focused"));
  update(byId("heads"), plan.columns.flatMap(columnShapes));
  update(byId("links"), linkShapes(state, links, [...roots, ...nodes]));
  update(byId("lit"), path.slice(1).map((to, at) => ({ from: path[at], to })).filter(isPlaced).map((step) => line(step, {})));
  update(byId("dots"), roots.map((root) => rootShape(root, marked)), nodes.map((node) => nodeShape(node, marked)));
  const tagged = nodes.filter((node) => (marked.size ? marked.has(node.id) : node.suspect));
  update(byId("tags"), plan.style === "dots" && tagged.length <= MAX_TAGS && tagged.map(tag));
}

const isPlaced = ({ from, to }) => plan.places.has(from) && plan.places.has(to);

const line = ({ from, to }, attributes, ...children) =>
  shape("path", { d: linkPath(plan, from, to), "data-link": `${from}>${to}`, ...attributes }, ...children);

// Every other column is shaded, since one may have several lanes.
function columnShapes({ x, width, hops }, at) {
  const [long, short] = hops === Infinity ? ["not heard", "?"] : [plural(hops, "hop"), String(hops)];
  const text = widthOf(long) + 8 < width ? long : short;
  return [
    at % 2 && shape("rect", { x: x - width / 2, width, height: plan.height, rx: 4 }),
    widthOf(text) + 2 < width && shape("text", { x, y: 10 }, text),
  ];
}

function linkShapes(state, links, nodes) {
  const names = new Map(nodes.map(({ id, name }) => [id, name]));
  const accused = new Set(state.findings.flatMap((finding) => finding.links.map(String)));
  const heaviest = Math.max(1, ...links.map((link) => link.weight));
  return links.filter(isPlaced).map((link) => {
    const share = Math.sqrt(link.weight / heaviest);
    const freshness = 0.5 ** (Math.max(0, state.now - link.seen) / FADE_S);
    const look = {
      "stroke-width": (1 + (WIDEST_LINK[plan.style] - 1) * share).toFixed(1),
      opacity: (0.12 + freshness * (0.3 + 0.5 * share)).toFixed(2),
    };
    if (accused.has(String([link.from, Math.max(link.to, 0)]))) Object.assign(look, { class: "accused", opacity: 1 });
    return line(link, look, shape("title", {}, `${names.get(link.from)} → ${names.get(link.to)}: ${plural(link.packets, "packet")}`));
  });
}

function box({ width, height }, rx) {
  return shape("rect", { x: -width / 2, y: -height / 2, width, height, rx });
}

function rootShape(root, marked) {
  const place = plan.places.get(root.id);
  const look = classes("node root", root.trouble && "down", marked.has(root.id) && "on");
  return shape(
    "g",
    { class: look, "data-node": root.id, transform: `translate(${place.x} ${place.y})` },
    shape("title", {}, `${root.name} ${root.trouble ?? ""}`),
    box(place, 6),
    shape("text", {}, root.label),
    root.trouble && shape("text", { class: "name", y: place.height / 2 + 8 }, "down"),
  );
}

function nodeShape(node, marked) {
  const place = plan.places.get(node.id);
  const look = classes("node", isMissing(node) && "silent", node.accused ? "accused" : node.suspect && !isMissing(node) && "flagged", node.leaf && "leaf", node.state === "awaited" && "awaited", marked.has(node.id) && "on");
  const position = `translate(${place.x} ${place.y})`;
  return shape(
    "g",
    { class: look, role: "button", "data-choice": `node:${node.id}`, "data-node": node.id, transform: position },
    shape("title", {}, `${fullName(node)}, ${stateText(node)}${node.leaf ? ", a leaf" : ""}`),
    box(place, node.leaf ? 2 : place.height / 2),
    plan.style !== "dots" && shape("text", {}, String(node.id)),
    place.lines.map((text, at) => shape("text", { class: "name", y: place.height / 2 + 8 + 13 * at }, text)),
  );
}

// A dot is too small to hold its id. Neighbours in a row take turns above and below.
function tag(node) {
  const { x, y, lane } = plan.places.get(node.id);
  return shape("text", { x: Math.max(x, 12), y: y + (lane % 2 ? -12 : 12) }, String(node.id));
}
