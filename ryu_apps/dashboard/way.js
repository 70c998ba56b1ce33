// The way that a chain takes through the fabric.

import { uplinks } from "./topology.js";

// `shares` has the fraction of its traffic on each link, and on the cable of each server and endpoint.
// `marks` has each part that it touches, with the numbers of its steps there, or "in" and "out".
export function wayOf(fabric, chain) {
  const shares = new Map(), marks = new Map();
  if (!chain) return { shares, marks };
  const add = (map, key, share) => map.set(key, (map.get(key) ?? 0) + share);
  const mark = (part, ...labels) => marks.set(part, new Set([...(marks.get(part) ?? []), ...labels]));
  const named = (parts, wanted) => parts.find(({ name }) => name === wanted);
  // A switch that is cut off keeps its failed links, so that a broken path is still drawn whole.
  const up = new Map(["down", "up"].flatMap((state) => [...uplinks(fabric, (link) => link.state === state)]));
  const level = (front) => Math.max(...[...front.keys()].map(({ depth }) => depth ?? 0));
  const climb = (front) => {
    const next = new Map();
    for (const [from, share] of front) {
      for (const { to, link } of up.get(from) ?? []) {
        add(shares, link, share / up.get(from).length);
        add(next, to, share / up.get(from).length);
      }
    }
    for (const reached of next.keys()) mark(reached);
    return next;
  };
  // Traffic climbs from both ends of a hop until they meet, spreading evenly over the links that work.
  const hop = (ends, share) => {
    let [one, other] = ends.map((end) => new Map([[end, share]]));
    while (one.size && other.size && ![...one.keys()].some((reached) => other.has(reached))) {
      if (level(one) >= level(other)) one = climb(one);
      else other = climb(other);
    }
  };

  const [ingress, egress] = [chain.ingress, chain.egress].map((name) => named(fabric.endpoints, name));
  if (ingress) mark(ingress, "in");
  if (egress) mark(egress, "out");
  for (const { servers, share } of chain.paths) {
    const visited = servers.map((name) => named(fabric.servers, name));
    visited.forEach((server, step) => server && mark(server, String(step + 1)));
    const stops = [ingress, ...visited, egress].filter((stop) => fabric.switchAt.has(stop?.dpid));
    const switches = stops.map(({ dpid }) => fabric.switchAt.get(dpid));
    stops.forEach((stop, index) => {
      add(shares, stop, share);
      mark(switches[index]);
      if (index) hop(switches.slice(index - 1, index + 1), share);
    });
  }
  return { shares, marks };
}
