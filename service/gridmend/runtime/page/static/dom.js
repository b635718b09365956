// Elements and figures. Text reaches the page only as text: the policy forbids parsing it as HTML.

export const $ = (id) => document.getElementById(id);

function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "onclick") node.addEventListener("click", value);
    else node.setAttribute(name, value);
  }
  for (const child of children) {
    if (child instanceof Node) node.appendChild(child);
    else if (child) node.appendChild(new Text()).textContent = child;
  }
  return node;
}

export const html = (tag, attributes = {}, ...children) =>
  build(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Leaves unchanged text alone, so that a screen reader does not repeat it. */
export function say(id, text) {
  if ($(id).textContent !== text) $(id).textContent = text;
}

/** Replaces only the children that differ, so that the others keep the focus. */
export function fill(parent, children) {
  children.forEach((child, at) => {
    const old = parent.children[at];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastElementChild.remove();
}

export function press(group, isChosen) {
  for (const button of group.querySelectorAll("button")) {
    button.setAttribute("aria-pressed", isChosen(button.dataset));
  }
}

export const number = (value, digits = 0) =>
  value.toLocaleString("en", { maximumFractionDigits: digits });
export const kw = (value) => `${number(value, Math.abs(value) < 100 ? 1 : 0)} kW`;
export const clock = (date) => date.toLocaleTimeString("en-GB");
export const count = (many, noun) => `${number(many)} ${noun}${many === 1 ? "" : "s"}`;
export const idOf = (element) => element.slice(element.indexOf(":") + 1);
export const spoken = (element) => element.replace(":", " ");

export function duration(seconds) {
  if (seconds < 120) return `${seconds.toFixed(seconds < 10 ? 2 : 1)} s`;
  return seconds < 7200 ? `${number(seconds / 60, 1)} min` : `${number(seconds / 3600, 1)} h`;
}

export function listing(names, most) {
  const rest = names.length > most ? ` and ${names.length - most} more` : "";
  return names.slice(0, most).join(", ") + rest;
}
