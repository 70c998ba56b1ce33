// Building the page. Names only ever become text nodes and attribute values, never markup.

import { grouped } from "./lists.js";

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

// Only what differs is touched, so a live update takes neither the focus, a scroll position nor a click away.
// A node with a `data-key` is kept only for the same key, since its listeners are kept with it, and follows that
// key to a new place. The others are paired in order. The children of a `data-filled-apart` are left alone.
export function fill(parent, children) {
  const spare = grouped(parent.childNodes, (node) => node.dataset?.key ?? node.nodeName);
  const nodes = children.map((child) => {
    const old = spare.get(child.dataset?.key ?? child.nodeName)?.shift();
    if (old && !old.isEqualNode(child)) update(old, child);
    return old ?? child;
  });
  for (const unused of spare.values()) for (const node of unused) node.remove();
  // A node that is moved loses the focus, so the others move round it.
  const focused = nodes.find((node) => node.contains(document.activeElement));
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next || node === focused) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function update(old, node) {
  if (old.nodeType === Node.TEXT_NODE) {
    old.data = node.data;
    return;
  }
  for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  if (!old.hasAttribute("data-filled-apart")) fill(old, [...node.childNodes]);
}

export function say(element, text, bad = false) {
  if (element.textContent !== text) element.textContent = text;
  element.classList.toggle("bad", bad);
}

export async function attempt(output, action) {
  say(output, "Working…");
  try {
    say(output, await action());
  } catch (error) {
    say(output, `Refused: ${error.message}`, true);
  }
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
export const count = orDash(new Intl.NumberFormat("en", { maximumFractionDigits: 0 }).format);
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : noun.endsWith("ch") ? "es" : "s"}`;
export const milliseconds = orDash((seconds) => `${Number((seconds * 1000).toPrecision(3))} ms`);
export const listed = (names) => names.slice(0, 8).join(", ") + (names.length > 8 ? ` and ${names.length - 8} more` : "");
