"""The rules, the declarations of their tables and the manual all agree."""

import re
from collections import defaultdict
from pathlib import Path

import pytest

from ryu_apps.steering import tables
from ryu_apps.steering.rules import Clone, Resubmit, Track
from ryu_apps.steering.tables import Table
from ryu_apps.steering.upgrade import inheritance_rules
from tests.controller.model.rig import Rig, site_document
from tests.controller.test_connections import Tcp, pass_time
from topologies.blueprints import SHAPES, cable
from topologies.lab.held import request

MANUAL = Path(__file__).parents[2] / "docs" / "flow-tables.md"
NOT_GENERATED = {Table.LAUNCHED, Table.CLIENTS}
"""One is written only while the store or an instance fails, and the switch learns the other."""
PREFIXES = {"IPv4": ("10.1.0.0/16", "10.2.0.0/16"), "IPv6": ("2001:db8:1::/48", "2001:db8:2::/48")}


def narrow_chain(ethertype, protocol):
    source, destination = PREFIXES[ethertype]
    chain = request(f"{ethertype}-{protocol}", "firewall", 10, protocol, 7000)
    chain["match"] |= {"source_ip_prefix": source, "destination_ip_prefix": destination}
    chain["match"] |= {"source_port_range_min": 1024, "source_port_range_max": 2047}
    return chain


def network_with_every_feature():
    rig = Rig(unmatched="pass")
    rig.set_policy(police=True)
    broad = {"name": "all", "vnfs": ["nat"], "rate": 100, "match": {"protocol": "tcp"}}
    rig.put(broad)
    Tcp(rig, 1)
    rig.put(request("web", "ids", 100, "tcp", 80))
    pass_time(rig, 300)

    rig.put(request("moved", "monitor", 100, "tcp", 81))
    Tcp(rig, 2, port=81)
    rig.put(
        request("moved", "monitor firewall", 100, "tcp", 81),
        request("sticky", "firewall", 2000, "udp", 82, affinity="client"),
        request("one-way", "monitor", 10, "udp", 83, symmetric=False),
        request("open", "balancer", 10, "udp", 84, fail_open=True),
        *(narrow_chain(ethertype, protocol) for ethertype in PREFIXES for protocol in ("tcp", "udp", "sctp")),
    )
    assert {"active", "draining", "replying"} <= {p.phase for s in rig.services.values() for p in s.paths}
    yield rig
    yield with_hosts_and_appliances()

    for server in rig.site.servers:
        rig.network.down.add(server.name)
    rig.notice()
    assert not rig.services["open"].active
    yield rig


def with_hosts_and_appliances():
    cabling = cable(SHAPES["leaf-spine"](4, hosts=1))
    document = site_document(cabling)
    rack = document["endpoints"].pop(2)["switch"]
    border = document["gateways"]["inside"]["switch"]
    document["endpoints"].append(
        {"name": "wan", "switch": border, "port": 50, "prefixes": ["10.9.0.1", "fd09::1"]}
    )
    side = {"switch": rack, "mac": "0a:00:00:00:00:09", "address": "192.168.0.1"}
    appliances = [
        {"name": mode, "vnf": "box", "rate": 100, "mode": mode, "inside": {**side, "port": port}}
        for port, mode in enumerate(("bridge", "router"), 50)
    ]
    document["endpoints"][0]["mac"] = "0a:00:00:00:00:08"
    rig = Rig(cabling=cabling, **document, appliances=appliances, unmatched="pass")
    rig.put(
        request("there", "ids", 10, "udp", 53, ingress="h0-0", egress="wan", affinity="client"),
        request("back", "", 10, "udp", 53, ingress="wan", egress="h0-0"),
    )
    return rig


def reached_by(actions):
    for action in actions:
        if isinstance(action, Resubmit):
            yield action.table
        elif isinstance(action, Clone):
            yield from reached_by(action.actions)
        elif isinstance(action, Track) and action.resume:
            yield Table.TRACKED


@pytest.fixture(scope="module")
def used():
    """For each table: the kinds of switch that hold it, the fields matched, and the tables led to."""
    placed = [({"edges"}, rule) for rule in inheritance_rules()]
    for rig in network_with_every_feature():
        roles = {"racks": rig.site.servers_on, "edges": rig.site.endpoints_on}
        for switch in rig.network.switches.values():
            kind = {role for role, switches in roles.items() if switch.dpid in switches} or {"others"}
            placed += [(kind, rule) for rule in switch.rules]
    found = defaultdict(lambda: (set(), set(), set()))
    for kind, rule in placed:
        kinds, fields, successors = found[rule.table]
        kinds.update(kind if len(kind) == 1 else ())
        fields.update(rule.match)
        successors.update(reached_by(rule.actions), () if rule.goto is None else [rule.goto])
    return found


@pytest.mark.parametrize("table", Table, ids=lambda table: table.name)
def test_a_table_has_the_rules_that_it_declares_and_no_others(used, table):
    kinds = {"edges", "racks", "others"} if table.where == "all" else set(table.where.split(", "))
    for found, declared in zip(used[table], (kinds, set(table.matches), set(table.successors)), strict=True):
        assert found <= declared if table in NOT_GENERATED else found == declared


def test_the_manual_lists_the_tables_as_they_are_declared():
    registers = {value: name for name, value in vars(tables).items() if re.fullmatch(r"reg\d+", str(value))}

    def row(table):
        matches = ", ".join(registers.get(field, field) for field in table.matches)
        successors = ", ".join(getattr(successor, "name", str(successor)) for successor in table.successors)
        cells = (f"{table.value} {table.name}", table.where, matches, successors, table.purpose)
        return "| " + " | ".join(cell or "-" for cell in cells) + " |"

    assert re.findall(r"(?m)^\| \d.*", MANUAL.read_text()) == [row(table) for table in Table]
