// The last day as charts with clock times: of the whole network, or of one node with its values.

import { byId, chooser, make, shape, update } from "./dom.js";
import { count, figure, minute, moment, percent, period, plural, span } from "./text.js";

const LEFT = 66; // pixels, for the rows' names
const RIGHT = 14;
const BAR = 4; // pixels, at least
const TICK = 64; // pixels, at least
const TICK_MINUTES = [1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720];
const ROWS = { finding: "Findings", silence: "Silences", outage: "Outages" };

let wasComplete = false; // later readings only bring it up to date, which needs no remark

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
const rowName = (text, y) => shape("text", { class: "row", x: 12, y }, text);

export function deliveryText({ received, lost }) {
  const [got, missed] = [sum(received), Math.max(0, Math.round(sum(lost)))];
  return got ? `${percent(got, got + missed)} delivered: ${count(got)} received, ${count(missed)} lost` : "nothing received";
}

export function drawTimeline(day) {
  wasComplete ||= day.is_complete;
  const length = span(day.received.length * day.step_s);
  const hint = day.error ?? `last ${length}, ${deliveryText(day)}${wasComplete ? "" : "; still reading"}`;
  update(byId("timeline-hint"), hint);
  update(byId("timeline-chart"), dayChart(day, byId("timeline-chart").clientWidth, Object.keys(ROWS)));
  const quiet = wasComplete && !day.error && make("li", { class: "soft" }, "No findings, silences or outages.");
  update(byId("events"), day.events.length ? day.events.map((event) => eventItem(event, day.until)) : quiet);
}

export function eventItem(event, now) {
  const choice = `event:${event.key}`;
  const when = make("span", { class: "when" }, period(event, now));
  return make("li", { class: event.kind, "data-choice": choice }, chooser(choice, when, " ", make("span", {}, event.text)));
}

// Rows of delivery, of each kind of event in `kinds`, and of each value, over one time axis.
export function dayChart(day, width, kinds) {
  const seconds = day.received.length * day.step_s;
  const xOf = (time) => LEFT + (width - LEFT - RIGHT) * Math.max(0, Math.min(1, (time - day.since) / seconds));
  const rows = [
    ...(day.values ?? []).map((value) => [58, (top) => valueRow(value, xOf, top)]),
    [48, (top) => deliveryRow(day, xOf, top, 44)],
    ...kinds.map((kind) => [15, (top) => eventRow(day, kind, xOf, top)]),
  ];
  let bottom = 0;
  const drawn = rows.map(([height, draw]) => shape("g", {}, draw((bottom += height) - height)));
  const label = `From ${moment(day.since, day.until)} until now: ${deliveryText(day)}, ${plural(day.events.length, "event")}`;
  const look = { class: "chart", width, height: bottom + 18, role: "img", "aria-label": label };
  return shape("svg", look, shape("g", {}, axis(day.since, seconds, xOf, bottom)), drawn);
}

function axis(since, seconds, xOf, bottom) {
  const pixels = xOf(since + seconds) - xOf(since);
  const step = 60 * (TICK_MINUTES.find((minutes) => (60 * minutes * pixels) / seconds >= TICK) ?? 720);
  const zone = -60 * new Date(since * 1000).getTimezoneOffset();
  const ticks = [];
  for (let time = Math.ceil((since + zone) / step) * step - zone; time <= since + seconds; time += step) {
    ticks.push(
      shape("line", { x1: xOf(time), x2: xOf(time), y1: 0, y2: bottom + 2 }),
      shape("text", { class: "tick", x: Math.min(xOf(time), xOf(since + seconds) - 4), y: bottom + 10 }, minute(time)),
    );
  }
  return ticks;
}

// A bar's height is the packets sent, and its red top those that were lost.
function deliveryRow(day, xOf, top, height) {
  const stepWidth = xOf(day.since + day.step_s) - xOf(day.since);
  const steps = Math.ceil(BAR / Math.max(stepWidth, 0.01));
  const bars = [];
  for (let at = 0; at < day.received.length; at += steps) {
    const [received, lost] = [day.received, day.lost].map((series) => series.slice(at, at + steps));
    const since = day.since + at * day.step_s;
    const until = since + received.length * day.step_s;
    // The last bar is not over yet. Drawn as a rate, it does not look like a sudden drop.
    const length = Math.max(day.step_s / 2, Math.min(until, day.until) - since);
    const title = `${period({ since, until }, day.until)}: ${deliveryText({ received, lost })}`;
    bars.push({ since, until, title, got: sum(received) / length, missed: Math.max(0, sum(lost)) / length });
  }
  const scale = height / Math.max(1e-9, ...bars.map(({ got, missed }) => got + missed));
  const shapes = bars.map(({ since, until, title, got, missed }) => {
    const across = { x: xOf(since), width: Math.max(0.5, xOf(until) - xOf(since) - 1) };
    const part = (name, from, size) => size > 0 && shape("rect", { class: name, ...across, y: top + height - (from + size) * scale, height: size * scale });
    const behind = shape("rect", { class: "behind", ...across, y: top, height });
    return shape("g", {}, shape("title", {}, title), behind, part("received", 0, got), part("lost", got, missed));
  });
  return [shape("text", { class: "row lost", x: 12, y: top + height - 22 }, "Lost"), rowName("Received", top + height - 8), ...shapes];
}

function eventRow(day, kind, xOf, top) {
  const bands = day.events.filter((event) => event.kind === kind).map((event) => {
    const width = Math.max(4, xOf(event.until ?? day.until) - xOf(event.since));
    const look = { class: kind, "data-choice": `event:${event.key}`, x: xOf(event.since), y: top + 2, width, height: 11, rx: 2 };
    return shape("rect", look, shape("title", {}, `${period(event, day.until)}: ${event.text}`));
  });
  return [rowName(ROWS[kind], top + 8), ...bands];
}

// `runs` of points with no long pause between them. A point is a time, then the least, mean and
// greatest value around it.
function valueRow({ name, unit, runs }, xOf, top) {
  const points = runs.flat();
  const [least, most] = [Math.min(...points.map((point) => point[1])), Math.max(...points.map((point) => point[3]))];
  const yOf = (value) => top + 52 - 34 * (most > least ? (value - least) / (most - least) : 0.5);
  const through = (run, column) => run.map((point) => `${xOf(point[0]).toFixed(1)} ${yOf(point[column]).toFixed(1)}`);
  return [
    rowName(`${name}: ${figure(least)}${most > least ? ` to ${figure(most)}` : ""} ${unit}`, top + 8),
    shape("path", { class: "range", d: runs.map((run) => `M${[...through(run, 1), ...through(run, 3).reverse()].join("L")}Z`).join("") }),
    shape("path", { class: "value", d: runs.map((run) => `M${through(run, 2).join("L")}h0`).join("") }),
  ];
}
