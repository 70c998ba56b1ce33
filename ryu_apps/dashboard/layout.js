// Where each node of the fabric goes, and which links a chain's paths use.

const MARGIN = 78, ROW = 76, STACKED_ROW = 30, NARROWEST = 38;

const byName = (a, b) => a.name.localeCompare(b.name, "en", { numeric: true });
const mean = (numbers) => numbers.reduce((sum, number) => sum + number, 0) / numbers.length;

function grouped(items, key) {
  const groups = new Map();
  for (const item of items) groups.set(key(item), [...(groups.get(key(item)) ?? []), item]);
  return groups;
}

// Each switch's neighbours one layer up, by way of the links that `usable` accepts.
function uplinks({ switches, links }, usable) {
  const depth = new Map(switches.map((s) => [s.dpid, s.depth]));
  const ends = links.filter(usable).flatMap((link) => [[link.a, link.b, link], [link.b, link.a, link]]);
  const rising = ends.filter(([from, to]) => depth.get(to.dpid) != null && depth.get(to.dpid) < depth.get(from.dpid));
  return grouped(rising.map(([from, to, link]) => ({ from: from.dpid, to: to.dpid, link })), (step) => step.from);
}

// The switches in rows by depth, each group of equal switches centred over the groups below it.
// Servers stand in a row under their rack if there is room, else in a column.
export function arrange(topology, available) {
  const up = uplinks(topology, (link) => link.state !== "miscabled");
  const switches = [...topology.switches].sort(byName);
  const placed = switches.filter((s) => s.depth != null), spare = switches.filter((s) => s.depth == null);
  const groupOf = new Map(placed.map((s) => [s.dpid, s.node ?? s.dpid]));
  const members = grouped(placed, (s) => groupOf.get(s.dpid));
  const above = (group) => groupOf.get(members.get(group).flatMap((s) => up.get(s.dpid) ?? [])[0]?.to);
  const below = grouped([...members.keys()], above);
  const servers = grouped([...topology.servers].sort(byName), (server) => server.dpid);

  const stacked = topology.servers.length * 64 > available - MARGIN;
  const columns = (s) => (stacked ? 1 : (servers.get(s.dpid)?.length ?? 1));
  const total = (items, measure) => items.reduce((sum, item) => sum + measure(item), 0);
  const own = (group) => total(members.get(group), columns);
  const span = (group) => Math.max(own(group), total(below.get(group) ?? [], span));
  const roots = below.get(undefined) ?? [];
  const wide = Math.max(total(roots, span), total(spare, columns), 1);
  const pitch = Math.max((available - MARGIN) / wide, NARROWEST);
  const bottom = Math.max(-1, ...placed.map((s) => s.depth)) + (spare.length ? 1 : 0);

  const at = new Map(), serverAt = new Map(), rows = new Map();
  const place = (group, left, width, row) => {
    const step = width / total(group, columns);
    for (const s of group) {
      const x = MARGIN + (left + (step * columns(s)) / 2) * pitch;
      at.set(s.dpid, { x, y: 32 + row * ROW });
      rows.set(32 + row * ROW, s.layer);
      servers.get(s.dpid)?.forEach((server, index, { length }) => {
        const y = 32 + bottom * ROW;
        const where = stacked
          ? { x: x + 3, y: y + 42 + index * STACKED_ROW }
          : { x: x + (index - (length - 1) / 2) * pitch, y: y + 62 };
        serverAt.set(server.name, where);
      });
      left += step * columns(s);
    }
  };
  const placeAll = (groups, left) => {
    for (const group of groups) {
      place(members.get(group), left, span(group), members.get(group)[0].depth);
      placeAll(below.get(group) ?? [], left);
      left += span(group);
    }
  };
  placeAll(roots, 0);
  place(spare, 0, wide, bottom);
  const levels = [...serverAt.values()].map(({ y }) => y);
  if (levels.length) rows.set(mean(levels), "servers");
  const height = Math.max(32 + bottom * ROW, ...levels) + (stacked ? 20 : 48);
  return { at, serverAt, rows, stacked, pitch, width: MARGIN + wide * pitch, height };
}

// The fraction of the chain's traffic on each link. Traffic climbs from both ends of a hop until they
// meet, spreading evenly over the links that work, as it does in the switches.
export function linkShares(topology, chain) {
  // A switch that is cut off keeps its failed links, so that a broken path is still drawn whole.
  const up = new Map(["down", "up"].flatMap((state) => [...uplinks(topology, (link) => link.state === state)]));
  const depth = new Map(topology.switches.map((s) => [s.dpid, s.depth]));
  const rack = new Map(topology.servers.map((server) => [server.name, server.dpid]));
  const border = topology.gateways[0]?.dpid;
  const shares = new Map();
  const level = (front) => Math.max(...[...front.keys()].map((dpid) => depth.get(dpid) ?? 0));
  const climb = (front) => {
    const next = new Map();
    for (const [dpid, share] of front) {
      for (const { to, link } of up.get(dpid) ?? []) {
        const part = share / up.get(dpid).length;
        shares.set(link, (shares.get(link) ?? 0) + part);
        next.set(to, (next.get(to) ?? 0) + part);
      }
    }
    return next;
  };
  for (const path of chain?.paths ?? []) {
    const stops = [border, ...path.servers.map((server) => rack.get(server)), border];
    stops.slice(1).forEach((stop, index) => {
      let [one, other] = [stop, stops[index]].map((dpid) => new Map([[dpid, path.share]]));
      while (one.size && other.size && ![...one.keys()].some((dpid) => other.has(dpid))) {
        if (level(one) >= level(other)) one = climb(one);
        else other = climb(other);
      }
    });
  }
  return shares;
}
