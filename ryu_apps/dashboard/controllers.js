// Which controller serves this page, which leads, and what is wrong among them. One without etcd shows nothing.

import { byId, fill, html, plural, say } from "./elements.js";

const MARKS = { leader: "● leader", standby: "○ standby" };

// `isCurrent` is false once the controller has stopped answering. The links to the others are then of most use.
export function drawControllers(roster, isCurrent) {
  const card = byId("controllers");
  card.hidden = !roster || (roster.role === "leader" && !roster.generation);
  if (card.hidden) return;
  say(card.querySelector("h2"), isCurrent ? title(roster) : `The controllers, when ${roster.name} last answered`);
  fill(byId("peers"), roster.controllers.map(({ name, url, role, version, switches }) =>
    html("li", { "data-key": `${name} ${url}` },
      name !== roster.name && /^https?:\/\//.test(url) ? html("a", { href: `${url}/` }, name) : html("b", {}, name),
      ` ${MARKS[role]} `, html("span", { class: "quiet" }, `${plural(switches, "switch")}, version ${version}`))));
  fill(byId("peer-faults"), roster.faults.map((fault) => html("li", { class: "bad" }, `✕ ${fault}`)));
}

function title({ name, role, leader }) {
  if (role === "leader") return `This is ${name}, the leader`;
  return `This is ${name}, a standby. ${leader ? "The leader shows the fabric and the chains." : "It knows of no leader."}`;
}
