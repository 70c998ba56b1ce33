"""The fabric as it stands: its layers, what works, and the tree that is left to plan on."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import networkx as nx

from ryu_apps.fabric.layers import Group, Layering, find_layers
from ryu_apps.fabric.wiring import Link, Port, Survey, dpid_text
from ryu_apps.site_file import Site
from stringer_engine import Server, Switch

Layer = Literal["border", "core", "aggregation", "rack", "spare"]


@dataclass(frozen=True, eq=False)
class Fabric:
    site: Site
    survey: Survey

    @cached_property
    def racks(self) -> frozenset[int]:
        return frozenset(server.switch for server in self.site.servers)

    @cached_property
    def layering(self) -> Layering:
        if self.site.border is None:
            return Layering({}, {}, {}, (), frozenset())
        return find_layers(self.survey.links, self.site.border, self.racks)

    @cached_property
    def links(self) -> list[Link]:
        """The links that carry traffic when they work."""
        depth, miscabled = self.layering.depth, self.layering.miscabled
        return [
            (a, b)
            for a, b in self.survey.links
            if (a, b) not in miscabled and {a.switch, b.switch} <= depth.keys()
        ]

    @cached_property
    def graph(self) -> nx.MultiGraph:
        """The switches that the border can reach now. An edge's `ports` maps each end to its port."""
        graph = nx.MultiGraph()
        if self.site.border not in self.survey.connected:
            return graph
        graph.add_node(self.site.border)
        for link in self.links:
            if link in self.survey.live_links:
                graph.add_edge(link[0].switch, link[1].switch, ports=dict(link))
        graph.remove_nodes_from(set(graph) - nx.node_connected_component(graph, self.site.border))
        return graph

    @cached_property
    def reachable_servers(self) -> frozenset[str]:
        servers = self.site.servers
        return frozenset(s.name for s in servers if s.switch in self.graph and s.at in self.survey.live_ports)

    @cached_property
    def groups(self) -> dict[Group, Group | None]:
        """The tree. A border that only feeds a group of cores stays outside it, as in the paper."""
        tree = dict(self.layering.parent)
        top = next(iter(tree), frozenset())
        children = [group for group, parent in tree.items() if parent == top]
        if len(children) == 1 and len(children[0]) > 1 and top.isdisjoint(self.racks):
            del tree[top]
            tree[children[0]] = None
        return tree

    @cached_property
    def group_of(self) -> dict[int, Group]:
        return {switch: group for group in self.groups for switch in group}

    @cached_property
    def layer(self) -> dict[int, Layer]:
        layers: dict[int, Layer] = dict.fromkeys([*self.survey.labels, *self.racks], "spare")
        if self.site.border is not None:
            layers[self.site.border] = "border"
        parents = set(self.groups.values())
        for group, parent in self.groups.items():
            kind: Layer = "core" if parent is None else "aggregation" if group in parents else "rack"
            layers |= dict.fromkeys(group, kind)
        return layers

    @cached_property
    def name(self) -> dict[int, str]:
        """A switch's name in the site file, else the one it gave if that is plain and unique, else its id."""
        given = {switch.dpid: switch.name for switch in self.site.switches if switch.name}
        labels = {switch: label for switch, label in self.survey.labels.items() if switch not in given}
        uses = Counter([*labels.values(), *given.values(), *self.site.server])
        plain = {
            s: label for s, label in labels.items() if uses[label] == 1 and re.fullmatch(r"\w[\w.-]*", label)
        }
        return {switch: given.get(switch) or plain.get(switch) or dpid_text(switch) for switch in self.layer}

    @cached_property
    def node(self) -> dict[Group, str]:
        """Each group's name in the tree."""
        taken = {*self.name.values(), *self.site.server}
        names = {group: self.name[min(group)] for group in self.groups if len(group) == 1}
        pods = (f"pod{number}" for number in range(len(self.groups)))
        for group in sorted(self.groups.keys() - names.keys(), key=lambda g: sorted(self.name[s] for s in g)):
            names[group] = "core" if self.groups[group] is None else next(pods)
            while names[group] in taken:
                names[group] += "+"
        return names

    @cached_property
    def rate(self) -> dict[int, float]:
        """Of each switch in use, in packets per second."""
        if not (rates := self.site.switch_rates):
            return {}
        aggregation = rates.aggregation or rates.rack
        core = rates.core or aggregation
        of_layer = {
            "rack": rates.rack,
            "aggregation": aggregation,
            "core": core,
            "border": rates.border or core,
        }
        own = {switch.dpid: switch.rate for switch in self.site.switches}
        return {s: self.site.packets(own.get(s) or of_layer[self.layer[s]]) or 0 for s in self.layering.depth}

    @cached_property
    def working(self) -> dict[Group, list[int]]:
        """The members of each reachable group that can pass traffic between the layers above and below."""
        depth = self.layering.depth

        def passes_traffic(switch: int) -> bool:
            depths = {depth[other] - depth[switch] for other in self.graph[switch]}
            return (-1 in depths or switch == self.site.border) and (1 in depths or switch in self.racks)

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
            uplinks = sum(depth[other] < depth[s] for s, other in self.graph.edges(members) if s in group)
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
        return tuple(
            Server(
                s.name,
                self.node[self.group_of[s.switch]],
                s.type,
                s.buffer,
                s.slots,
                self.site.packets(s.link_rate),
            )
            for s in self.site.servers
            if s.name in self.reachable_servers
        )

    def faults(self) -> Iterator[str]:
        """What is wrong with the cabling."""
        for link, why in self.layering.miscabled.items():
            yield f"the link {self.describe(link)} {why}, and is not used"
        for link in sorted(self.survey.misplaced):
            expected = next(self.site.edge_ports[port] for port in link if port in self.site.edge_ports)
            yield f"the link {self.describe(link)} is where the site file has {expected}, and is not used"
        for switch, group in self.layering.gaps:
            yield f"{self.name[switch]} has no link to {self.node[group]}"

    def describe(self, link: Link) -> str:
        def end(port: Port) -> str:
            return f"{self.name.get(port.switch, dpid_text(port.switch))}:{port.number}"

        return " to ".join(sorted(map(end, link)))
