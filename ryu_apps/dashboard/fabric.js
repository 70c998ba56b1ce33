// The drawing of the fabric.

import { byId, count, fill, html, listed, percent, say, svg } from "./elements.js";
import { arrange, linkShares } from "./layout.js";

const HALF = 13, PILL = 10, LEVELS = [0, 25, 50, 75, 90];
const level = (ratio) => `level${LEVELS.filter((edge) => Math.round(ratio * 100) > edge).length}`;
const canvas = byId("fabric");
let current = null; // the one node that Tab reaches

export function drawFabric(topology, loads, chain) {
  const layout = arrange(topology, canvas.parentElement.clientWidth - 2);
  const shares = linkShares(topology, chain);
  const load = new Map(loads.map((node) => [`${node.kind} ${node.name}`, node]));
  const crossed = new Set([...shares.keys()].flatMap((link) => [link.a.dpid, link.b.dpid]));
  const [servers, endpoints] = [topology.servers, topology.endpoints].map((all) => all.filter((part) => layout.attachedAt.has(part)));
  const stops = [...servers.filter((server) => visits(server, chain).length), ...endpoints.filter((e) => role(e, chain))];
  if (chain?.paths.length) for (const { dpid } of stops) crossed.add(dpid);
  const links = topology.links.filter((link) => layout.at.has(link.a.dpid) && layout.at.has(link.b.dpid));
  const nodes = [
    ...topology.switches.map((s) => switchNode(s, layout, load.get(`switch ${s.name}`), crossed.has(s.dpid))),
    ...servers.map((server) => serverNode(server, layout, load.get(`server ${server.name}`), chain)),
    ...endpoints.map((endpoint) => endpointNode(endpoint, layout, chain)),
  ];
  (nodes.find((node) => node.dataset.key === current) ?? nodes[0])?.setAttribute("tabindex", 0);
  // In a column these lie on each other, so those that carry the chain are drawn last.
  const drops = [
    ...servers.map((server) => [server, visits(server, chain).reduce((sum, visit) => sum + visit.share, 0)]),
    ...endpoints.map((endpoint) => [endpoint, role(endpoint, chain) && chain.paths.length ? 1 : 0]),
  ];
  canvas.classList.toggle("crowded", layout.stacked);
  canvas.setAttribute("width", layout.width);
  canvas.setAttribute("height", layout.height);
  fill(canvas, [
    svg("g", {}, [...layout.rows].map(([y, name]) => svg("text", { class: "layer", x: 0, y: y + 4 }, name))),
    svg("g", {}, links.map((link) => switchLink(link, layout, shares.get(link)))),
    svg("g", {}, drops.sort(([, one], [, other]) => one - other).map(([part, share]) => dropLink(part, layout, share))),
    svg("g", {}, nodes),
  ]);
  const faults = [
    ...links.filter((k) => k.state === "down").map((k) => `Link ${k.a.switch} to ${k.b.switch} is down.`),
    ...topology.endpoints.filter((e) => e.state === "down").map((e) => `Endpoint ${e.name} is down.`),
    ...topology.faults.map((fault) => `Cabling: ${fault}.`),
  ];
  fill(byId("faults"), faults.slice(0, 12).map((fault) => html("li", {}, fault)));
}

function line(from, to, broken, share) {
  const kind = broken ? "broken" : share ? "on-path" : "";
  const width = share ? 1 + 3 * Math.min(share, 1) : 1;
  return svg("g", {},
    svg("line", { class: `link ${kind}`, x1: from.x, y1: from.y, x2: to.x, y2: to.y, "stroke-width": width }),
    broken && svg("text", { class: "cross", x: (from.x + to.x) / 2, y: (from.y + to.y) / 2 + 5 }, "✕"));
}

function switchLink(link, layout, share) {
  const [a, b] = [link.a, link.b].map((end) => layout.at.get(end.dpid)), rim = HALF * Math.sign(b.y - a.y);
  return line({ x: a.x, y: a.y + rim }, { x: b.x, y: b.y - rim }, link.state !== "up", share);
}

// From a switch to one of its servers or endpoints.
function dropLink(part, layout, share) {
  const from = layout.at.get(part.dpid), to = layout.attachedAt.get(part), broken = part.state === "down";
  if (to.side) {
    const [near, far] = [from.x + (to.side * boxWidth(layout)) / 2, to.x - (to.side * pillWidth(to, layout)) / 2];
    return line({ x: near, y: from.y }, { x: far, y: to.y }, broken, share);
  }
  if (!layout.stacked) return line(from, to, broken, share);
  const x = to.x - boxWidth(layout) / 2 - 3;
  return line({ x, y: from.y }, { x, y: to.y }, false, share);
}

const role = ({ name }, chain) => (name === chain?.ingress ? "ingress" : name === chain?.egress ? "egress" : null);
const pillWidth = ({ side }, layout) => (side ? 58 : layout.stacked ? boxWidth(layout) : Math.min(layout.pitch - 7, 72));
const boxWidth = (layout) => Math.min(layout.pitch - 7, 54);
const visits = (server, chain) =>
  (chain?.paths ?? []).flatMap((path) =>
    path.servers.flatMap((name, step) => (name === server.name ? [{ step: step + 1, share: path.share }] : [])));

function fitted(text, width) {
  const room = Math.floor(width / 6);
  return text.length > room ? `${text.slice(0, room - 1)}…` : text;
}

function switchNode(s, layout, load, onPath) {
  const room = s.layer === "border" ? 120 : layout.pitch * (layout.stacked ? 1.2 : 1.5);
  const label = svg("text", { class: "name", y: -HALF - 4 }, fitted(s.name, room));
  const about = `${s.layer} switch, ${s.state}`;
  return node(`Switch ${s.name}`, about, layout.at.get(s.dpid), boxWidth(layout), load, s.state !== "up", onPath, [label]);
}

function serverNode(server, layout, load, chain) {
  const width = boxWidth(layout), broken = ["down", "failed"].includes(server.state);
  const steps = [...new Set(visits(server, chain).map((visit) => visit.step))];
  const starting = server.starting_vnfs, running = server.vnfs.filter((vnf) => !starting.includes(vnf));
  const runs = server.state === "up" ? [...running, ...starting.map((vnf) => `↑${vnf}`)].join("+") : server.state;
  const extras = steps.map((step, index) =>
    svg("g", { class: "step", transform: `translate(${width / 2 - index * 13} ${-HALF})` },
      svg("circle", { r: 7 }), svg("text", { y: 3.5 }, String(step))));
  if (!layout.stacked) {
    extras.push(svg("text", { class: "name", y: HALF + 13 }, fitted(server.name, layout.pitch)));
    extras.push(svg("text", { class: "vnf", y: HALF + 26 }, fitted(runs, layout.pitch)));
  }
  const about = [server.state, server.reason, running.length ? `runs ${running.join(" and ")}` : !starting.length && "idle",
    starting.length && `starting ${starting.join(" and ")}`,
    server.draining_vnfs.length && `draining ${server.draining_vnfs.join(" and ")}`].filter(Boolean).join(", ");
  // In a column there is no room for captions, so the VNF takes the place of the planned figure.
  const caption = layout.stacked && runs ? runs.slice(0, Math.floor(width / 6.5)) : null;
  const at = layout.attachedAt.get(server);
  return node(`${server.appliance ? "Appliance" : "Server"} ${server.name}`, about, at, width, load, broken, steps.length, extras, caption);
}

function endpointNode(endpoint, layout, chain) {
  const at = layout.attachedAt.get(endpoint), width = pillWidth(at, layout), end = role(endpoint, chain);
  const about = [endpoint.state, `port ${endpoint.port} of ${endpoint.switch}`, endpoint.mac ?? "MAC address not known",
    `has ${listed(endpoint.prefixes) || "all other addresses"}`, end && `the ${end} of ${chain.name}`].filter(Boolean).join(", ");
  const attributes = focusable(`Endpoint ${endpoint.name}`, `${about}.`, at, endpoint.state === "down", end);
  return svg("g", { ...attributes, class: `${attributes.class} endpoint` },
    svg("rect", { class: "frame", x: -width / 2, y: -PILL, width, height: 2 * PILL, rx: PILL }),
    svg("text", { y: 4 }, fitted(endpoint.name, width + 4)),
    end && svg("g", { class: "step", transform: `translate(${width / 2 - 10} ${-PILL - 2})` },
      svg("rect", { x: -13, y: -6, width: 26, height: 12, rx: 6 }), svg("text", { y: 3.5 }, end === "ingress" ? "in" : "out")));
}

function focusable(key, about, { x, y }, broken, onPath) {
  return {
    class: `node${broken ? " broken" : ""}${onPath ? " on-path" : ""}`,
    transform: `translate(${x} ${y})`, tabindex: -1, role: "img", "data-key": key, "aria-label": `${key}: ${about}`,
  };
}

function node(key, about, at, width, load, broken, onPath, extras, caption) {
  const half = (top, ratio, kind, text) =>
    svg("g", { class: level(ratio ?? 0) },
      svg("rect", { x: -width / 2, y: top, width, height: HALF }),
      svg("text", { class: kind, y: top + HALF - 2.5 }, text ?? (ratio || load?.planned_rate ? percent(ratio) : "")));
  const figures = load
    ? ` Planned ${count(load.planned_rate)} pkt/s (${percent(load.planned_utilization)}),` +
      ` measured ${count(load.measured_rate)} pkt/s (${percent(load.measured_utilization)}).`
    : "";
  return svg("g", focusable(key, `${about}.${figures}`, at, broken, onPath),
    half(-HALF, load?.planned_utilization, "planned", caption),
    half(0, load?.measured_utilization, "measured"),
    svg("rect", { class: "frame", x: -width / 2, y: -HALF, width, height: 2 * HALF }),
    broken && svg("text", { class: "cross", y: 5 }, "✕"),
    extras);
}

function describe(event) {
  const target = event.target.closest(".node");
  if (target) say(byId("detail"), target.getAttribute("aria-label"));
}

function moveFocus(event) {
  const way = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
  const from = event.target.closest(".node");
  if (!way || !from) return;
  event.preventDefault();
  const where = (element) => element.transform.baseVal[0].matrix;
  const cost = (to) => {
    const dx = where(to).e - where(from).e, dy = where(to).f - where(from).f;
    const along = dx * way[0] + dy * way[1];
    if (along < 1 || (way[0] && dy)) return Infinity;
    return along * 100 + Math.abs(dx);
  };
  const [next] = [...canvas.querySelectorAll(".node")].filter((to) => cost(to) < Infinity).sort((a, b) => cost(a) - cost(b));
  if (!next) return;
  current = next.dataset.key;
  for (const other of canvas.querySelectorAll(".node")) other.setAttribute("tabindex", other === next ? 0 : -1);
  next.focus();
}

canvas.addEventListener("pointerover", describe);
// A focus listener on the drawing itself would make it a stop for the Tab key.
canvas.parentElement.addEventListener("focusin", describe);
canvas.addEventListener("keydown", moveFocus);
