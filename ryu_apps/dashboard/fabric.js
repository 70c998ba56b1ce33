// The drawing of the fabric: what is open in it, and moving about in it.

import { byId, fill, say } from "./elements.js";
import { compose } from "./scenes.js";
import { drawWires } from "./wires.js";

const BOXES = ".node, .tile";
const WAYS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const canvas = byId("fabric"), detail = byId("detail"), INVITATION = detail.textContent;
const opened = new Set();
let fabric = null, way = null, tileOf = new Map(), width = 0;
let current = null, described = null; // the keys of the one box that Tab reaches, and of the one in `detail`

const boxWith = (key) => (key === null ? null : canvas.querySelector(`[data-key="${CSS.escape(key)}"]`));

export function drawFabric(newFabric, newWay) {
  [fabric, way] = [newFabric, newWay];
  draw();
}

function draw() {
  width = canvas.clientWidth;
  if (!fabric || !width) return;
  const composed = compose(fabric, way, { width, opened, shading: byId("shading").value });
  tileOf = composed.tileOf;
  for (const [name, size] of Object.entries(composed.sizes)) canvas.style.setProperty(name, size);
  fill(canvas, [composed.overview]);
  for (const scene of canvas.querySelectorAll(".scene")) {
    const keys = composed.scenes.get(scene.dataset.scene);
    drawWires(scene, fabric, way, (part) => keys.get(part));
  }
  markCurrent();
  describe();
  for (const element of document.querySelectorAll(".when-folded")) element.hidden = !tileOf.size;
  byId("close-all").setAttribute("aria-disabled", !canvas.querySelector(".panel"));
}

function markCurrent() {
  canvas.querySelector("[tabindex='0']")?.setAttribute("tabindex", -1);
  (boxWith(current) ?? canvas.querySelector(".switch, .tile"))?.setAttribute("tabindex", 0);
}

function describe(event) {
  described = event?.target.closest(BOXES)?.dataset.key ?? described;
  say(detail, boxWith(described)?.getAttribute("aria-label") ?? INVITATION);
}

function focus(key) {
  const box = boxWith(key);
  box?.focus({ preventScroll: true });
  box?.scrollIntoView({ block: "nearest", inline: "nearest" });
}

export function reveal(part) {
  const tile = tileOf.get(fabric.parts.find(({ key }) => key === part.key));
  if (tile) opened.add(tile);
  draw();
  focus(part.key);
}

function find(event) {
  event.preventDefault();
  const wanted = byId("find").value.trim(), lower = wanted.toLowerCase();
  if (!wanted) return;
  const part = fabric.parts.find(({ name }) => name === wanted) ?? fabric.parts.find(({ name }) => name.toLowerCase().includes(lower));
  if (part) return reveal(part);
  byId("find").setCustomValidity(`No switch, server or endpoint is called ${wanted}.`);
  byId("find").reportValidity();
}

function toggle(key) {
  if (!opened.delete(key)) opened.add(key);
  draw();
  boxWith(`Open ${key}`)?.scrollIntoView({ block: "nearest" });
  focus(key);
}

function click({ target }) {
  const key = target.closest(".tile")?.dataset.key ?? target.closest(".close")?.closest(".panel").dataset.group;
  if (key) toggle(key);
}

function press(event) {
  const group = event.target.closest(".panel")?.dataset.group ?? event.target.dataset.key;
  if (event.key === "Escape" && opened.has(group)) toggle(group);
  if (!WAYS[event.key] || !event.target.matches(BOXES)) return;
  event.preventDefault();
  const next = neighbour(event.target, WAYS[event.key]);
  if (next) focus(next.dataset.key);
}

// Sideways, the nearest in the same row. Up and down, the nearest, favouring the same column.
function neighbour(box, [dx, dy]) {
  const from = box.getBoundingClientRect();
  let best = null, least = Infinity;
  for (const other of canvas.querySelectorAll(BOXES)) {
    const to = other.getBoundingClientRect();
    const ahead = dx ? (dx > 0 ? to.left - from.right : from.left - to.right) : dy > 0 ? to.top - from.bottom : from.top - to.bottom;
    const aside = dx ? Math.abs(to.top - from.top) : Math.abs(to.left + to.right - from.left - from.right) / 2;
    if (ahead < 0 || (dx && (to.top >= from.bottom || to.bottom <= from.top))) continue;
    const cost = ahead * 20 + aside;
    if (cost < least) [best, least] = [other, cost];
  }
  return best;
}

canvas.addEventListener("pointerover", describe);
canvas.addEventListener("focusin", (event) => {
  if (!event.target.matches(BOXES)) return;
  current = event.target.dataset.key;
  markCurrent();
  describe(event);
});
canvas.addEventListener("click", click);
canvas.addEventListener("keydown", press);
byId("shading").addEventListener("change", draw);
byId("finder").addEventListener("submit", find);
byId("find").addEventListener("input", ({ target }) => target.setCustomValidity(""));
byId("close-all").addEventListener("click", () => {
  opened.clear();
  draw();
});
// Drawing changes the height that is observed, so it waits for the next frame.
new ResizeObserver(() => canvas.clientWidth !== width && requestAnimationFrame(draw)).observe(canvas);
