// Where each node of the fabric goes, and which links a chain's paths use.

const MARGIN = 78, ROW = 76, STACKED_ROW = 30, NARROWEST = 38, NAMED = 52, BESIDE = 104;

const byName = (a, b) => a.name.localeCompare(b.name, "en", { numeric: true });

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
// Servers and then endpoints stand in a row under their rack if there is room, else in a column.
// The endpoints of a switch higher up stand beside it, and make its row taller.
export function arrange(topology, available) {
  const up = uplinks(topology, (link) => link.state !== "miscabled");
  const switches = [...topology.switches].sort(byName);
  const placed = switches.filter((s) => s.depth != null), spare = switches.filter((s) => s.depth == null);
  const groupOf = new Map(placed.map((s) => [s.dpid, s.node ?? s.dpid]));
  const members = grouped(placed, (s) => groupOf.get(s.dpid));
  const above = (group) => groupOf.get(members.get(group).flatMap((s) => up.get(s.dpid) ?? [])[0]?.to);
  const below = grouped([...members.keys()], above);
  const lowest = Math.max(-1, ...placed.map((s) => s.depth));
  const raised = new Set(placed.filter((s) => s.depth < lowest).map((s) => s.dpid));
  const endpoints = [...topology.endpoints].sort(byName);
  const beside = grouped(endpoints.filter(({ dpid }) => raised.has(dpid)), ({ dpid }) => dpid);
  const hanging = [...[...topology.servers].sort(byName), ...endpoints.filter(({ dpid }) => !raised.has(dpid))];
  const under = grouped(hanging, ({ dpid }) => dpid), hasHosts = hanging.length > topology.servers.length;

  const stacked = hanging.length * NAMED > available - MARGIN;
  const columns = (s) => (stacked ? 1 : (under.get(s.dpid)?.length ?? 1));
  const total = (items, measure) => items.reduce((sum, item) => sum + measure(item), 0);
  const room = (s) => (beside.has(s.dpid) ? Math.max(columns(s), stacked ? 8 : 5) : columns(s));
  const own = (group) => total(members.get(group), room);
  const span = (group) => Math.max(own(group), total(below.get(group) ?? [], span));
  const roots = below.get(undefined) ?? [];
  const wide = Math.max(total(roots, span), total(spare, columns), 1);
  const pitch = Math.max((available - MARGIN) / wide, hasHosts ? NAMED : NARROWEST);
  const bottom = lowest + (spare.length ? 1 : 0);
  const pairs = (row) => Math.max(1, ...placed.filter((s) => s.depth === row).map((s) => Math.ceil((beside.get(s.dpid)?.length ?? 0) / 2)));
  const top = (row) => (row < 0 ? 32 : (row ? top(row - 1) + ROW : 32) + (pairs(row) - 1) * STACKED_ROW);
  const levelOf = Array.from({ length: bottom + 1 }, (_, row) => top(row)), floor = top(bottom);

  // `attachedAt` is by the server or endpoint itself, since a gateway may share its name with a server.
  const at = new Map(), attachedAt = new Map(), rows = new Map();
  const place = (group, left, width, row) => {
    const step = width / total(group, room), y = levelOf[row];
    for (const s of group) {
      const x = MARGIN + (left + (step * room(s)) / 2) * pitch;
      at.set(s.dpid, { x, y });
      rows.set(y, s.layer);
      under.get(s.dpid)?.forEach((part, index, { length }) => {
        const where = stacked
          ? { x: x + 3, y: floor + 42 + index * STACKED_ROW }
          : { x: x + (index - (length - 1) / 2) * pitch, y: floor + 62 };
        attachedAt.set(part, where);
      });
      beside.get(s.dpid)?.forEach((endpoint, index) => {
        const side = index % 2 ? 1 : -1, reach = Math.min(BESIDE, (step * room(s) * pitch) / 2 - 30);
        attachedAt.set(endpoint, { x: x + side * reach, y: y - Math.floor(index / 2) * STACKED_ROW, side });
      });
      left += step * room(s);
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
  const levels = [...attachedAt.values()].filter(({ side }) => !side).map(({ y }) => y);
  if (levels.length) rows.set(levels.reduce((a, b) => Math.min(a, b)), hasHosts ? "machines" : "servers");
  const height = levels.reduce((a, b) => Math.max(a, b), floor) + (stacked ? 20 : 48);
  return { at, attachedAt, rows, stacked, pitch, width: MARGIN + wide * pitch, height };
}

// The fraction of the chain's traffic on each link. Traffic climbs from both ends of a hop until they
// meet, spreading evenly over the links that work, as it does in the switches.
export function linkShares(topology, chain) {
  // A switch that is cut off keeps its failed links, so that a broken path is still drawn whole.
  const up = new Map(["down", "up"].flatMap((state) => [...uplinks(topology, (link) => link.state === state)]));
  const depth = new Map(topology.switches.map((s) => [s.dpid, s.depth]));
  const rack = new Map(topology.servers.map((server) => [server.name, server.dpid]));
  const switchOf = (name) => topology.endpoints.find((endpoint) => endpoint.name === name)?.dpid;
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
    const stops = [switchOf(chain.ingress), ...path.servers.map((server) => rack.get(server)), switchOf(chain.egress)];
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
