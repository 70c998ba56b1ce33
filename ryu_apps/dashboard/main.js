// Polls the controller, and hands what it says to each part of the page.

import { call, hasToken, setToken, takeTokenFromAddress } from "./api.js";
import { drawChains, offerVnfs, setUpForm } from "./chains.js";
import { byId, fill, html, milliseconds, percent, say } from "./elements.js";
import { drawFabric } from "./fabric.js";
import { drawFrontier, setUpFrontier } from "./frontier.js";

const POLL_MILLISECONDS = 1000;
let view = null, chosen = null, asked = 0, shown = 0;

const actions = {
  choose(name, toggle) {
    chosen = toggle && chosen === name ? null : name;
    draw();
  },
  changed: refresh,
};

async function refresh() {
  const turn = ++asked;
  if (hasToken()) {
    try {
      const [topology, nodes, chains, events] = await Promise.all(
        ["topology", "nodes", "chains", "events"].map((route) => call("GET", route)));
      const plan = topology.ready ? await call("GET", "plan") : null;
      if (turn < shown) return;
      [view, shown] = [{ topology, nodes, chains, events, plan }, turn];
      say(byId("status"), topology.ready ? "● Live" : "Discovering the fabric…");
    } catch (error) {
      if (error.status === 401) setToken("");
      say(byId("status"), error.status === 401 ? "That token is not valid." : `✕ ${error.message}`, true);
    }
  }
  byId("sign-in").hidden = hasToken();
  document.querySelector("main").hidden = !hasToken() || !view;
  draw();
}

function draw() {
  if (!view) return;
  const { topology, nodes, chains, events, plan } = view;
  const chain = chains.find(({ name }) => name === chosen);
  const active = chains.filter(({ state }) => state === "active");
  const summary = {
    "Chains in force": `${active.length} of ${chains.length}`,
    "Servers in use": `${plan?.servers_used ?? 0} of ${topology.servers.length}`,
    "Peak utilization": percent(plan?.max_utilization),
    "Lower bound": percent(plan?.lower_bound),
    "Mean latency": milliseconds(plan?.latency),
    "Links up": `${topology.links.filter(({ state }) => state === "up").length} of ${topology.links.length}`,
  };
  fill(byId("summary"), Object.entries(summary).map(([term, value]) => html("div", {}, html("dt", {}, term), html("dd", {}, value))));
  drawFabric(topology, nodes, chain);
  drawChains(chains, chain, actions);
  offerVnfs(topology.vnfs);
  const inputs = [active.map((c) => [c.name, c.vnfs, c.planned_rate]), topology.servers.map((s) => s.state), summary["Links up"]];
  drawFrontier(plan, JSON.stringify(inputs));
  fill(byId("events"), events.slice(0, 100).map(({ time, kind, message }) =>
    html("li", { class: kind === "failure" ? "bad" : "" },
      html("time", {}, new Date(time * 1000).toLocaleTimeString("en-GB")), kind === "failure" ? " ✕ " : " ", message)));
}

// A slow controller is asked less often, and a hidden tab not at all.
async function poll() {
  const began = performance.now();
  try {
    if (!document.hidden) await refresh();
  } finally {
    setTimeout(poll, Math.max(POLL_MILLISECONDS, 5 * (performance.now() - began)));
  }
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(event.target.elements.token.value);
  refresh();
});
byId("filter").addEventListener("input", draw);
addEventListener("resize", draw);
addEventListener("hashchange", takeTokenFromAddress);
takeTokenFromAddress();
setUpForm(actions);
setUpFrontier(refresh);
poll();
