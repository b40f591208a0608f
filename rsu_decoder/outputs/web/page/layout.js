// Places nodes in columns by their distance from the RSU, which is on the right, and leads links
// between them. The whole network always fits. No DOM.
//
// A column that is too tall is split into lanes. Between two lanes lies a gutter with no nodes. A link
// changes height only in gutters, and crosses a lane only through a gap, so it never touches a node
// that it does not join.

// The size of a node, the height of the name below it, and the least room for both, in pixels.
const named = (lines, lane) => ({ name: "named", width: 26, height: 26, below: 1 + 13 * lines, lane, row: 35 + 13 * lines });
// From the most detailed to the least.
const STYLES = [
  { name: "large", width: 28, height: 28, below: 0, lane: 44, row: 36 },
  { name: "small", width: 28, height: 15, below: 0, lane: 36, row: 22 },
  { name: "dots", width: 8, height: 8, below: 0, lane: 14, row: 15 },
];
const TOP = 22; // for the columns' headings
const CLEARANCE = 3.5; // between a link and a node: half of the narrowest gap
const ROOT = { height: 30, row: 40, margin: 8 };
const NAME_SHARE = 0.86; // of a lane's width
const STICKY = 0.75; // of a hop: how far a node's depth must stray before it changes column

const columnOf = new Map();

// A node's `depth` is Infinity if it was never heard. `roots` are the RSUs, each with a `width`.
// `fitName(node, room)` gives the `lines` of its name and their `width`: none if it has no name.
export function layout(nodes, links, roots, { width, height }, fitName) {
  const columns = inColumns(nodes);
  const rootRoom = Math.max(...roots.map((root) => root.width)) + 2 * ROOT.margin;
  const lanesIn = (column, style) => Math.ceil(column.nodes.length / Math.max(1, Math.floor((height - TOP) / style.row)));
  const widthFor = (style) => rootRoom + style.lane * columns.reduce((sum, column) => sum + lanesIn(column, style), 0);
  // What is too large even as dots is laid out on a larger sheet, which the page shrinks.
  while (widthFor(STYLES.at(-1)) > width || TOP + roots.length * ROOT.row > height) {
    [width, height] = [1.1 * width + 1, 1.1 * height + 1];
  }
  const longest = Math.max(0, ...nodes.map((node) => fitName(node, Infinity).width));
  const withNames = longest ? [named(1, Math.max(48, longest / NAME_SHARE + 1)), named(2, 58)] : [];
  const style = [...withNames, ...STYLES].find((one) => widthFor(one) <= width);
  // Where there is room to spare, some goes to the gutter in which all links meet.
  const lastGutter = Math.min(60, (width - widthFor(style)) / 4);
  const step = (style.lane * (width - rootRoom - lastGutter)) / Math.max(style.lane, widthFor(style) - rootRoom);
  const room = height - TOP;

  const places = new Map();
  const lanes = [];
  const addLane = (x, members) => {
    for (const member of members) places.set(member.id, { ...member, x, lane: lanes.length });
    const half = Math.max(...members.map((member) => Math.max(member.width, member.nameWidth ?? 0))) / 2 + 2;
    const taken = members.map(({ y, height, lines }) => [y - height / 2, y + height / 2 + (lines?.length ? style.below : 0)]);
    lanes.push({ x, half, taken });
  };
  const rootY = (at) => TOP + (room * (at + 0.5)) / roots.length;
  addLane(width - rootRoom / 2, roots.map((root, at) => ({ id: root.id, y: rootY(at), width: root.width, height: ROOT.height })));

  const laneX = (lane) => width - rootRoom - lastGutter - (lane - 0.5) * step;
  for (const column of columns) {
    const own = lanesIn(column, style);
    Object.assign(column, { x: laneX(lanes.length + (own - 1) / 2), width: own * step });
    // Each column follows the order of its nodes' main next hops, so that few links cross.
    const all = column.nodes.map((node) => ({ node, y: nextHop(node.id, links, places)?.y ?? TOP + room / 2 }));
    all.sort((a, b) => a.y - b.y || a.node.id - b.node.id);
    for (let lane = 0; lane < own; lane += 1) {
      const wanted = all.filter((_, at) => at % own === lane);
      const gap = Math.max(style.row, Math.min((0.85 * room) / wanted.length, 100));
      const members = spread(wanted.map(({ y }) => y), gap, room).map((y, at) => {
        const { node } = wanted[at];
        const name = style.below ? fitName(node, NAME_SHARE * step) : { lines: [], width: 0 };
        return { id: node.id, y: y - style.below / 2, width: style.width, height: style.height, lines: name.lines, nameWidth: name.width };
      });
      addLane(laneX(lanes.length), members);
    }
  }
  return { width, height, step, style: style.name, places, columns, lanes };
}

// The SVG path of the link from one node to another.
export function linkPath({ places, lanes, step }, fromId, toId) {
  const [from, to] = [places.get(fromId), places.get(toId)];
  if (from.lane === to.lane) {
    const edge = from.x + lanes[from.lane].half;
    const bulge = edge + 0.8 * Math.min(60, step / 2 - lanes[from.lane].half + 4);
    return `M${from.x} ${from.y}H${edge}C${bulge} ${from.y} ${bulge} ${to.y} ${edge} ${to.y}H${to.x}`;
  }
  const side = Math.sign(to.x - from.x);
  let [x, y] = [from.x + side * lanes[from.lane].half, from.y];
  let path = `M${from.x} ${from.y}H${x}`;
  for (let at = from.lane - side; at !== to.lane - side; at -= side) {
    const lane = lanes[at];
    const entry = lane.x - side * lane.half;
    const nextY = at === to.lane ? to.y : gapNear(lane, from.y + ((to.y - from.y) * (lane.x - from.x)) / (to.x - from.x));
    const middle = (x + entry) / 2;
    x = at === to.lane ? to.x : lane.x + side * lane.half;
    path += `C${middle} ${y} ${middle} ${nextY} ${entry} ${nextY}H${x}`;
    y = nextY;
  }
  return path;
}

function gapNear(lane, y) {
  const at = lane.taken.findIndex(([top, bottom]) => top - CLEARANCE < y && y < bottom + CLEARANCE);
  if (at < 0) return y;
  const [top, bottom] = lane.taken[at];
  const clearance = (gap) => Math.min(gap / 2, 3 * CLEARANCE);
  return y < (top + bottom) / 2
    ? top - clearance(top - (lane.taken[at - 1]?.[1] ?? top - 3 * CLEARANCE))
    : bottom + clearance((lane.taken[at + 1]?.[0] ?? bottom + 3 * CLEARANCE) - bottom);
}

function inColumns(nodes) {
  const byHops = new Map();
  for (const node of nodes) {
    if (!(Math.abs(node.depth - columnOf.get(node.id)) < STICKY)) columnOf.set(node.id, Math.round(node.depth));
    const hops = columnOf.get(node.id);
    byHops.set(hops, [...(byHops.get(hops) ?? []), node]);
  }
  return [...byHops].sort((a, b) => a[0] - b[0]).map(([hops, members]) => ({ hops, nodes: members }));
}

// `links` come busiest first.
function nextHop(id, links, places) {
  return places.get(links.find((link) => link.from === id && places.has(link.to))?.to);
}

// The heights nearest to `wanted` that keep its order and lie `gap` apart.
function spread(wanted, gap, room) {
  const groups = [];
  for (const [index, y] of wanted.entries()) {
    let group = { total: y - index * gap, size: 1 };
    while (groups.length && groups.at(-1).total / groups.at(-1).size > group.total / group.size) {
      const before = groups.pop();
      group = { total: group.total + before.total, size: group.size + before.size };
    }
    groups.push(group);
  }
  const [first, last] = [TOP + gap / 2, TOP + room - (wanted.length - 0.5) * gap];
  return groups
    .flatMap(({ total, size }) => Array(size).fill(Math.max(first, Math.min(last, total / size))))
    .map((start, index) => start + index * gap);
}
