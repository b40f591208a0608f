// Draws the network. A link's width is its recent traffic, and it fades while it is unused.

import { layout } from "./layout.js";

const FADE_S = 90; // to half
const CHAR = 7; // pixels, about, of a label's letter

function shape(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children); // a string becomes text, never markup
  return element;
}

function curve(from, to) {
  if (from.x === to.x) {
    const bulge = from.x + (from.y < to.y ? 1 : -1) * Math.min(30 + Math.abs(to.y - from.y) / 6, 70);
    return `M${from.x} ${from.y}C${bulge} ${from.y} ${bulge} ${to.y} ${to.x} ${to.y}`;
  }
  const middle = (from.x + to.x) / 2;
  // A link that skips a column bows, or it would seem to pass through a node in line with it.
  const bow = Math.abs(from.y - to.y) < 12 && from.column - to.column > 1 ? 36 : 0;
  return `M${from.x} ${from.y}C${middle} ${from.y - bow} ${middle} ${to.y - bow} ${to.x} ${to.y}`;
}

function dot(node, place, plan, classes) {
  const letters = [...node.name];
  const most = Math.max(4, Math.floor(((node.id > 0 ? Math.min(plan.step * 0.75, 150) : Math.min(plan.step, 90)) - 14) / CHAR));
  const label = letters.length > most ? letters.slice(0, most - 1).join("") + "…" : node.name;
  const height = node.id <= 0 ? 34 : plan.compact ? 18 : 28;
  const width = Math.max(height + (plan.compact ? 8 : 0), [...label].length * CHAR + 14);
  return shape(
    "g",
    { class: classes, "data-node": node.id, transform: `translate(${place.x} ${place.y})` },
    shape("title", {}, node.id > 0 ? `${node.name} (node ${node.id})` : `${node.name} ${node.trouble ?? ""}`),
    shape("rect", { x: -width / 2, y: -height / 2, width, height, rx: node.id > 0 ? height / 2 : 6 }),
    shape("text", {}, label),
  );
}

// `packet` is the one to light, and `selected` the id of the node whose card is open; or null.
export function drawMap(state, packet, selected) {
  const [canvas, map] = ["canvas", "map"].map((id) => document.getElementById(id));
  // Every RSU is node 0 in a path. Here they are 0, -1, -2 and so on.
  const roots = state.rsus.length ? state.rsus.map((rsu, at) => ({ ...rsu, id: 0 - at })) : [{ id: 0, name: state.root }];
  const placeOf = (id, rsu) => id || (roots.find(({ name }) => name === rsu)?.id ?? 0);
  const path = (packet ? packet.path ?? [packet.source] : []).map((id) => placeOf(id, packet.rsu));
  const used = state.links.map((link) => ({ ...link, to: placeOf(link.to, link.rsu) }));
  // A node known only from bad packets has no place, until one of those is lit.
  const depthInPath = (id) => (packet?.path?.includes(id) ? path.length - 1 - path.indexOf(id) : null);
  const drawn = state.nodes.map((node) => ({ ...node, depth: (node.gone ? null : node.depth) ?? depthInPath(node.id) }));
  const plan = layout(drawn, used, roots.map(({ id }) => id), canvas.clientWidth, canvas.clientHeight);
  const { places } = plan;
  const isWider = plan.width > Number(map.getAttribute("width"));
  map.setAttribute("width", plan.width);
  if (isWider) canvas.scrollLeft = plan.width; // keeps the RSU in view
  map.setAttribute("height", plan.height);
  map.classList.toggle("focused", packet !== null);

  const isPlaced = ({ from, to }) => places.has(from) && places.has(to);
  const line = ({ from, to }, attributes, ...children) =>
    shape("path", { d: curve(places.get(from), places.get(to)), "data-link": `${from}>${to}`, ...attributes }, ...children);
  const nodes = [...roots, ...state.nodes];
  const nameOf = (id) => nodes.find((node) => node.id === id)?.name;
  const accused = state.findings.flatMap((finding) => finding.links.map(String));
  const heaviest = Math.max(1, ...state.links.map((link) => link.weight));
  const links = used.filter(isPlaced).map((link) => {
    const share = Math.sqrt(link.weight / heaviest);
    const freshness = 0.5 ** (Math.max(0, state.now - link.seen) / FADE_S);
    const look = { "stroke-width": 1 + 6 * share, opacity: 0.07 + freshness * (0.3 + 0.55 * share) };
    if (accused.includes(String([link.from, Math.max(link.to, 0)]))) Object.assign(look, { class: "accused", opacity: 1 });
    return line(link, look, shape("title", {}, `${nameOf(link.from)} → ${nameOf(link.to)}: ${link.packets} packets`));
  });
  document.getElementById("links").replaceChildren(...links);

  const steps = path.slice(1).map((to, at) => ({ from: path[at], to }));
  document.getElementById("lit").replaceChildren(...steps.filter(isPlaced).map((step) => line(step, {})));

  const heads = plan.columns.map(({ x, hops }) => shape("text", { class: "head", x, y: 18 }, `${hops} hop${hops > 1 ? "s" : ""}`));
  const dots = nodes.filter(({ id }) => places.has(id)).map((node) => {
    const isOn = path.includes(node.id) || node.id === selected;
    const classes = ["node", node.id <= 0 && "root", (node.silent || node.trouble) && "silent", node.suspect && "accused", isOn && "on"];
    return dot(node, places.get(node.id), plan, classes.filter(Boolean).join(" "));
  });
  document.getElementById("dots").replaceChildren(...heads, ...dots);
}
