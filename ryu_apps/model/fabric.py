"""The fabric as it stands: what works, and the tree that is left to plan on."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

from ryu_apps.model.layers import Group
from ryu_apps.model.topology import Topology
from ryu_apps.model.wiring import Port, Survey
from stringer_engine import Server, Switch


class Fabric(Topology):
    def with_survey(self, survey: Survey) -> Fabric:
        """The fabric after a new survey. It keeps the cached properties whose inputs have not changed."""
        fabric, old = Fabric(self.site, survey), self.survey
        if (survey.links, survey.labels) == (old.links, old.labels):
            vars(fabric).update((name, value) for name, value in vars(self).items() if name in vars(Topology))
            if (survey.live_links, survey.connected) == (old.live_links, old.connected):
                fabric.graph = self.graph
        return fabric

    @cached_property
    def graph(self) -> dict[int, dict[int, int]]:
        """Like `cables`, for the links that work. If the fabric is split, only the piece with most hosts."""
        live = dict(self.cables)
        for link in self.links - self.survey.live_links:
            for switch, number in link:
                live[switch] = {port: other for port, other in live[switch].items() if port != number}
        site, pieces = self.site, list[dict[int, dict[int, int]]]()
        for edge in site.endpoints_on:
            is_usable = edge in self.survey.connected and edge in self.layering.depth
            if is_usable and not any(edge in piece for piece in pieces):
                pieces.append(piece := dict[int, dict[int, int]]())
                frontier = {edge}
                while frontier:
                    piece.update((switch, live.get(switch, {})) for switch in frontier)
                    frontier = set().union(*(piece[switch].values() for switch in frontier)).difference(piece)
        if len(pieces) == 1:
            return pieces[0]
        return max(
            pieces, key=lambda piece: sum(port.switch in piece for port in site.edge_ports), default={}
        )

    @cached_property
    def reachable_servers(self) -> frozenset[str]:
        graph, live = self.graph, self.survey.live_ports
        cut = {
            name for port, name in self.site.server_at.items() if port.switch not in graph or port not in live
        }
        return frozenset(self.site.server.keys() - cut)

    def fault_of(self, name: str) -> str | None:
        """Why an endpoint can neither send nor receive."""
        if not (endpoint := self.site.endpoint.get(name)):
            return f"{name} has left the site file"
        if endpoint.switch not in self.graph:
            return f"{endpoint.title} cannot be reached"
        return None if endpoint.at in self.survey.live_ports else f"{endpoint.title}'s link is down"

    @cached_property
    def working(self) -> dict[Group, list[int]]:
        """The members of each reachable group that can pass traffic between the layers above and below."""
        depth = self.layering.depth

        def passes_traffic(switch: int) -> bool:
            depths = {depth[other] - depth[switch] for other in self.graph[switch].values()}
            return (-1 in depths or not depth[switch]) and (1 in depths or switch in self.access_switches)

        reachable = {group: [switch for switch in group if switch in self.graph] for group in self.groups}
        return {
            group: list(filter(passes_traffic, live)) or live for group, live in reachable.items() if live
        }

    @cached_property
    def tree_switches(self) -> tuple[Switch, ...]:
        """Traffic spreads evenly over a group, so its slowest working member sets its rate."""
        link_rate = self.site.packets(self.site.link_rate)
        switches = []
        for group, parent in self.groups.items():
            members = self.working.get(group, [min(group)])
            depth = self.layering.depth
            uplinks = sum(
                depth[other] < depth[s] for s in members for other in self.graph.get(s, {}).values()
            )
            switches.append(
                Switch(
                    name=self.node[group],
                    rate=len(members) * min(self.rate.get(member, 1.0) for member in members),
                    parent=self.node[parent] if parent else None,
                    members=len(members),
                    link_rate=link_rate * uplinks if link_rate and uplinks else None,
                )
            )
        return tuple(sorted(switches, key=lambda switch: (switch.parent is not None, switch.name)))

    @cached_property
    def tree_servers(self) -> tuple[Server, ...]:
        return tuple(server for server in self.planned_servers if server.name in self.reachable_servers)

    def ports_facing_sole_edge(self) -> list[Port]:
        """The ports of connected switches that are cabled to the only edge switch."""
        ends = (ends for link in self.survey.links for ends in (link, link[::-1]))
        return [
            near
            for near, far in ends
            if far.switch == self.site.sole_edge and near.switch in self.survey.connected
        ]

    def faults(self) -> Iterator[str]:
        """What is wrong with the cabling."""
        for link, why in self.layering.miscabled.items():
            yield f"the link {self.describe(link)} {why}, and is not used"
        for link in sorted(self.survey.misplaced):
            expected = next(self.site.edge_ports[port] for port in link if port in self.site.edge_ports)
            yield f"the link {self.describe(link)} is where the site file has {expected}, and is not used"
        for switch, group in self.layering.gaps:
            yield f"{self.name[switch]} has no link to {self.node[group]}"
