// One node's loss, last report and routes over time.

import { byId, clock, count, make, span } from "./text.js";

function reportText(report, state) {
  if (!report) return "No report yet.";
  const parent = report.parent === 0 ? state.root : state.nodes[report.parent - 1]?.name;
  const troubles = Object.entries(report.counters).filter(([, value]) => value);
  const parts = [
    report.uptime_s !== null && `up ${span(report.uptime_s)}`,
    parent && `parent ${parent} (${Math.round(100 * report.parent_failures)}% of sends fail)`,
    report.free_heap && `${count(report.free_heap)} bytes free`,
    report.supply_mv && `${(report.supply_mv / 1000).toFixed(2)} V`,
    ...troubles.map(([name, value]) => `${name.replaceAll("_", " ")} ${count(value)}`),
  ];
  return `Report at ${clock(report.time)}: ${parts.filter(Boolean).join(", ")}.`;
}

// `detail` is null while no node is chosen.
export function drawCard(state, detail) {
  const node = detail && state.nodes[detail.id - 1];
  byId("card").hidden = !node;
  if (!node) return;
  const sent = node.received + node.lost;
  const loss = sent ? `Lost ${count(node.lost)} of ${count(sent)} (${((100 * node.lost) / sent).toFixed(1)}%).` : "Nothing received.";
  byId("card-name").textContent = `Node ${node.name}`;
  byId("card-body").replaceChildren(
    make("p", "", `${loss} ${reportText(detail.report, state)}`),
    ...detail.routes.map(({ time, route }) => make("p", "", make("span", "soft", `from ${clock(time)}  `), route)),
  );
}
