// The links of a scene, drawn between its boxes once the browser has laid those out.

import { fill, svg } from "./elements.js";

const GUTTER = 7, STUB = 20, BUS = 22, CROSS = 4, MOST_TO_TILES = 32;

// `standsFor` gives the key of the box that shows a part in this scene: its own, its tile's, or none.
export function drawWires(scene, fabric, way, standsFor) {
  const boxes = measure(scene), boxOf = (part) => boxes.get(standsFor(part));
  const bundles = new Map();
  const tie = (upper, lower, broken, share = 0, isDrop = false) => {
    if (!lower || upper === lower) return;
    const key = `${upper?.key}\n${lower.key}`;
    if (!bundles.has(key)) bundles.set(key, { upper, lower, isDrop, links: 0, broken: 0, share: 0 });
    const bundle = bundles.get(key);
    bundle.links += 1;
    bundle.broken += broken;
    bundle.share += share;
  };
  for (const link of fabric.links) {
    const ends = [fabric.switchAt.get(link.a.dpid), fabric.switchAt.get(link.b.dpid)];
    if (!ends[0] || !ends[1]) continue;
    const [upper, lower] = (ends[0].depth ?? Infinity) <= (ends[1].depth ?? Infinity) ? ends : ends.reverse();
    tie(boxOf(upper), boxOf(lower), link.state !== "up", way.shares.get(link));
  }
  for (const part of fabric.parts) {
    if (part.kind !== "switch") tie(boxOf(fabric.switchAt.get(part.dpid)), boxOf(part), part.state === "down", way.shares.get(part), true);
  }

  const tiles = [...boxes.values()].filter(({ isPod }) => isPod);
  // Many links make a thicket, and those to a second row of tiles would seem to end at the first.
  const isThicket = [...bundles.values()].filter(({ lower }) => lower.isPod).length > MOST_TO_TILES;
  const bus = (isThicket || tiles.some(({ top }) => top !== tiles[0].top)) && tiles[0];
  const wires = [...bundles.values()].map((bundle) => ({ ...bundle, ...route(bundle, bus) }));
  // On the bus several bundles share one line, which is whole while any of their links works.
  const whole = new Set(wires.filter(({ broken, links }) => broken < links).map(({ line }) => line));
  const faulty = wires.filter(({ broken }) => broken);
  fill(scene.querySelector(".wires"), [
    svg("path", { class: "link", d: [...new Set(wires.map(({ lead = "" }) => lead)), ...whole].join("") }),
    ...wires.filter(({ share }) => share).map(({ lead = "", line, share, broken, links }) =>
      svg("path", { class: "link on-path", d: broken < links ? lead + line : lead, "stroke-width": 1 + 2.5 * Math.sqrt(Math.min(share, 1)) })),
    ...faulty.map(({ line, fault: [x, y] }) =>
      svg("g", { class: "link broken" },
        !whole.has(line) && svg("path", { class: "dashed", d: line }),
        svg("circle", { cx: x, cy: y, r: CROSS + 3 }),
        svg("path", { d: `M${x - CROSS} ${y - CROSS}l${2 * CROSS} ${2 * CROSS}m0 ${-2 * CROSS}l${-2 * CROSS} ${2 * CROSS}` }))),
  ]);
}

function measure(scene) {
  const origin = scene.getBoundingClientRect(), boxes = new Map();
  for (const element of scene.querySelectorAll(".node, .tile")) {
    if (element.closest(".scene") !== scene) continue;
    const { x, y, width, height } = element.getBoundingClientRect(), { key } = element.dataset;
    const [left, top] = [Math.round(x - origin.x), Math.round(y - origin.y)];
    boxes.set(key, {
      key, left, top, right: left + width, bottom: top + height, x: Math.round(left + width / 2), y: Math.round(top + height / 2),
      isPod: element.parentElement.matches(".tiles"),
    });
  }
  return boxes;
}

// `line` is the bundle's own stretch, `lead` what it shares with others, and `fault` the place for its cross.
function route({ upper, lower, isDrop }, bus) {
  // Its other end is outside an open group.
  if (!upper) return straight(lower.x, lower.top - STUB, lower.x, lower.top, 0.5);
  if (lower.top < upper.bottom && upper.top < lower.bottom) {
    const [left, right] = upper.x < lower.x ? [upper, lower] : [lower, upper];
    if (isDrop) return straight(left.right, lower.y, right.left, lower.y, 0.5);
    // Switches of one layer, joined by mistake. The arch keeps clear of those between them.
    const [middle, top] = [(left.x + right.x) / 2, Math.min(left.top, right.top)];
    return { line: `M${left.x} ${left.top}Q${middle} ${top - 2 * STUB} ${right.x} ${right.top}`, fault: [middle, top - STUB] };
  }
  if (lower.bottom <= upper.top) return straight(upper.x, upper.top, lower.x, lower.bottom, 0.5);
  if (isDrop) {
    const rail = lower.left - GUTTER;
    return { lead: `M${upper.x} ${upper.bottom}v${GUTTER}H${rail}V${lower.y}`, ...straight(rail, lower.y, lower.left, lower.y, 0) };
  }
  if (bus && lower.isPod) {
    const detour = lower.top === bus.top ? "" : `H${bus.left - GUTTER}V${lower.top - BUS}`;
    return { lead: `M${upper.x} ${upper.bottom}V${bus.top - BUS}${detour}H${lower.x}`, ...straight(lower.x, lower.top - BUS, lower.x, lower.top, 0.55) };
  }
  return straight(upper.x, upper.bottom, lower.x, lower.top, 0.6);
}

function straight(x1, y1, x2, y2, along) {
  return { line: `M${x1} ${y1}L${x2} ${y2}`, fault: [x1 + (x2 - x1) * along, y1 + (y2 - y1) * along] };
}
