// The list of chains, and the form that adds one.

import { call } from "./api.js";
import { byId, confirm, count, fill, html, loss, milliseconds, percent, say } from "./elements.js";

const MOST_ROWS = 200;
export const STATES = { active: "● active", degraded: "◐ degraded", down: "✕ down", waiting: "○ waiting" };
const form = byId("new-chain"), outcome = byId("outcome");
let offered = [];
const describePath = (chain, path) => `${percent(path.share)}: ${[chain.ingress, ...path.servers, chain.egress].join(" → ")}`;

export function drawChains(chains, chosen, actions) {
  const wanted = byId("filter").value.toLowerCase();
  const shown = chains.filter((chain) => [chain.name, chain.state, chain.ingress, chain.egress, ...chain.vnfs].join(" ").toLowerCase().includes(wanted));
  fill(byId("chains"), shown.slice(0, MOST_ROWS).map((chain) => row(chain, chain === chosen, actions)));
  const cut = shown.length > MOST_ROWS ? `The first ${MOST_ROWS} of ${count(shown.length)}; filter to see others. ` : "";
  const hint = chosen ? `Paths of ${chosen.name}; the numbers on the servers above are its steps:` : "Choose a chain to draw its paths.";
  say(byId("chain-count"), chains.length ? cut + hint : "There are no chains yet.");
  const paths = [...(chosen?.paths ?? []).map((path) => describePath(chosen, path)), ...(chosen?.draining ?? []).map((p) => `draining: ${p.servers.join(" → ")}`)];
  fill(byId("paths"), paths.map((text) => html("li", {}, text)));
}

function row(chain, chosen, { choose, changed }) {
  const { name } = chain;
  const remove = async () => {
    if (!(await confirm(`Delete ${name}?`, ["Its traffic will no longer be steered."], "Delete"))) return;
    await attempt(async () => {
      await call("DELETE", `chains/${encodeURIComponent(name)}`);
      changed();
      return `Deleted ${name}.`;
    });
  };
  const figures = [count(chain.planned_rate), count(chain.measured_rate), milliseconds(chain.latency), loss(chain.loss), count(chain.rules)];
  return html("tr", { "data-key": `row ${name}` },
    html("td", {}, html("button", { "aria-pressed": chosen, "data-key": `choose ${name}`, onclick: () => choose(name, true) }, name)),
    html("td", { class: "ends" }, `${chain.ingress ?? "–"} → ${chain.egress ?? "–"}`),
    html("td", {}, chain.vnfs.join(" → ") || "none"),
    html("td", {},
      html("span", { class: `state ${chain.state}` }, STATES[chain.state]),
      chain.reason && `: ${chain.reason}`,
      chain.over_rate && html("span", { class: "state bad" }, " ▲ over its rate")),
    figures.map((figure) => html("td", { class: "number" }, figure)),
    html("td", {}, chain.bottleneck ?? "–"),
    html("td", {}, html("button", { "aria-label": `Delete ${name}`, "data-key": `delete ${name}`, onclick: remove }, "Delete")));
}

async function attempt(action) {
  say(outcome, "Working…");
  try {
    say(outcome, await action());
  } catch (error) {
    say(outcome, `Refused: ${error.message}`, true);
  }
}

// An empty field would exempt traffic by an oversight, so it takes a word. A site may have a VNF of that name.
function isExempt() {
  const word = form.elements.vnfs.value.trim();
  return word.toLowerCase() === "none" && !offered.includes(word);
}

function request() {
  const given = Object.fromEntries([...new FormData(form)].filter(([, value]) => value.trim()));
  const { protocol, source_ip_prefix, destination_ip_prefix, ports, symmetric, fail_open, ...rest } = given;
  const [, low, high = low] = ports?.match(/^(.*?)(?:-(.*))?$/) ?? [];
  const match = { protocol, source_ip_prefix, destination_ip_prefix, destination_port_range_min: low, destination_port_range_max: high };
  return { ...rest, ...(isExempt() && { vnfs: [] }), symmetric: Boolean(symmetric), fail_open: Boolean(fail_open), match };
}

export function setUpForm({ choose, changed }) {
  form.elements.vnfs.addEventListener("input", () => { form.elements.rate.required = !isExempt(); });
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const preview = event.submitter.value === "preview";
    attempt(async () => {
      const chain = await call("POST", `chains?dry_run=${preview}`, request());
      const figures = `predicted latency ${milliseconds(chain.latency)}, loss ${loss(chain.loss)}, bottleneck ${chain.bottleneck ?? "–"}, ${count(chain.rules)} rules`;
      if (preview) return [`${chain.name} would fit: ${figures}.`, ...chain.paths.map((path) => describePath(chain, path))].join("\n");
      choose(chain.name);
      changed();
      return chain.state === "active" ? `${chain.name} is in force: ${figures}.` : `${chain.name} is ${chain.state}: ${chain.reason}`;
    });
  });
}

export function offerChoices({ vnfs, endpoints }) {
  offered = vnfs;
  form.elements.vnfs.placeholder = vnfs.join(", ");
  fill(byId("endpoints"), endpoints.map(({ name }) => html("option", { value: name })));
}
