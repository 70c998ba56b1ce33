// The box of one switch, server or endpoint.

import { count, html, listed, percent } from "./elements.js";

const LEVELS = [0, 25, 50, 75, 90];
const BADGE_ORDER = { in: 0, out: Infinity };
export const level = (ratio) => `level${LEVELS.filter((edge) => Math.round((ratio ?? 0) * 100) > edge).length}`;

export const badges = (marks = []) =>
  [...marks].sort((a, b) => (BADGE_ORDER[a] ?? a) - (BADGE_ORDER[b] ?? b)).map((mark) => html("span", { class: "step" }, mark));

export function figures(planned, measured) {
  const figure = (kind, word, ratio) =>
    html("span", { class: `${kind} ${level(ratio)}` }, html("small", {}, word), " ", percent(ratio));
  return html("span", { class: "figures" }, figure("predicted", "plan", planned), figure("measured", "meas", measured));
}

export function nodeBox(part, marks) {
  const { kind, load, failed } = part, isIdle = kind === "server" && hasNothingToShow(part);
  const attributes = {
    class: `node ${kind}${part.appliance ? " appliance" : ""}${isIdle ? " idle" : ""}${failed ? " broken" : ""}${marks ? " on-path" : ""}`,
    tabindex: -1, role: "img", "data-key": part.key, "aria-label": `${part.key}: ${about(part, marks)}`,
  };
  const caption = kind === "server" ? serverCaption(part) : kind === "switch" && failed && "down";
  return html("div", attributes,
    html("span", { class: "words" },
      html("span", { class: "name" }, part.name),
      (caption || marks?.size > 0) && html("span", { class: "caption" }, badges(marks), caption)),
    kind !== "endpoint" && !failed && !isIdle && figures(load?.planned_utilization, load?.measured_utilization));
}

const hasNothingToShow = ({ state, vnfs, starting_vnfs, draining_vnfs, load }) =>
  state === "up" && !(vnfs.length || starting_vnfs.length || draining_vnfs.length || load?.measured_utilization);

function serverCaption({ state, vnfs, starting_vnfs: starting, draining_vnfs: draining }) {
  if (state !== "up") return state;
  const all = [...vnfs.filter((vnf) => !starting.includes(vnf)), ...starting.map((vnf) => `↑${vnf}`)];
  return all.length ? html("b", {}, all.join(" + ")) : draining.length ? `draining ${draining.join(" + ")}` : "idle";
}

function about(part, marks) {
  const { load } = part, facts = FACTS[part.kind](part);
  const roles = [...(marks ?? [])].map((mark) => ({ in: "the ingress", out: "the egress" })[mark] ?? `step ${mark}`);
  if (marks) facts.push(roles.length ? `${roles.join(" and ")} of the chosen chain` : "on the chosen chain's way");
  const rates = load
    ? ` Planned ${count(load.planned_rate)} pkt/s (${percent(load.planned_utilization)}),` +
      ` measured ${count(load.measured_rate)} pkt/s (${percent(load.measured_utilization)}).`
    : "";
  const place = part.kind === "server" ? ` On port ${part.port} of ${part.switch}.` : "";
  return `${facts.filter(Boolean).join(", ")}.${place}${rates}`;
}

const FACTS = {
  switch: ({ layer, state }) => [`${layer} switch`, state],
  endpoint: (endpoint) => [
    endpoint.state, `port ${endpoint.port} of ${endpoint.switch}`, endpoint.mac ?? "MAC address not known",
    `has ${listed(endpoint.prefixes) || "all other addresses"}`,
  ],
  server({ state, reason, vnfs, starting_vnfs: starting, draining_vnfs: draining }) {
    const running = vnfs.filter((vnf) => !starting.includes(vnf));
    return [
      state, reason, running.length ? `runs ${running.join(" and ")}` : !starting.length && !draining.length && "idle",
      starting.length && `starting ${starting.join(" and ")}`, draining.length && `draining ${draining.join(" and ")}`,
    ];
  },
};
