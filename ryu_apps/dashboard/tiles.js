// A closed group: a map with a cell for each of its parts, its peak load, its failures and the chosen chain's steps.

import { count, html, percent, plural, svg } from "./elements.js";
import { grouped } from "./lists.js";
import { badges, figures, level } from "./nodes.js";
import { groupsIn, partsIn } from "./topology.js";

const CELL = 10, TIER_GAP = 3, LARGEST_CELL = 18, LONGEST_COLUMN = 24, LONGEST_ROW = 36;

// The controller's names for pods say nothing of what is in them, so this says what their switches' names share.
export function namePattern({ switches }) {
  if (switches.length < 2) return null;
  let shared = switches[0].name;
  while (!switches.every(({ name }) => name.startsWith(shared))) shared = shared.slice(0, -1);
  return shared ? `${shared}*` : null;
}

export function contents(group) {
  const kinds = grouped(partsIn(group), (part) => (part.appliance ? "appliance" : part.kind));
  return [...kinds].map(([kind, { length }]) => plural(length, kind)).join(", ");
}

export function tile(group, { way, shading, isOpen, badLinks }) {
  const parts = partsIn(group);
  const peak = (field) => {
    const known = parts.map(({ load }) => load?.[field]).filter((ratio) => ratio != null);
    return known.length ? known.reduce((a, b) => Math.max(a, b)) : null;
  };
  const [planned, measured] = [peak("planned_utilization"), peak("measured_utilization")];
  const failures = [...grouped(parts.filter(({ failed }) => failed), ({ kind }) => kind)].map(([kind, { length }]) => plural(length, kind));
  const links = new Set(parts.flatMap((part) => badLinks.get(part) ?? []));
  if (links.size) failures.push(plural(links.size, "link"));
  const onPath = parts.some((part) => way.marks.has(part));
  const marks = new Set(parts.flatMap((part) => [...(way.marks.get(part) ?? [])]));
  const label = `${group.name}: ${contents(group)}. Peak utilization: planned ${percent(planned)}, measured ${percent(measured)}.` +
    (failures.length ? ` Failed: ${failures.join(", ")}.` : "") + (onPath ? " On the chosen chain's way." : "");
  const attributes = {
    class: `tile${onPath ? " on-path" : ""}`,
    tabindex: -1, "data-key": group.key, "aria-expanded": isOpen, "aria-label": label,
  };
  return html("button", attributes,
    html("span", { class: "title" }, html("b", {}, group.name), html("small", {}, hint(group))),
    map(group, way, shading),
    figures(planned, measured),
    marks.size > 0 && html("span", { class: "steps" }, badges(marks)),
    failures.map((failure) => html("span", { class: "failure" }, `✕ ${failure}`)));
}

function hint(group) {
  return group.children.length ? namePattern(group) : group.switches.length > 1 && `×${count(group.switches.length)}`;
}

// Rows of cells, tier by tier. The machines of a rack stand in a column under it.
function tiers(group) {
  const groups = groupsIn(group), racks = groups.filter(({ children }) => !children.length);
  const switches = [...grouped(groups.flatMap((g) => g.switches), ({ depth }) => depth).values()];
  const tallest = Math.max(...racks.map(({ machines }) => machines.length));
  const inColumns = racks.length > 1 && racks.length <= LONGEST_ROW && tallest <= LONGEST_COLUMN;
  const loose = groups.filter((g) => !inColumns || g.children.length).flatMap(({ machines }) => machines);
  const longest = Math.max(...switches.map(({ length }) => length));
  const across = inColumns ? racks.length : Math.max(Math.min(longest, LONGEST_ROW), Math.ceil(Math.sqrt(loose.length * 2)));
  const rows = (parts) => Array.from({ length: Math.ceil(parts.length / across) }, (_, row) => parts.slice(row * across, (row + 1) * across));
  const columns = inColumns ? Array.from({ length: tallest }, (_, row) => racks.map(({ machines }) => machines[row])) : [];
  return { across, all: [...switches.map(rows), columns, rows(loose)].filter(({ length }) => length) };
}

const SHAPES = {
  square: (x, y) => `M${x + 0.5} ${y + 0.5}h9v9h-9z`,
  disc: (x, y, radius) => `M${x + 5 - radius} ${y + 5}a${radius} ${radius} 0 1 0 ${2 * radius} 0a${radius} ${radius} 0 1 0 ${-2 * radius} 0`,
  cross: (x, y) => `M${x + 1.5} ${y + 1.5}l7 7m0 -7l-7 7`,
};

// All the cells of one look are one path, or a large fabric would take thousands of elements.
function map(group, way, shading) {
  const { across, all } = tiers(group), cells = [], overlays = [];
  let y = 0;
  for (const rows of all) {
    for (const row of rows) {
      row.forEach((part, index) => {
        if (!part) return;
        const x = ((across - row.length) / 2 + index) * CELL, marks = way.marks.get(part);
        if (part.failed) overlays.push(["failed", SHAPES.cross(x, y)]);
        else if (part.kind === "endpoint") cells.push(["endpoint", SHAPES.disc(x, y, 4.3)]);
        else cells.push([level(part.load?.[shading]), SHAPES.square(x, y)]);
        if (marks && !part.failed) overlays.push(["visited", SHAPES.disc(x, y, marks.size ? 3.6 : 2.2)]);
      });
      y += CELL;
    }
    y += TIER_GAP;
  }
  const paths = [...grouped([...cells, ...overlays], ([look]) => look)].map(([look, shapes]) =>
    svg("path", { class: look, d: shapes.map(([, shape]) => shape).join("") }));
  return svg("svg", { class: "map", width: across * LARGEST_CELL, viewBox: `0 0 ${across * CELL} ${y - TIER_GAP}` }, paths);
}
