// The way that a chain takes through the fabric.

import { namesOf } from "./ends.js";
import { uplinks } from "./topology.js";

// `shares` has the fraction of its traffic on each link, and on the cable of each server and endpoint.
// Where a side has several endpoints, it is the fraction if all of the traffic is that of the worst one.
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
  const climb = (front, onLinks) => {
    const next = new Map();
    for (const [from, share] of front) {
      for (const { to, link } of up.get(from) ?? []) {
        add(onLinks, link, share / up.get(from).length);
        add(next, to, share / up.get(from).length);
      }
    }
    for (const reached of next.keys()) mark(reached);
    return next;
  };
  // Traffic climbs from both ends of a hop until they meet, spreading evenly over the links that work.
  const hop = (ends) => {
    const onLinks = new Map();
    let [one, other] = ends.map((end) => new Map([[end, 1]]));
    while (one.size && other.size && ![...one.keys()].some((reached) => other.has(reached))) {
      if (level(one) >= level(other)) one = climb(one, onLinks);
      else other = climb(other, onLinks);
    }
    return onLinks;
  };
  // For each link, the most that it carries of a hop from any of these switches to any of those.
  const worstHop = (sources, targets) => {
    const most = new Map();
    for (const source of sources) {
      for (const target of targets) {
        for (const [link, share] of hop([source, target])) most.set(link, Math.max(most.get(link) ?? 0, share));
      }
    }
    return most;
  };

  const [ingress, egress] = [chain.ingress, chain.egress].map((end) => {
    const names = new Set(namesOf(end));
    return fabric.endpoints.filter(({ name }) => names.has(name));
  });
  for (const endpoint of ingress) mark(endpoint, "in");
  for (const endpoint of egress) mark(endpoint, "out");
  for (const { servers, share } of chain.paths) {
    const visited = servers.map((name) => named(fabric.servers, name));
    visited.forEach((server, step) => server && mark(server, String(step + 1)));
    const stops = [ingress, ...visited.map((server) => [server]), egress]
      .map((parts) => parts.filter((part) => fabric.switchAt.has(part?.dpid)))
      .filter((parts) => parts.length);
    const switches = stops.map((parts) => new Set(parts.map(({ dpid }) => fabric.switchAt.get(dpid))));
    stops.forEach((parts, index) => {
      for (const part of parts) add(shares, part, share);
      for (const reached of switches[index]) mark(reached);
      if (!index) return;
      for (const [link, most] of worstHop(switches[index - 1], switches[index])) add(shares, link, share * most);
    });
  }
  return { shares, marks };
}
