// The fabric as a tree of groups: the border, the cores, a pod's aggregation switches, or one rack's switch.

import { alphabetical, grouped } from "./lists.js";

const byName = (a, b) => alphabetical(a.name, b.name);

// Each switch's neighbours one layer up, by way of the links that `usable` accepts.
export function uplinks({ links, switchAt }, usable) {
  const steps = [];
  for (const link of links.filter(usable)) {
    const [a, b] = [switchAt.get(link.a.dpid), switchAt.get(link.b.dpid)];
    if (a?.depth == null || b?.depth == null || a.depth === b.depth) continue;
    steps.push(a.depth > b.depth ? { from: a, to: b, link } : { from: b, to: a, link });
  }
  return grouped(steps, (step) => step.from);
}

// A part is a switch, a server or an endpoint. Its key has its kind, since a gateway may share its name with a server.
function partsOf(topology, nodes) {
  const loads = new Map(nodes.map((node) => [`${node.kind} ${node.name}`, node]));
  const part = (kind, title) => (given) => ({
    ...given,
    kind,
    key: `${given.appliance ? "Appliance" : title} ${given.name}`,
    load: loads.get(`${kind} ${given.name}`),
    failed: given.state === "down" || given.state === "failed",
  });
  return {
    switches: topology.switches.map(part("switch", "Switch")).sort(byName),
    servers: topology.servers.map(part("server", "Server")).sort(byName),
    endpoints: topology.endpoints.map(part("endpoint", "Endpoint")).sort(byName),
  };
}

export const groupsIn = (group) => [group, ...group.children.flatMap(groupsIn)];
export const partsIn = (group) => groupsIn(group).flatMap(({ switches, machines }) => [...switches, ...machines]);

// The `trunk` is the groups down to where the tree first branches, and the `pods` are its branches: in a
// leaf-spine, the leaves. Switches that have no place in the tree make one more pod.
export function readFabric(topology, nodes) {
  const { switches, servers, endpoints } = partsOf(topology, nodes);
  const switchAt = new Map(switches.map((s) => [s.dpid, s]));
  const fabric = { switches, servers, endpoints, switchAt, links: topology.links, cabling: topology.faults };
  const up = uplinks(fabric, (link) => link.state !== "miscabled");
  const attached = grouped([...servers, ...endpoints], ({ dpid }) => dpid);
  const groupOf = new Map();
  const groups = [...grouped(switches, (s) => (s.depth == null ? null : (s.node ?? s.name)))].map(([name, members]) => {
    const machines = members.flatMap(({ dpid }) => attached.get(dpid) ?? []);
    const group = { name: name ?? "spare", key: name === null ? "Spare" : `Group ${name}`, switches: members, machines };
    for (const member of members) groupOf.set(member, group);
    return group;
  });
  const below = grouped(groups, (group) => groupOf.get(group.switches.flatMap((s) => up.get(s) ?? [])[0]?.to));
  for (const group of groups) group.children = below.get(group) ?? [];

  const roots = below.get(undefined) ?? [], spare = roots.filter(({ key }) => key === "Spare"), trunk = [];
  let pods = roots.filter((group) => !spare.includes(group));
  while (pods.length === 1 && pods[0].children.length) {
    trunk.push(pods[0]);
    pods = pods[0].children;
  }
  const parts = [...switches, ...[...attached].flatMap(([dpid, machines]) => (switchAt.has(dpid) ? machines : []))];
  return { ...fabric, parts, trunk, pods: [...pods, ...spare] };
}
