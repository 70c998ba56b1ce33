"""What people call the columns of a table of chains. Names are compared by their letters and digits alone."""

from __future__ import annotations

import re
from itertools import product

ENDS = ("source", "destination")
RANGE_ENDS = tuple(f"{side}_port_range_{end}" for side in ENDS for end in ("min", "max"))
MATCH_FIELDS = ("ethertype", "protocol", "source_ip_prefix", "destination_ip_prefix", *RANGE_ENDS)
REQUIRED = ("name", "vnfs", "rate")
CHAIN_FIELDS = (
    *REQUIRED,
    *("priority", "max_latency", "max_hops", "splittable", "apart_from", "apart_by", "fixed_paths"),
    *("ingress", "egress", "symmetric", "affinity", "fail_open", "description"),
)
BY_PROTOCOL = {"tcp_port": "tcp", "udp_port": "udp"}
MATCH_COLUMNS = (
    *(*MATCH_FIELDS, *ENDS, *BY_PROTOCOL, "summary"),
    *(f"{side}_{part}" for side in ENDS for part in ("port", "mask")),
)
"""`source` and `destination` hold prefixes or an endpoint's name. `summary` is OpenStack's."""


def letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text.lower())


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _joined(first: str, second: str) -> list[str]:
    return [f"{a} {b}".strip() for a, b in product(_names(first), _names(second))]


def _either_order(first: str, second: str) -> list[str]:
    return _joined(first, second) + _joined(second, first)


_RATES = "rate, bandwidth, bw, throughput, bit rate, data rate, packet rate, traffic rate"
_ADDRESSES = "ip, ips, ip address, ip addresses, address, addresses, addr, prefix, prefixes, ip prefix, "
_ADDRESSES += "network, networks, net, nw, subnet, subnets, cidr, ip range, ip cidr, ip subnet, ip network, "
_ADDRESSES += "ipv4, ipv6, ipv4 address, ipv6 address, ip mask"
_PORTS = "port, ports, port range, port ranges, port number, port numbers, port no, l4 port, tcp udp port"
_LOW, _HIGH = "min, from, start, low, first", "max, to, end, high, last"
_LATENCIES = ", ".join(_joined(", e2e, end to end", "latency, delay"))
_WHICH_RATE = "peak, max, maximum, mean, avg, average, expected, estimated, est, total, guaranteed"
_SIDES = {"source": "source, src", "destination": "destination, dst, dest, target"}

_SURE: dict[str, list[str]] = {
    "name": _joined("chain, sfc, service chain, service, flow, rule, policy, classifier", "name"),
    "vnfs": _names("vnf, nfs, functions, function, network functions, service functions, sfs, middleboxes")
    + _joined("vnf, function", "chain, list, sequence, order, types, path")
    + _joined("chained, ordered, required, requested", "vnfs, nfs, functions"),
    "rate": _names(_RATES),
    "priority": _names("prio, pri"),
    "max_latency": _either_order(_LATENCIES, "max, maximum, limit, budget, bound, target, sla")
    + _joined(_LATENCIES, "requirement, constraint, tolerance"),
    "max_hops": _names("hop limit, maximum hops, hops max, max hop count"),
    "splittable": _names("split, can split"),
    "symmetric": _names("symmetrical, bidirectional"),
    "description": _names("desc, descr"),
    "ingress": _names("ingress endpoint"),
    "egress": _names("egress endpoint"),
    "ethertype": _names("eth type, ip version, address family, ip family"),
    "protocol": _joined(", ip, l4, nw, transport", "protocol, protocols, proto") + _names("prot, tcp udp"),
    "rate_unit": _joined("rate, bandwidth", "unit, units"),
    "max_latency_unit": _joined("latency, delay, max latency", "unit, units"),
}
for _side, _spellings in _SIDES.items():
    _SURE[_side] = _names(_spellings.removesuffix(", target")) + _joined(_side, "s")
    _SURE[f"{_side}_ip_prefix"] = _either_order(_spellings, _ADDRESSES)
    _SURE[f"{_side}_port"] = [*_either_order(_spellings, _PORTS), f"{_side[0]}port", f"{_side[0]}ports"]
    for _end, _words in (("min", _LOW), ("max", _HIGH)):
        _SURE[f"{_side}_port_range_{_end}"] = _either_order(", ".join(_SURE[f"{_side}_port"]), _words)
_SURE["source_port"] += ["tp src", "client port"]
_SURE["destination_port"] += _names(_PORTS) + _names("service port, service ports, server port, tp dst")
_SURE["destination_port"] += _either_order(
    "protocol, proto", "port, ports, dst port, destination port, destination ports"
)
_SURE["destination_port_range_min"] += _either_order(_PORTS, _LOW)
_SURE["destination_port_range_max"] += _either_order(_PORTS, _HIGH)
for _column, _protocol in BY_PROTOCOL.items():
    _SURE[_column] = _joined(_protocol, "port, ports, dst, dst port, destination port, destination ports")
MASKS = {
    letters(name)
    for name in _joined(
        f", {_SIDES['source']}, {_SIDES['destination']}",
        "mask, netmask, subnet mask, wildcard, wildcard mask, prefix length",
    )
} | {"cidr"}
"""Titles that, right after a column of addresses, are over the rest of those prefixes."""
UNCLEAR = {letters(name) for name in _joined("from, to", _PORTS)}
"""`From port` and `To port` may be a range's ends, or the source's and the destination's."""

OWN_NAMES = {
    **{letters(field): field for field in (*CHAIN_FIELDS, *MATCH_FIELDS)},
    **{letters(f"match {field}"): field for field in MATCH_FIELDS},
}
"""Each field by the name that the API gives it."""
SURE = {
    **{
        key: field
        for field, names in _SURE.items()
        for name in names
        if (key := letters(name)) not in UNCLEAR
    },
    **OWN_NAMES,
}
SPELLINGS = {
    **{letters(name): name for names in _SURE.values() for name in names},
    **{letters(field): field for field in (*CHAIN_FIELDS, *MATCH_FIELDS)},
}
"""For a hint."""

LIKELY: dict[str, list[str]] = {
    field: [letters(name) for name in names]
    for field, names in {
        "vnfs": _names("service chain, service function chain, sfc, services, steps, sequence, chain, path")
        + _names("service path, service"),
        "name": _names("chain, service chain, service function chain, sfc, service, flow, application, app")
        + _names("rule, policy, label, request")
        + _joined("chain, sfc, flow, rule, policy, request,", "id"),
        "rate": _either_order(_RATES + ", traffic, load", _WHICH_RATE)
        + _joined("required, requested, planned, offered, committed, arrival", _RATES + ", traffic, load")
        + _names("traffic, load, demand, speed, capacity, traffic demand, cir"),
        "max_latency": _names(f"{_LATENCIES}, sla"),
        "source": ["from"],
        "destination": ["to"],
        "protocol": ["transport"],
        "destination_port": _names("service, services"),
        "summary": ["summary"],
    }.items()
}
"""Names that mean a field only if no other column does, the likeliest first. Fields choose in this order."""

SERVICES = ("service", "services", "application", "app")
"""Titles over which a planner writes a chain's name, and a firewall its ports."""

STEP_WORDS = "vnfs?|nf|sf|(?:network|service)?functions?|steps?|stage|hop|service|(?:service)?chain"
ORDINALS = _names("first, second, third, fourth, fifth, sixth, seventh, eighth")

BESIDE_UNITS = set(
    _names("in, peak, max, maximum, mean, avg, average, total, expected, required, planned, approx, unit")
)
"""Words that may stand before a unit in brackets. Any other may be a part of it, as in `Mega bits/s`."""
NO_LIMITS = set(_names("measured, predicted, observed, actual, current, min, minimum"))
"""Words that make a rate or a latency something other than what is asked for."""
REMARKS = set(
    _names("remark, remarks, note, notes, comment, comments, reason, justification, purpose, description")
    + _names("predicted, measured")
)
"""A title with one of these words is over notes, whatever else it says."""
NOTES = set(
    _names("id, no, nr, ref, date, owner, ticket, project, status, state, site, cost, team, author, contact")
    + _names("rating, rank, sort, part, report, support, type, tag, tags, since, rules, paths, loss, share")
    + _names("servers, bottleneck, updated, created, customer, tenant, department, overrate, draining, same")
)
"""Titles that are no misspelling."""
NARROWING = set(
    _names(
        "src, dst, dest, source, destination, port, ports, ip, ips, ipv4, ipv6, prefix, subnet, cidr, mask"
    )
    + _names("netmask, address, addr, mac, vlan, vlans, vid, vni, vxlan, mpls, dscp, tos, ecn, cos, pcp, ttl")
    + _names("proto, protocol, tcp, udp, icmp, flags, interface, iface, zone, vrf, url, uri, fqdn, domain")
    + _names(
        "sni, l7, l4, l3, l2, direction, except, exclude, excluded, excluding, not, negate, match, filter"
    )
    + _names("classifier, host, hosts, hostname, network, ethertype, ingress, egress, acl, schedule")
)
"""A title with one of these words may be over a condition on packets."""
CONSTRAINTS = {
    **dict.fromkeys(("priority", "prio", "precedence"), "priority"),
    **dict.fromkeys(("latency", "delay"), "max_latency"),
    "hops": "max_hops",
    "apart": "apart_from",
    "affinity": "affinity",
}
"""A title with one of these words may be over that field."""
OPPOSITES = {
    **dict.fromkeys(("oneway", "unidirectional", "asymmetric"), "symmetric"),
    **dict.fromkeys(("unsplittable", "nosplit"), "splittable"),
    **dict.fromkeys(("failclosed", "failclose"), "fail_open"),
}
"""Titles that say the reverse of a field."""
TOTALS = re.compile(
    r"(grand |sub ?-?)?(totals?|totale?s?|totaal|sum|summe|gesamt\w*|somme|suma|average|count"
    r"|\N{GREEK SMALL LETTER SIGMA})\b.*"
    r"|.* (sub)?totals?:?",
    re.DOTALL,
)
