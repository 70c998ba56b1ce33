// Building the page. Names only ever become text nodes and attribute values, never markup.

function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else node.setAttribute(name, value);
  }
  node.append(...children.flat().filter((child) => child != null && child !== false));
  return node;
}

export const byId = (id) => document.getElementById(id);
export const html = (tag, attributes = {}, ...children) => build(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Only what differs is touched, so a live update takes neither the focus nor a click away.
// A node with a `data-key` is kept only for the same key, since its listeners are kept with it.
export function fill(parent, children) {
  children.forEach((child, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(child);
    else if (old.nodeName !== child.nodeName || old.dataset?.key !== child.dataset?.key) replace(old, child);
    else if (!old.isEqualNode(child)) update(old, child);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

function replace(old, node) {
  if (old.contains(document.activeElement)) {
    const key = document.activeElement.dataset.key;
    queueMicrotask(() => document.querySelector(`[data-key="${CSS.escape(key)}"]`)?.focus());
  }
  old.replaceWith(node);
}

function update(old, node) {
  if (old.nodeType === Node.TEXT_NODE) {
    old.data = node.data;
    return;
  }
  for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  fill(old, [...node.childNodes]);
}

export function say(element, text, bad = false) {
  if (element.textContent !== text) element.textContent = text;
  element.classList.toggle("bad", bad);
}

export function confirm(title, lines, verb) {
  const dialog = byId("confirm");
  dialog.querySelector("h2").textContent = title;
  dialog.querySelector(".primary").textContent = verb;
  fill(dialog.querySelector("ul"), lines.map((line) => html("li", {}, line)));
  dialog.returnValue = "no";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => resolve(dialog.returnValue === "yes"), { once: true });
  });
}

const orDash = (format) => (value) => (value == null ? "–" : format(value));
export const percent = orDash((ratio) => `${Math.round(ratio * 100)}%`);
export const loss = orDash((ratio) => `${(ratio * 100).toFixed(2)}%`);
export const count = orDash((rate) => Math.round(rate).toLocaleString("en"));
export const milliseconds = orDash((seconds) => `${Number((seconds * 1000).toPrecision(3))} ms`);
export const listed = (names) => names.slice(0, 8).join(", ") + (names.length > 8 ? ` and ${names.length - 8} more` : "");
