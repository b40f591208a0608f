// Places nodes in columns by their distance from the RSU, which is on the right. No DOM.

const MIN_ROW = 21; // pixels: a label's height and a gap
const MIN_COLUMN = 44;
const MARGIN = { x: 52, top: 40, bottom: 14 };
const STICKY = 0.75; // of a hop: how far a node's depth must stray before it changes column

const columnOf = new Map();

// `roots` are the RSUs' ids. A column that is too tall for the screen gets several lanes.
export function layout(nodes, links, roots, width, height) {
  const columns = inColumns(nodes);
  const lanesAt = (rows) => columns.reduce((sum, column) => sum + Math.ceil(column.nodes.length / rows), 0);
  const mostLanes = Math.max(columns.length, Math.floor((width - 2 * MARGIN.x) / MIN_COLUMN));
  let rows = Math.max(1, Math.floor((height - MARGIN.top - MARGIN.bottom) / MIN_ROW));
  while (lanesAt(rows) > mostLanes) rows += 1;
  for (const column of columns) column.lanes = Math.ceil(column.nodes.length / rows);
  const lanes = lanesAt(rows);
  const tallest = Math.max(2 * roots.length, ...columns.map((column) => Math.ceil(column.nodes.length / column.lanes)));
  width = Math.max(width, lanes * MIN_COLUMN + 2 * MARGIN.x);
  height = Math.max(height, tallest * MIN_ROW + MARGIN.top + MARGIN.bottom);
  const room = height - MARGIN.top - MARGIN.bottom;
  const step = (width - 2 * MARGIN.x) / (lanes + (lanes > 6 ? 0 : 0.3));
  const row = Math.min(room / tallest, 72);
  const middle = { y: MARGIN.top + room / 2 };
  const places = new Map(
    roots.map((id, at) => [id, { x: width - MARGIN.x, y: MARGIN.top + (room * (at + 0.5)) / roots.length, column: 0 }]),
  );

  let lane = 0;
  for (const column of columns) {
    column.x = width - MARGIN.x - (lane + (column.lanes + 1) / 2) * step;
    // Each column follows the order of its nodes' main next hops, so that few links cross.
    const all = column.nodes.map(({ id }) => ({ id, y: (nextHop(id, links, places) ?? middle).y }));
    all.sort((a, b) => a.y - b.y || a.id - b.id);
    for (let own = 0; own < column.lanes; own += 1) {
      const wanted = all.filter((_, at) => at % column.lanes === own);
      const gap = Math.max(row, Math.min(0.7 * room / wanted.length, 110));
      lane += 1;
      spread(wanted.map(({ y }) => y), gap, MARGIN.top, room)
        .forEach((y, at) => places.set(wanted[at].id, { x: width - MARGIN.x - lane * step, y, column: lane }));
    }
  }
  return { width, height, step, places, columns, compact: row < 34 };
}

function inColumns(nodes) {
  const byHops = new Map();
  for (const node of nodes.filter(({ depth }) => depth !== null)) {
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

// The positions nearest to `wanted` that keep its order and lie `gap` apart.
function spread(wanted, gap, top, room) {
  const groups = [];
  for (const [index, y] of wanted.entries()) {
    let group = { total: y - index * gap, size: 1 };
    while (groups.length && groups.at(-1).total / groups.at(-1).size > group.total / group.size) {
      const before = groups.pop();
      group = { total: group.total + before.total, size: group.size + before.size };
    }
    groups.push(group);
  }
  const [first, last] = [top + gap / 2, top + room - (wanted.length - 0.5) * gap];
  return groups
    .flatMap(({ total, size }) => Array(size).fill(Math.max(first, Math.min(last, total / size))))
    .map((start, index) => start + index * gap);
}
