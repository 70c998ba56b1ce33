"""The back end that sends packets through the model network."""

import itertools
from collections import defaultdict
from ipaddress import ip_address

from ryu_apps.flows.addresses import TAG_DIRECTION
from ryu_apps.reconcile.flow_writer import RECOVERY_SECONDS
from ryu_apps.runtime.errors import Refused
from stringer_engine.errors import InputError
from tests.controller.model.network import with_flags
from tests.controller.model.rig import RIGS, Rig, site_document
from tests.controller.model.switch import FRAGMENT, LATER
from tests.fates.contract import ICMP, PROTOCOLS, owner_of
from tests.fates.packets import ADDRESSES, Outcome, turned
from tests.fates.sites import Place
from topologies.blueprints import SHAPES, cable

VIRTUAL_ADDRESSES = (ip_address("10.2.0.100"), ip_address("fd00:2::100"))
PROTOCOL_NAMES = {number: name for name, number in PROTOCOLS.items()}
VLAN_5 = 0x1005


class InModel:
    catalog = ("monitor", "ids", "firewall", "nat", "balancer")

    def __init__(self, shape="leaf-spine"):
        self.cabling = cabling = cable(SHAPES[shape](4, hosts=2), shuffle=1)
        self.places = []
        for mac, machine in enumerate(
            [*cabling.blueprint.gateways, *cabling.blueprint.endpoints], 0x0A << 40
        ):
            switch = cabling.hosts[machine]
            self.places.append(
                Place(machine, f"{cabling.dpids[switch]:016x}", cabling.ports[switch, machine], mac)
            )
        self.rig = self.translators = None

    @property
    def now(self):
        return self.rig.now

    @property
    def site(self):
        return self.rig.site

    def begin(self, edge):
        while RIGS:
            RIGS.pop().stop()
        self.rig, self.translators = Rig(cabling=self.cabling, **self._keys(edge)), Translators()
        # Until then the switches, which were found empty, let stray segments pass as answers.
        self.rig.wait(RECOVERY_SECONDS + 1)

    def _keys(self, edge):
        servers = [{**server, "slots": 3} for server in site_document(self.cabling)["servers"]]
        return {**edge.site_keys, "servers": servers}

    def put(self, requests, prune):
        return _is_accepted(lambda: self.rig.put(*requests, prune=prune))

    def delete(self, name):
        self.rig.delete(name)

    def reload(self, edge):
        return _is_accepted(lambda: self.rig.reload(**self._keys(edge)))

    def restart(self):
        self.rig.restart()

    def wait(self, seconds):
        self.rig.wait(seconds)

    def send(self, sendings, edge):
        return [
            [
                self._send(sending, part, edge)
                for part in ((FRAGMENT, LATER) if sending.is_fragmented else (0,))
            ]
            for sending in sendings
        ]

    def _send(self, sending, part, edge):
        place, sent = edge.places[sending.packet.sender], _header(sending)

        def process(instance, header):
            nonlocal sending
            is_forward = not TAG_DIRECTION.read(header["eth_src"])
            sending = self.translators.translate(instance, sending, is_forward, edge)
            return header | _header(sending)

        frame = {"eth_src": place.mac, "eth_dst": 2, "vlan_vid": VLAN_5 * sending.packet.has_vlan_tag}
        header = frame | sent | {"ip_frag": part}
        visits, arrivals = self.rig.network.spread(header, place.machine, process)
        changed = [arrived for _, arrived in arrivals if not arrived.items() >= _header(sending).items()]
        # The copies of a multicast packet pass no VNF, so they may be as it was sent.
        assert all(sending.packet.destination.is_multicast and a.items() >= sent.items() for a in changed)
        return Outcome(tuple(visits), tuple(sorted(machine for machine, _ in arrivals)), sending.packet)


def _is_accepted(request):
    try:
        request()
    except (Refused, InputError):
        return False
    return True


def _header(sending):
    packet, version = sending.packet, sending.packet.source.version
    header = {
        "eth_type": {4: 0x0800, 6: 0x86DD}[version],
        "nw_ttl": 64,
        "ip_proto": packet.protocol,
        f"ipv{version}_src": int(packet.source),
        f"ipv{version}_dst": int(packet.destination),
    }
    if name := PROTOCOL_NAMES.get(packet.protocol):
        header |= {f"{name}_src": packet.source_port, f"{name}_dst": packet.destination_port}
    if sending.quoted:
        header |= {f"icmpv{version}_type": {4: 3, 6: 1}[version], "quoted": _header(sending.quoted)}
    elif packet.protocol == ICMP[version]:
        kind = {4: (8, 0), 6: (128, 129)}[version][sending.is_answer]
        header |= {f"icmpv{version}_type": kind, "echo_id": packet.source_port + packet.destination_port}
    return with_flags(header, sending.flags) if sending.flags else header


class Translators:
    """NATs and balancers. Only the instance that has translated a connection can undo that."""

    def __init__(self):
        self._known = defaultdict(dict)
        """By instance, what becomes of each packet. The sender is left out."""
        self._numbers = itertools.count(1)

    def translate(self, instance, sending, is_forward, edge):
        packet, known = sending.packet, self._known[instance]
        if sending.quoted:
            # An error travels like an answer to the packet that it quotes.
            answer = turned(sending.quoted.packet, "")
            after = known.get(answer, answer)
            source = after.source if packet.source == answer.source else packet.source
            return sending._replace(
                packet=packet._replace(source=source, destination=after.destination),
                quoted=sending.quoted._replace(packet=turned(after, "")),
            )
        before = packet._replace(sender="")
        if before not in known:
            after = self._draw(instance[1], packet, edge) if is_forward and not sending.is_answer else packet
            known[before], known[turned(after, "")] = after, turned(before, "")
        return sending._replace(packet=known[before]._replace(sender=packet.sender))

    def _draw(self, vnf, packet, edge):
        version = packet.source.version
        if vnf == "nat":
            return packet._replace(
                source=ip_address({4: "10.3.16.0", 6: "fd00:3::"}[version]) + next(self._numbers)
            )
        if vnf == "balancer" and packet.destination in VIRTUAL_ADDRESSES:
            others = edge.prefixes.keys() - {packet.sender}
            if back_ends := [address for address in ADDRESSES[version] if owner_of(address, edge) in others]:
                # A port of its own keeps it apart from any connection that goes straight to the back end.
                port = packet.destination_port and 2000 + next(self._numbers)
                back_end = back_ends[packet.source_port % len(back_ends)]
                return packet._replace(destination=back_end, destination_port=port) if port else packet
        return packet
