"""Random requests for chains. They share a few ports and prefixes, so that they often nest or overlap."""

from tests.fates.sites import DEFAULT_ROUTE, NETWORKS

PORTS = ((23, 23), (179, 179), (443, 443), (4789, 4789), (400, 500), (0, 1023))
PREFIXES = (
    *NETWORKS,
    DEFAULT_ROUTE,
    ("10.4.0.0/16", "fd00:4::/32"),
    ("10.4.0.2/31", "fd00:4::2/127"),
    ("10.4.0.1/32", "fd00:4::1/128"),
    ("10.4.0.2/32", "fd00:4::2/128"),
    ("10.1.0.0/16", "fd00:1::/64"),
    ("10.2.0.0/16", "fd00:2::/64"),
    ("10.0.0.0/8", "fd00::/16"),
)
DESTINATIONS_ONLY = (
    ("10.2.0.100/32", "fd00:2::100/128"),
    ("10.3.0.0/16", "fd00:3::/64"),
    ("224.0.0.5/32", "ff02::5/128"),
)
TRANSLATORS = ("nat", "balancer")
OPPOSITE = {"source": "destination", "destination": "source", "ingress": "egress", "egress": "ingress"}


def matches_of(request):
    return request["match"] if isinstance(request["match"], list) else [request["match"]]


def ports_of(match, side):
    """None if the match names no port on that side."""
    if f"{side}_port_range_min" in match:
        return match[f"{side}_port_range_min"], match[f"{side}_port_range_max"]
    return None


def draw_request(chance, name, edge, catalog, others):
    request = {
        "name": name,
        "rate": chance.choice([20, 20, 200, 1100]),
        "symmetric": chance.random() < 0.8,
        "affinity": chance.choice(["connection", "connection", "client"]),
    }
    if others and chance.random() < 0.5:
        request |= _relative_of(chance, chance.choice(others))
    else:
        request["match"] = draw_matches(chance)
        for side in ("ingress", "egress"):
            names = chance.sample(list(edge.prefixes), chance.choice([0, 0, 0, 1, 1, 2]))
            if names:
                request[side] = names if len(names) > 1 else names[0]
    return request | {"vnfs": draw_vnfs(chance, request, catalog)}


def draw_vnfs(chance, request, catalog):
    """A one-way chain gets no VNF that changes addresses, since nothing would change its answers back."""
    usable = [vnf for vnf in catalog if request["symmetric"] or vnf not in TRANSLATORS]
    return chance.sample(usable, min(len(usable), chance.choice([0, 1, 1, 2, 2, 3])))


def draw_matches(chance):
    if chance.random() < 0.8:
        return _draw_match(chance)
    return [_draw_match(chance) for _ in range(chance.randint(2, 3))]


def _draw_match(chance):
    match, is_ipv6 = {}, chance.random() < 0.4
    if chance.random() < 0.2:
        match["ethertype"] = "IPv6" if is_ipv6 else "IPv4"
    for side, prefixes in (("source", PREFIXES), ("destination", PREFIXES + DESTINATIONS_ONLY)):
        if chance.random() < 0.35:
            match[f"{side}_ip_prefix"] = chance.choice(prefixes)[is_ipv6]
    return _narrowed(chance, match) if chance.random() < 0.75 else match


def _narrowed(chance, match):
    match = {
        "protocol": chance.choice(["tcp", "tcp", "tcp", "udp", "udp", "udp", "sctp", "icmp", 47]),
        **match,
    }
    for side, likelihood in (("source", 0.2), ("destination", 0.6)):
        if match["protocol"] in ("tcp", "udp", "sctp") and chance.random() < likelihood:
            low, high = ports_of(match, side) or chance.choice(PORTS)
            match |= {f"{side}_port_range_min": low, f"{side}_port_range_max": high}
    return match


def _relative_of(chance, other):
    """A chain that takes some of the other's connections: a narrower one, or one for the other way."""
    match = chance.choice(matches_of(other))
    sides = {side: other[side] for side in ("ingress", "egress") if side in other}
    if chance.random() < 0.5:
        return {**sides, "match": _narrowed(chance, match)}
    if not sides and not any(field.endswith("prefix") for field in match):
        sides = {"ingress": "inside", "egress": "outside"}
    return {**_turned(sides), "match": _turned(match)}


def _turned(fields):
    turned = {}
    for field, value in fields.items():
        side, *rest = field.split("_")
        turned["_".join([OPPOSITE.get(side, side), *rest])] = value
    return turned
