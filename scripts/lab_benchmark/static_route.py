"""The yardstick for steering: port-to-port rules that take all TCP through one firewall instance."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import networkx

from topologies.blueprints import GATEWAYS, Cabling
from topologies.lab.errors import LabError
from topologies.lab.handle import FABRIC
from topologies.lab.held import HeldLab
from topologies.lab.network import GATEWAY_MAC

COOKIE = 0x57A71C
TAGS = ("06:53:7f:00:00:00", "06:53:7f:00:01:00")
"""Forward and reply, with a path number that no chain has."""


@contextlib.contextmanager
def static_route(lab: HeldLab, cabling: Cabling, server: str) -> Iterator[None]:
    """For the block, TCP bypasses the controller's rules. Its probes do not.

    The rules go afterwards, because merely having them would change what the datapath's cache must match.
    """
    rules = _rules(cabling, server, _instance_address(lab, server))
    ofctl = "ovs-ofctl -OOpenFlow13"
    head, ours = f"add cookie={COOKIE},priority=65535,tcp", f"cookie={COOKIE}/-1"
    adding = [
        f"{ofctl} add-flows {switch} - <<END\n" + "".join(f"{head},{rule}\n" for rule in own) + "END"
        for switch, own in rules.items()
    ]
    lab.run(FABRIC, "sh", "-ec", "\n".join(adding))
    lab.wait_for_flow_caches()
    yield
    removing = [f"{ofctl} dump-flows {switch} {ours}; {ofctl} del-flows {switch} {ours}" for switch in rules]
    held = lab.run(FABRIC, "sh", "-ec", "\n".join(removing))
    if held.count("actions=") != sum(map(len, rules.values())) or "n_packets=0," in held:
        raise LabError("the static rules were removed or bypassed while they were being measured")
    lab.wait_for_flow_caches()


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
        rules[border].append(f"in_port={cabling.ports[border, sender]},actions={enter}")
        rules[border].append(f"in_port={trunk},dl_src={tag},actions={leave}")
    for (above, switch), (_, below) in pairwise(pairwise(route)):
        up, down = cabling.ports[switch, above], cabling.ports[switch, below]
        rules[switch] += [f"in_port={up},actions=output:{down}", f"in_port={down},actions=output:{up}"]
    return rules


def _instance_address(lab: HeldLab, server: str) -> str:
    # Every host sees the names of all namespaces, and can enter only its own.
    links = lab.run(
        server, "sh", "-c", "for n in $(ls /run/netns); do ip -n $n -br link show vnf0; done; true"
    )
    if not links:
        raise LabError(f"{server} has no running instance")
    return links.split()[2]
