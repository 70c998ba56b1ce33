// The menu of plans: plotted, with the plan in force marked, and applied on request.

import { call } from "./api.js";
import { byId, confirm, count, fill, listed, milliseconds, percent, say, svg } from "./elements.js";

const LEFT = 64, MARGIN = 18, TOP = 34, BOTTOM = 200, TICK = 48;
const FORMATS = { latency: milliseconds, max_utilization: percent };
const INVITATION = "Compute the plans that trade servers for predicted latency. It takes up to the policy's time limit.";
const note = byId("frontier-note");
let menu = [], menuFor = null, today = null, inputs = null, onChange = null;

export function setUpFrontier(changed) {
  onChange = changed;
  byId("measure").addEventListener("change", plot);
  byId("compute").addEventListener("click", compute);
  addEventListener("resize", plot);
  say(note, INVITATION);
}

// `problem` is text that changes whenever the menu would.
export function drawFrontier(plan, problem) {
  [today, inputs] = [plan, problem];
  if (menu.length && menuFor !== problem) {
    menu = [];
    say(note, `The chains or the fabric have changed. ${INVITATION}`);
  }
  plot();
}

async function compute() {
  say(note, "Solving…");
  try {
    menu = await call("GET", "frontier");
    menuFor = inputs;
    say(note, menu.length ? "Pick a point to see what it would change." : "There are no chains to plan for.");
  } catch (error) {
    say(note, error.message, true);
  }
  plot();
}

function roundUp(step) {
  const unit = 10 ** Math.floor(Math.log10(step));
  return unit * [1, 1.5, 2, 2.5, 3, 4, 5, 8, 10].find((factor) => unit * factor >= step);
}

function plot() {
  const measure = byId("measure").value, format = FORMATS[measure], right = byId("frontier").clientWidth - MARGIN;
  const marked = today?.servers_used && today[measure] != null;
  const plans = marked ? [...menu, today] : menu;
  if (!plans.length || right <= LEFT) return fill(byId("frontier"), []);
  const sizes = plans.map((plan) => plan.servers_used), values = plans.map((plan) => plan[measure]);
  const fewest = Math.min(...sizes) - 1, most = Math.max(...sizes) + 1;
  // Latency soars near full load, and on a linear scale would flatten every useful plan.
  const logarithmic = measure === "latency" && Math.max(...values) > 8 * Math.min(...values);
  const [scale, unscale] = logarithmic ? [Math.log, Math.exp] : [Number, Number];
  const low = logarithmic ? scale(Math.min(...values) / 1.3) : 0;
  const high = logarithmic ? scale(Math.max(...values) * 1.15) : 4 * roundUp(Math.max(...values) * 0.27);
  const x = (servers) => LEFT + ((servers - fewest) / (most - fewest)) * (right - LEFT);
  const y = (plan) => BOTTOM - ((scale(plan[measure]) - low) / (high - low)) * (BOTTOM - TOP);

  const grid = [0, 0.25, 0.5, 0.75, 1].flatMap((part) => {
    const level = BOTTOM - part * (BOTTOM - TOP);
    return [
      svg("line", { class: "grid", x1: LEFT, x2: right, y1: level, y2: level }),
      svg("text", { class: "end", x: LEFT - 6, y: level + 4 }, format(unscale(low + part * (high - low)))),
    ];
  });
  for (let servers = fewest; servers <= most; servers += Math.ceil(((most - fewest) * TICK) / (right - LEFT))) {
    grid.push(svg("text", { x: x(servers), y: BOTTOM + 16 }, String(servers)));
  }
  grid.push(svg("text", { x: (LEFT + right) / 2, y: BOTTOM + 33 }, "Servers in use"));
  grid.push(svg("text", { class: "start predicted", x: 0, y: 12 }, byId("measure").selectedOptions[0].text));
  const points = menu.map((plan) => {
    const label = `${plan.servers_used} servers, planned peak ${percent(plan.max_utilization)}, predicted latency ${milliseconds(plan.latency)}`;
    const pick = () => offer(plan.servers_used);
    const onkeydown = (event) => ["Enter", " "].includes(event.key) && (event.preventDefault(), pick());
    const attributes = { class: "point", cx: x(plan.servers_used), cy: y(plan), r: menu.length > 40 ? 2.5 : 4.5 };
    return svg("circle", { ...attributes, tabindex: 0, role: "button", "aria-label": label, "data-key": label, onclick: pick, onkeydown },
      svg("title", {}, label));
  });
  const marker = marked
    ? [svg("g", { transform: `translate(${x(today.servers_used)} ${y(today)})` },
        svg("path", { class: "today", d: "M0 -10 10 0 0 10 -10 0Z" }), svg("text", { x: x(today.servers_used) > right - 40 ? -26 : 26, y: -10 }, "in force"))]
    : [];
  const curve = svg("polyline", { class: "curve", points: menu.map((plan) => `${x(plan.servers_used)},${y(plan)}`).join(" ") });
  fill(byId("frontier"), [svg("g", {}, grid), curve, svg("g", {}, points), ...marker]);
}

async function offer(servers) {
  try {
    const { change } = await call("PUT", "policy?dry_run=true", { max_servers: servers });
    const { before, after, rules } = change, instances = (list) => listed(list.map((i) => `${i.vnf} on ${i.server}`));
    const lines = [
      `Servers: ${before.servers_used} → ${after.servers_used}`,
      `Planned peak utilization: ${percent(before.max_utilization)} → ${percent(after.max_utilization)}`,
      `Predicted mean latency: ${milliseconds(before.latency)} → ${milliseconds(after.latency)}`,
      `Rules on the fullest switch: ${count(rules.before)} → ${count(rules.after)}, of at most ${count(rules.limit)}`,
      change.started.length && `Starts ${instances(change.started)}`,
      change.stopped.length && `Stops, once drained, ${instances(change.stopped)}`,
      change.moved.length && `Moves new connections of ${listed(change.moved)}`,
      change.evicted.length && `Evicts ${listed(change.evicted)}`,
      `Limits later plans to ${servers} servers, until the policy changes`,
    ];
    if (!(await confirm(`Move to the plan on ${servers} servers?`, lines.filter(Boolean), "Apply"))) return;
    await call("PUT", "policy", { max_servers: servers });
    say(note, `The plan on ${servers} servers is in force.`);
    onChange();
  } catch (error) {
    say(note, `Refused: ${error.message}`, true);
  }
}
