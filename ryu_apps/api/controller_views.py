"""The controllers and their roles, as the API shows them."""

from ryu_apps.api.schemas import Controllers, ControllerView, Readiness, Role
from ryu_apps.cluster.node import Node
from ryu_apps.cluster.roster import Peer, Roster, differences
from ryu_apps.reconcile.snapshot import Phase


def controllers(roster: Roster) -> Controllers:
    return Controllers(
        name=roster.own.name,
        role=_role(roster.own, roster),
        leader=roster.leader.url if roster.leader else None,
        generation=roster.generation,
        controllers=[
            ControllerView(
                name=peer.name,
                url=peer.url,
                role=_role(peer, roster),
                version=peer.version,
                switches=peer.switches,
                site_differs=differences(roster.own.site, peer.site),
            )
            for peer in sorted((roster.own, *roster.others), key=lambda peer: peer.name)
        ],
        faults=roster.faults,
    )


def readiness(node: Node) -> Readiness:
    roster, reasons, controller = node.roster(), node.obstacles, node.controller
    return Readiness(
        ready=not reasons,
        phase=controller.snapshot().phase if controller else Phase.STANDBY,
        reasons=reasons,
        role=_role(roster.own, roster),
        leader=roster.leader.url if roster.leader else None,
    )


def _role(peer: Peer, roster: Roster) -> Role:
    return "leader" if peer is roster.leader else "standby"
