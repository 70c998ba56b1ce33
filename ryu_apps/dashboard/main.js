// Polls the controller, and hands what it says to each part of the page.

import { call, hasToken, readiness, setToken, takeTokenFromAddress } from "./api.js";
import { STATES, drawChains, offerChoices, setUpForm } from "./chains.js";
import { byId, count, fill, html, milliseconds, percent, say } from "./elements.js";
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
      const [topology, nodes, chains, events, controller] = await Promise.all(
        [...["topology", "nodes", "chains", "events"].map((route) => call("GET", route)), readiness()]);
      const plan = topology.ready ? await call("GET", "plan") : null;
      if (turn < shown) return;
      [view, shown] = [{ topology, nodes, chains, events, plan, controller }, turn];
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
  const { topology, nodes, chains, events, plan, controller } = view;
  const chain = chains.find(({ name }) => name === chosen);
  const placed = chains.filter(({ state }) => state !== "waiting");
  const counts = Object.entries(STATES).map(([state, label]) => [label, chains.filter((c) => c.state === state).length]);
  const summary = {
    "Chains": counts.filter(([, n]) => n).map(([label, n]) => label.replace(" ", ` ${count(n)} `)).join(", ") || "none",
    "Servers in use": `${plan?.servers_used ?? 0} of ${topology.servers.length}`,
    "Peak utilization": percent(plan?.max_utilization),
    "Lower bound": percent(plan?.lower_bound),
    "Mean latency": milliseconds(plan?.latency),
    "Links up": `${topology.links.filter(({ state }) => state === "up").length} of ${topology.links.length}`,
  };
  fill(byId("summary"), Object.entries(summary).map(([term, value]) => html("div", {}, html("dt", {}, term), html("dd", {}, value))));
  drawReadiness(controller);
  drawFabric(topology, nodes, chain);
  drawChains(chains, chain, actions);
  offerChoices(topology);
  const inputs = [placed.map((c) => [c.name, c.ingress, c.egress, c.vnfs, c.planned_rate]), topology.servers.map((s) => s.state), summary["Links up"]];
  drawFrontier(plan, JSON.stringify(inputs));
  fill(byId("events"), events.slice(0, 100).map(({ time, kind, message }) =>
    html("li", { class: kind === "failure" ? "bad" : "" },
      html("time", {}, new Date(time * 1000).toLocaleTimeString("en-GB")), kind === "failure" ? " ✕ " : " ", message)));
}

function drawReadiness({ ready, phase, reasons }) {
  const banner = byId("not-ready");
  banner.hidden = ready;
  say(banner.querySelector("h2"), `▲ Not ready for changes: ${phase}`);
  fill(banner.querySelector("ul"), reasons.map((reason) => html("li", {}, reason)));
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
