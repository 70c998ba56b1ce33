// The list of chains: filtered, sorted and shown a page at a time.

import { call } from "./api.js";
import { attempt, byId, confirm, count, fill, html, loss, milliseconds, plural, say } from "./elements.js";
import { describeEnd, namesOf } from "./ends.js";
import { alphabetical } from "./lists.js";
import { describeMatch } from "./match.js";

const PAGE = 100;
export const STATES = { active: "● active", degraded: "◐ degraded", down: "✕ down", waiting: "○ waiting" };
const WORST_FIRST = ["down", "waiting", "degraded", "active"];

const words = (title, look, value) => ({ title, look, value, show: (chain) => value(chain) ?? "–" });
const figure = (title, look, field, format) =>
  ({ title, look: `number ${look}`, value: (chain) => chain[field], show: (chain) => format(chain[field]), highestFirst: true });
const COLUMNS = [
  { title: "Chain", look: "chain", value: ({ name }) => name, show: nameButton },
  words("Match", "match", ({ match }) => describeMatch(match)),
  words("VNFs", "vnfs", ({ vnfs }) => vnfs.join(" → ") || "none"),
  { title: "State", look: "condition", value: (chain) => 2 * WORST_FIRST.indexOf(chain.state) - chain.over_rate, show: condition },
  words("Ends", "ends", ({ ingress, egress }) => `${describeEnd(ingress)} → ${describeEnd(egress)}`),
  figure("Planned pkt/s", "predicted", "planned_rate", count),
  figure("Measured pkt/s", "measured", "measured_rate", count),
  figure("Predicted latency", "predicted", "latency", milliseconds),
  figure("Predicted loss", "predicted", "loss", loss),
  words("Predicted bottleneck", "bottleneck predicted", ({ bottleneck }) => bottleneck),
  figure("Rules", "", "rules", count),
  { title: "Description", look: "description", value: ({ description }) => description || null, show: excerpt },
];

const list = byId("chain-list"), searchable = new WeakMap();
let chains = [], chosen = null, actions = null;
let sortedBy = null, descending = false, page = 0;

export function setUpChains(handlers) {
  actions = handlers;
  byId("filter").addEventListener("input", () => turnTo(0));
  byId("previous").addEventListener("click", () => turnTo(page - 1));
  byId("next").addEventListener("click", () => turnTo(page + 1));
  byId("to-fabric").addEventListener("click", () => byId("fabric-card").scrollIntoView());
}

export function drawChains(all, chain) {
  [chains, chosen] = [all, chain];
  draw();
}

function turnTo(wanted) {
  page = wanted;
  list.scrollTop = 0;
  draw();
}

function sortBy(column) {
  descending = column === sortedBy ? !descending : Boolean(column.highestFirst);
  sortedBy = column;
  turnTo(0);
}

function draw() {
  const found = sorted(filtered()), last = Math.max(0, Math.ceil(found.length / PAGE) - 1);
  page = Math.max(0, Math.min(page, last));
  const shown = found.slice(page * PAGE, (page + 1) * PAGE), hadFocus = list.contains(document.activeElement);
  fill(byId("columns"), [...COLUMNS.map(heading), html("th", {}, html("span", { class: "unseen" }, "Actions"))]);
  fill(byId("chains"), shown.map(row));
  if (hadFocus && !list.contains(document.activeElement)) list.focus({ preventScroll: true });

  const part = last ? `${count(page * PAGE + 1)} to ${count(page * PAGE + shown.length)}` : count(shown.length);
  const whole = found.length < chains.length && last ? `${count(found.length)} that match, among` : null;
  say(byId("chain-count"), chains.length ? `Showing ${part} of ${whole ? `${whole} ` : ""}${plural(chains.length, "chain")}.` : "There are no chains yet.");
  byId("pager").hidden = !last;
  // A disabled button would drop the focus.
  byId("previous").setAttribute("aria-disabled", page === 0);
  byId("next").setAttribute("aria-disabled", page === last);
  byId("to-fabric").hidden = !chosen;
  byId("choice-hint").hidden = Boolean(chosen) || !chains.length;
  list.hidden = !chains.length;
}

function filtered() {
  const wanted = byId("filter").value.toLowerCase().split(/\s+/).filter(Boolean);
  return chains.filter((chain) => wanted.every((word) => textOf(chain).includes(word)));
}

function textOf(chain) {
  if (!searchable.has(chain)) {
    const { name, state, reason, ingress, egress, description, vnfs, match, paths } = chain;
    const texts = [name, state, reason, ...namesOf(ingress), ...namesOf(egress), description, ...vnfs, describeMatch(match), ...paths.flatMap(({ servers }) => servers)];
    searchable.set(chain, texts.join(" ").toLowerCase());
  }
  return searchable.get(chain);
}

// A chain without the figure comes last either way, and equals stay in the controller's order.
function sorted(found) {
  if (!sortedBy) return found;
  const compare = (a, b) => (typeof a === "string" ? alphabetical(a, b) : a - b) * (descending ? -1 : 1);
  return found
    .map((chain) => ({ chain, value: sortedBy.value(chain) }))
    .sort((a, b) => (a.value == null) - (b.value == null) || (a.value === b.value ? 0 : compare(a.value, b.value)))
    .map(({ chain }) => chain);
}

function heading(column) {
  const order = column === sortedBy && { "aria-sort": descending ? "descending" : "ascending" };
  return html("th", { scope: "col", class: column.look, ...order }, html("button", { onclick: () => sortBy(column) }, column.title));
}

function row(chain) {
  const { name } = chain;
  return html("tr", { "data-key": `row ${name}`, class: chain === chosen ? "chosen" : "" },
    COLUMNS.map(({ title, look, show }) => html("td", { class: look, "data-title": title }, show(chain))),
    html("td", { class: "actions" }, html("button", { "aria-label": `Delete ${name}`, onclick: () => remove(name) }, "Delete")));
}

function nameButton(chain) {
  const { name } = chain;
  return html("button", { "aria-pressed": chain === chosen, onclick: () => actions.choose(name, true) }, name);
}

function condition({ state, reason, over_rate }) {
  return html("span", { class: reason ? "explained" : "" },
    html("span", { class: `state ${state}` }, STATES[state]), reason && `: ${reason}`,
    over_rate && [" ", html("span", { class: "state bad" }, "▲ over its rate")]);
}

function excerpt({ description }) {
  return description && html("span", { title: description }, description);
}

async function remove(name) {
  if (!(await confirm(`Delete ${name}?`, ["Its traffic will no longer be steered."], "Delete"))) return;
  await attempt(byId("deletion"), async () => {
    await call("DELETE", `chains/${encodeURIComponent(name)}`);
    actions.changed();
    return `Deleted ${name}.`;
  });
}
