// What has failed, in words. Each leads to its place in the drawing.

import { byId, count, fill, html } from "./elements.js";
import { reveal } from "./fabric.js";

const MOST = 50;

// A dead switch accounts for its links and its machines, which would otherwise bury it.
export function drawFaults({ switches, servers, endpoints, links, switchAt, cabling }) {
  const isUp = ({ dpid }) => !switchAt.get(dpid)?.failed;
  const failure = (part) => [`${part.key} ${part.state === "down" ? "is down" : "has failed"}${part.reason ? `: ${part.reason}` : ""}.`, part];
  const lowerEnd = (link) => [link.a, link.b].map(({ dpid }) => switchAt.get(dpid)).sort((a, b) => b?.depth - a?.depth)[0];
  const faults = [
    ...switches.filter(({ failed }) => failed).map(failure),
    ...links.filter((link) => link.state === "down" && isUp(link.a) && isUp(link.b))
      .map((link) => [`Link ${link.a.switch} to ${link.b.switch} is down.`, lowerEnd(link)]),
    ...cabling.map((fault) => [`Cabling: ${fault}.`]),
    ...[...endpoints, ...servers].filter((part) => part.failed && isUp(part)).map(failure),
  ];
  const items = faults.slice(0, MOST).map(([text, part]) =>
    html("li", { "data-key": text },
      switchAt.has(part?.dpid) ? html("button", { class: "plain", onclick: () => reveal(part) }, text) : text));
  fill(byId("faults"), [...items, ...(faults.length > MOST ? [html("li", {}, `And ${count(faults.length - MOST)} more.`)] : [])]);
}
