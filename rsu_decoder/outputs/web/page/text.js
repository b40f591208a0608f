// Elements and figures. Data only ever becomes text.

export const byId = (id) => document.getElementById(id);
export const count = (number) => number.toLocaleString("en");
export const clock = (time) => (time === null ? "" : new Date(time * 1000).toLocaleTimeString("en-GB"));

export function make(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

export function span(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([s]) => seconds >= 2 * s) ?? [1, "s"];
  return `${Math.floor(Math.max(0, seconds) / size)} ${unit}`;
}
