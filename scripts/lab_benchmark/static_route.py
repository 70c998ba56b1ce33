"""The yardstick for steering: port-to-port rules that take TCP through one firewall instance."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import networkx

from ryu_apps.flows.rules import LEARNED_COOKIE, SUBJECT_SHIFT
from topologies.blueprints import GATEWAYS, Cabling
from topologies.lab.errors import LabError
from topologies.lab.handle import FABRIC
from topologies.lab.held import HeldLab
from topologies.shapes import GATEWAY_MAC

COOKIE = LEARNED_COOKIE | 0xA71C << SUBJECT_SHIFT
"""The controller takes rules with a cookie of this form for learned ones, and so leaves them alone."""
NETWORKS = ("10.1.128.0/17", "10.2.128.0/17")
"""Traffic between these takes the static rules."""
NEXT_HOP, NEXT_HOP_MAC = "169.254.7.1", "0a:00:00:00:00:07"
TAGS = ("06:54:7f:00:00:00", "06:54:7f:00:01:00")
"""Forward and reply. No tag of Stringer's begins like these."""


@contextlib.contextmanager
def static_route(lab: HeldLab, cabling: Cabling, server: str) -> Iterator[None]:
    """The rules stand beside the controller's, so that the two can take turns many times a second.

    They tell their packets by bits that the datapath's cache matches anyway, and so add nothing to its keys.
    """
    rules = _rules(cabling, server, _instance_address(lab, server))
    ofctl = "ovs-ofctl -OOpenFlow13"
    head, ours = f"add cookie={COOKIE},priority=65535,ip", f"cookie={COOKIE}/-1"
    adding = [
        f"{ofctl} add-flows {switch} - <<END\n" + "".join(f"{head},{rule}\n" for rule in own) + "END"
        for switch, own in rules.items()
    ]
    lab.run(FABRIC, "sh", "-ec", "\n".join(adding))
    for host, far in zip(GATEWAYS, NETWORKS[::-1], strict=True):
        link = f"dev {host}-eth0"
        lab.run(host, "ip", "neighbor", "replace", NEXT_HOP, "lladdr", NEXT_HOP_MAC, *link.split())
        lab.run(host, "ip", "route", "replace", far, "via", NEXT_HOP, *link.split(), "onlink")
    lab.wait_for_flow_caches()
    yield
    held = lab.run(FABRIC, "sh", "-ec", "\n".join(f"{ofctl} dump-flows {switch} {ours}" for switch in rules))
    if held.count("actions=") != sum(map(len, rules.values())) or "n_packets=0," in held:
        raise LabError("the static rules were removed or bypassed while they were being measured")


def _rules(cabling: Cabling, server: str, instance: str) -> dict[str, list[str]]:
    border = cabling.hosts[GATEWAYS[0]]
    route = [
        *networkx.shortest_path(networkx.Graph(cabling.blueprint.links), border, cabling.hosts[server]),
        server,
    ]
    rules = defaultdict(list)
    trunk = cabling.ports[border, route[1]]
    for tag, (sender, receiver) in zip(TAGS, (GATEWAYS, GATEWAYS[::-1]), strict=True):
        enter = f"mod_dl_src:{tag},mod_dl_dst:{instance},output:{trunk}"
        leave = f"mod_dl_dst:{GATEWAY_MAC[receiver]},output:{cabling.ports[border, receiver]}"
        rules[border].append(f"in_port={cabling.ports[border, sender]},dl_dst={NEXT_HOP_MAC},actions={enter}")
        rules[border].append(f"in_port={trunk},dl_src={tag},actions={leave}")
    tagged = "dl_src=06:54:00:00:00:00/ff:ff:00:00:00:00"
    for (above, switch), (_, below) in pairwise(pairwise(route)):
        up, down = cabling.ports[switch, above], cabling.ports[switch, below]
        rules[switch] += [
            f"in_port={one},{tagged},actions=output:{other}" for one, other in ((up, down), (down, up))
        ]
    return rules


def _instance_address(lab: HeldLab, server: str) -> str:
    # Every host sees the names of all namespaces, and can enter only its own.
    links = lab.run(
        server, "sh", "-c", "for n in $(ls /run/netns); do ip -n $n -br link show vnf0; done; true"
    )
    if not links:
        raise LabError(f"{server} has no running instance")
    return links.split()[2]
