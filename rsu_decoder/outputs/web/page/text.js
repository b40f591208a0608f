// Figures, times and names in words.

export const count = (number) => number.toLocaleString("en");
export const figure = (number) => number.toLocaleString("en", { maximumSignificantDigits: 6 });
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

// Rounded down, so that 100% means that nothing was lost.
export const percent = (part, whole) => `${(Math.floor((1000 * part) / whole) / 10).toFixed(1)}%`;

const dateOf = (time) => new Date(time * 1000);
export const clock = (time) => (time === null ? "" : dateOf(time).toLocaleTimeString("en-GB"));
export const minute = (time) => clock(time).slice(0, 5);

// With the day, unless that is the day of `now`.
export function moment(time, now) {
  if (dateOf(time).toDateString() === dateOf(now).toDateString()) return minute(time);
  const day = now - time < 6 * 86400 ? { weekday: "short" } : { day: "numeric", month: "short", year: "numeric" };
  return `${dateOf(time).toLocaleDateString("en-GB", day)} ${minute(time)}`;
}

export function period({ since, until }, now) {
  if (until === null) return `since ${moment(since, now)}`;
  return until - since < 60 ? moment(since, now) : `${moment(since, now)} to ${moment(until, since)}`;
}

export function span(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([s]) => seconds >= 2 * s) ?? [1, "s"];
  return `${Math.floor(Math.max(0, seconds) / size)} ${unit}`;
}

export const ago = (time, now) => `${span(now - time)} ago`;

// Of a packet, or of a node's newest one.
const amount = ({ value, unit }) => `${value} ${unit}`.trim();
export const briefReading = ({ values, payload }) => (values.length ? values.map(amount).join(", ") : payload);
export const valuesText = ({ values }) => values.map((one) => `${one.name} ${amount(one)}`).join(", ");

export const isNamed = (node) => node.name !== String(node.id);
export const fullName = (node) => (isNamed(node) ? `${node.name} (node ${node.id})` : `Node ${node.id}`);

export const isMissing = (node) => node.state === "silent" || node.state === "unheard";

export function stateText(node) {
  if (node.state === "alive" && node.suspect) return node.accused ? "at fault" : "check";
  return node.state === "unheard" ? "not heard" : node.state;
}
