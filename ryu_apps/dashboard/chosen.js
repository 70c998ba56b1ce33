// The chosen chain in full, under the drawing of its way.

import { byId, fill, html, loss, milliseconds, percent, plural } from "./elements.js";
import { describeEnd, namesOf } from "./ends.js";
import { reveal } from "./fabric.js";
import { describeMatch } from "./match.js";

export const predictions = (chain) =>
  `predicted latency ${milliseconds(chain.latency)}, predicted loss ${loss(chain.loss)}, predicted bottleneck ${chain.bottleneck ?? "–"}`;

export function drawChosen(chain, fabric, { choose }) {
  byId("chosen").hidden = !chain;
  if (!chain) return fill(byId("chosen"), []);
  const stop = (parts) => (name) => {
    const part = parts.find((candidate) => candidate.name === name);
    return part ? html("button", { class: "plain", "data-key": `to ${part.key}`, onclick: () => reveal(part) }, name) : (name ?? "–");
  };
  const [server, endpoint] = [stop(fabric.servers), stop(fabric.endpoints)];
  const isList = (side) => namesOf(side).length > 1;
  const end = (side) => (isList(side) ? describeEnd(side) : endpoint(side));
  const members = (label, side) => html("p", { class: "members" }, `${label} `, side.flatMap((name, index) => (index ? [", ", endpoint(name)] : [endpoint(name)])));
  const path = (label, { servers }) => {
    const stops = [end(chain.ingress), ...servers.map(server), end(chain.egress)];
    return html("li", {}, `${label}: `, stops.flatMap((one, index) => (index ? [" → ", one] : [one])));
  };
  fill(byId("chosen"), [
    html("div", { class: "heading" },
      html("h3", {}, `${chain.name}: ${plural(chain.paths.length, "path")}`),
      html("button", { onclick: () => (choose(null), byId("chain-list").focus({ preventScroll: true })) }, "Clear")),
    html("p", { class: "description" }, chain.description),
    html("p", {}, `${describeMatch(chain.match)} through ${chain.vnfs.join(" → ") || "no VNF"}: `,
      chain.state === "active" ? html("span", { class: "predicted" }, predictions(chain)) : `${chain.state}, ${chain.reason}`),
    ...[["From", chain.ingress], ["To", chain.egress]].filter(([, side]) => isList(side)).map(([label, side]) => members(label, side)),
    html("ul", { id: "paths", "aria-label": "Paths of the chosen chain, with their planned shares" },
      [...chain.paths].sort((a, b) => b.share - a.share).map((active) => path(active.share < 0.005 ? "<1%" : percent(active.share), active)),
      chain.draining.map((old) => path("draining", old))),
  ]);
}
