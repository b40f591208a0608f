// Builds elements and updates them in place. Data only ever becomes text, never markup.

export const byId = (id) => document.getElementById(id);

export const make = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);

export const shape = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// A button that opens the card of `choice`, such as "node:5".
export const chooser = (choice, ...children) => make("button", { "data-choice": choice }, ...children);

export const classes = (...names) => names.filter(Boolean).join(" ");

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat().filter(Boolean));
  return element;
}

// Makes `parent` hold the same as `children`. Elements that are there already are kept, so that a
// redraw costs no click, focus, selected text or scroll position. They are matched by `data-choice`,
// or else in order.
export function update(parent, ...children) {
  const fresh = children.flat().filter(Boolean).map((child) => (typeof child === "string" ? new Text(child) : child));
  const keyOf = (node) => `${node.nodeName} ${node.dataset?.choice}`;
  const old = new Map();
  for (const node of parent.childNodes) old.get(keyOf(node))?.push(node) ?? old.set(keyOf(node), [node]);
  const wanted = fresh.map((node) => {
    const kept = old.get(keyOf(node))?.shift();
    if (kept && !kept.isEqualNode(node)) copyInto(kept, node);
    return kept ?? node;
  });
  for (const node of [...old.values()].flat()) node.remove();
  let next = parent.firstChild;
  for (const node of wanted) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function copyInto(kept, fresh) {
  if (kept instanceof Text) {
    kept.data = fresh.data;
    return;
  }
  for (const name of kept.getAttributeNames()) {
    if (!fresh.hasAttribute(name) && name !== "tabindex") kept.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (kept.getAttribute(name) !== value) kept.setAttribute(name, value);
  }
  update(kept, ...fresh.childNodes);
}

// A list marked `data-arrows` is one stop for Tab, however long it is. Arrow keys move within it.
const itemsOf = (list) => [...list.querySelectorAll("button, [role=button]")];

export function keepOneTabStop(list) {
  const items = itemsOf(list);
  const stop = items.find((item) => item === document.activeElement) ?? list.querySelector("[tabindex='0']") ?? items[0];
  for (const item of items) {
    const index = item === stop ? "0" : "-1";
    if (item.getAttribute("tabindex") !== index) item.setAttribute("tabindex", index);
  }
}

export function moveFocus(list, key) {
  const items = itemsOf(list);
  const at = items.indexOf(document.activeElement);
  const to = { ArrowDown: at + 1, ArrowRight: at + 1, ArrowUp: at - 1, ArrowLeft: at - 1, Home: 0, End: items.length - 1 }[key];
  items[to]?.focus();
  keepOneTabStop(list);
  return to !== undefined;
}
