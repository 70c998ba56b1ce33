// Which parts are drawn as boxes and which are folded into tiles. The browser lays them out, so none can overlap.

import { html, svg } from "./elements.js";
import { grouped } from "./lists.js";
import { nodeBox } from "./nodes.js";
import { contents, namePattern, tile } from "./tiles.js";
import { groupsIn, partsIn } from "./topology.js";

// In pixels. The first four agree with fabric.css.
const SWITCH = 66, GAP = 6, RAIL = 14, FLANK = 40, TILE = 76, LETTER = 7, WIDEST_NAME = 130;
const MOST_IN_COLUMN = 12, MOST_BOXES = 400;

const nameWidth = (parts) => Math.min(WIDEST_NAME, LETTER * parts.reduce((most, { name }) => Math.max(most, name.length), 0) + 10);
const sum = (items, measure) => items.reduce((total, item) => total + measure(item), 0);

// `scenes` has, for the overview and for each open group, the key of the box that stands for each part in it.
// `tileOf` has the tile of each part that is folded, and `sizes` the lengths that the style sheet needs.
export function compose(fabric, way, { width, opened, shading }) {
  const switchWidth = Math.max(SWITCH, nameWidth(fabric.switches));
  const column = Math.max(switchWidth, nameWidth([...fabric.servers, ...fabric.endpoints])) + RAIL;
  const tierWidth = (group) => group.switches.length * (switchWidth + GAP);
  const span = (group) =>
    group.children.length
      ? Math.max(
          tierWidth(group) + (endpointsBeside(group).length ? 2 * (column + FLANK) : 0),
          sum(group.children, span) + (serversOf(group).length ? column + GAP : 0))
      : Math.max(tierWidth(group), column + GAP);
  const isWhole = sum(fabric.pods, span) <= width && fabric.parts.length <= MOST_BOXES;
  const scenes = new Map(), tileOf = new Map(), badLinks = faultyLinks(fabric);

  const scene = (key, draw) => {
    const keys = new Map();
    scenes.set(key, keys);
    const box = (part) => (keys.set(part, part.key), nodeBox(part, way.marks.get(part)));
    const wires = svg("svg", { class: "wires", "aria-hidden": true, "data-filled-apart": "" });
    return html("div", { class: "scene", "data-scene": key }, wires, draw(box, keys));
  };
  const folded = (group, keys) => {
    const isOpen = opened.has(group.key);
    for (const part of partsIn(group)) {
      keys.set(part, group.key);
      tileOf.set(part, group.key);
    }
    return [tile(group, { way, shading, isOpen, badLinks }), isOpen && panel(group, scene(group.key, (box) => branch(group, box)))];
  };
  const overview = scene("", (box, keys) => [
    ...fabric.trunk.flatMap((group) =>
      tierWidth(group) <= width + GAP || group.switches.length === 1
        ? [...upperTier(group, box), machines(serversOf(group), box)]
        : html("div", { class: "folded" }, folded({ ...group, children: [] }, keys))),
    isWhole
      ? html("div", { class: "below" }, fabric.pods.map((pod) => branch(pod, box)))
      : html("div", { class: "tiles" }, fabric.pods.flatMap((pod) => folded(pod, keys))),
  ]);
  const sizes = { "--switch": `${switchWidth}px`, "--column": `${column}px`, "--across": tilesAcross(fabric.pods, width) };
  return { overview, scenes, tileOf, sizes };
}

// As few rows as will do, equally full.
function tilesAcross(pods, width) {
  const racks = Math.max(0, ...pods.map((pod) => groupsIn(pod).length - 1));
  const least = Math.max(TILE, nameWidth(pods) + 14, Math.min(8 * racks + 8, WIDEST_NAME));
  const most = Math.max(1, Math.floor((width - RAIL + GAP) / (least + GAP)));
  return Math.ceil(pods.length / Math.ceil(pods.length / most)) || 1;
}

// A link is charged to its lower switch, so that one failure shows in one tile.
function faultyLinks({ links, switchAt }) {
  return grouped(links.filter(({ state }) => state !== "up"), (link) => {
    const [a, b] = [switchAt.get(link.a.dpid), switchAt.get(link.b.dpid)];
    return (a?.depth ?? Infinity) > (b?.depth ?? Infinity) ? a : b;
  });
}

const endpointsOf = (group) => group.machines.filter(({ kind }) => kind === "endpoint");
const serversOf = (group) => group.machines.filter(({ kind }) => kind === "server");
const endpointsBeside = (group) => (group.switches.length === 1 && endpointsOf(group).length <= 2 ? endpointsOf(group) : []);

function upperTier(group, box) {
  const beside = endpointsBeside(group).map(box), above = beside.length ? [] : endpointsOf(group).map(box);
  return [
    above.length > 0 && html("div", { class: "above" }, above),
    html("div", { class: beside.length ? "tier flanked" : "tier" }, beside[0], group.switches.map(box), beside[1]),
  ];
}

function machines(parts, box) {
  return parts.length > 0 && html("div", { class: parts.length > MOST_IN_COLUMN ? "machines many" : "machines" }, parts.map(box));
}

function branch(group, box) {
  if (!group.children.length) {
    return html("div", { class: "rack" }, html("div", { class: "tier" }, group.switches.map(box)), machines(group.machines, box));
  }
  const own = machines(serversOf(group), box);
  return html("div", { class: "branch" },
    upperTier(group, box),
    html("div", { class: "below" }, own && html("div", { class: "rack" }, own), group.children.map((child) => branch(child, box))));
}

function panel(group, scene) {
  return html("section", { class: "panel", "data-key": `Open ${group.key}`, "data-group": group.key, "aria-label": group.name },
    html("div", { class: "heading" },
      html("h3", {}, group.name, " ", html("small", {}, [namePattern(group), contents(group)].filter(Boolean).join(": "))),
      html("button", { class: "close", "aria-label": `Close ${group.name}` }, "Close")),
    html("div", { class: "scroll" }, scene));
}
