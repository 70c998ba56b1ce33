// Polls the controller, and hands what it says to each part of the page.

import { call, hasToken, readiness, setToken, takeTokenFromAddress } from "./api.js";
import { STATES, drawChains, setUpChains } from "./chains.js";
import { drawChosen } from "./chosen.js";
import { drawControllers } from "./controllers.js";
import { byId, count, fill, html, milliseconds, percent, say } from "./elements.js";
import { drawFabric } from "./fabric.js";
import { drawFaults } from "./faults.js";
import { offerChoices, setUpForm } from "./form.js";
import { drawFrontier, setUpFrontier } from "./frontier.js";
import { readFabric } from "./topology.js";
import { wayOf } from "./way.js";

const POLL_MILLISECONDS = 1000;
const clock = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
let view = null, roster = null, chosen = null, asked = 0, shown = 0;

const actions = {
  choose(name, toggle) {
    chosen = toggle && chosen === name ? null : name;
    // What stands above the list changes its height, and the list must stay under the pointer.
    const top = () => byId("chain-list").getBoundingClientRect().top, before = top();
    drawWay();
    drawList();
    if (name) scrollBy(0, top() - before);
  },
  changed: refresh,
};

async function refresh() {
  const turn = ++asked;
  let told = null;
  if (hasToken()) {
    try {
      told = await call("GET", "controllers");
      const seen = told.role === "leader" ? await look() : null;
      if (turn < shown) return;
      [view, shown] = [seen, turn];
      say(byId("updated"), `as of ${clock.format(Date.now())}`);
      say(byId("status"), !view ? "○ Standby" : view.topology.ready ? "● Live" : "Discovering the fabric…");
    } catch (error) {
      if (error.status === 401) setToken("");
      say(byId("status"), error.status === 401 ? "That token is not valid." : `✕ ${error.message}`, true);
    }
  }
  roster = hasToken() ? told ?? roster : null;
  drawControllers(roster, Boolean(told));
  byId("sign-in").hidden = hasToken();
  document.querySelector("main").hidden = byId("summary").hidden = !hasToken() || !view;
  if (!view) return;
  // Each is a task of its own, so that on a large fabric a key or a click waits for one at most.
  for (const draw of [drawOverall, drawWay, drawList]) {
    draw();
    await new Promise((resolve) => setTimeout(resolve));
  }
}

async function look() {
  const [topology, nodes, chains, events, controller] = await Promise.all(
    [...["topology", "nodes", "chains", "events"].map((route) => call("GET", route)), readiness()]);
  const plan = topology.ready ? await call("GET", "plan") : null;
  return { topology, fabric: readFabric(topology, nodes), chains, events, plan, controller };
}

const chosenChain = () => view.chains.find(({ name }) => name === chosen);
const drawList = () => drawChains(view.chains, chosenChain());

function drawWay() {
  drawFabric(view.fabric, wayOf(view.fabric, chosenChain()));
  drawChosen(chosenChain(), view.fabric, actions);
}

function drawOverall() {
  const { topology, fabric, chains, events, plan, controller } = view;
  const placed = chains.filter(({ state }) => state !== "waiting");
  const counts = Object.entries(STATES).map(([state, label]) => [label, chains.filter((c) => c.state === state).length]);
  const measured = fabric.parts.map(({ load }) => load?.measured_utilization).filter((ratio) => ratio != null);
  const predicted = (text) => html("span", { class: "predicted" }, text);
  const summary = {
    "Chains": counts.filter(([, n]) => n).map(([label, n]) => label.replace(" ", ` ${count(n)} `)).join(", ") || "none",
    "Servers in use": `${count(plan?.servers_used)} of ${count(topology.servers.length)}`,
    "Planned peak utilization": predicted(percent(plan?.max_utilization)),
    "Its lower bound": predicted(percent(plan?.lower_bound)),
    "Predicted mean latency": predicted(milliseconds(plan?.latency)),
    "Measured peak utilization": percent(measured.length ? measured.reduce((a, b) => Math.max(a, b)) : null),
    "Links up": `${count(topology.links.filter(({ state }) => state === "up").length)} of ${count(topology.links.length)}`,
  };
  fill(byId("summary"), Object.entries(summary).map(([term, value]) => html("div", {}, html("dt", {}, term), html("dd", {}, value))));
  drawReadiness(controller);
  drawFaults(fabric);
  offerChoices(topology);
  const inputs = [placed.map((c) => [c.name, c.ingress, c.egress, c.vnfs, c.planned_rate]), topology.servers.map((s) => s.state), summary["Links up"]];
  drawFrontier(plan, JSON.stringify(inputs));
  fill(byId("events"), events.slice(0, 100).map(({ time, kind, message }) =>
    html("li", { class: kind === "failure" ? "bad" : "" },
      html("time", {}, clock.format(time * 1000)), kind === "failure" ? " ✕ " : " ", message)));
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
addEventListener("hashchange", takeTokenFromAddress);
takeTokenFromAddress();
setUpChains(actions);
setUpForm(actions);
setUpFrontier(refresh);
poll();
