"""The fabric as it is cabled: its layers, groups, names and rates. A failure changes none of these."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from ryu_apps.model.layers import Group, Layering, find_layers
from ryu_apps.model.site_file import Site
from ryu_apps.model.wiring import Link, Survey, dpid_text
from stringer_engine import Endpoint, Server

Layer = Literal["border", "core", "aggregation", "rack", "spare"]


@dataclass(frozen=True, eq=False)
class Topology:
    site: Site
    survey: Survey

    @cached_property
    def racks(self) -> frozenset[int]:
        return frozenset(self.site.servers_on)

    @cached_property
    def access_switches(self) -> frozenset[int]:
        """The switches with a server or an endpoint."""
        return self.racks.union(self.site.endpoints_on)

    @cached_property
    def layering(self) -> Layering:
        if not (edges := frozenset(self.site.endpoints_on)):
            return Layering({}, {}, {}, (), frozenset())
        return find_layers(self.survey.links, self.racks, edges, self.site.gateway_switch)

    @cached_property
    def links(self) -> frozenset[Link]:
        """The links that carry traffic when they work."""
        depth, miscabled = self.layering.depth, self.layering.miscabled
        usable = (link for link in self.survey.links if link not in miscabled)
        return frozenset(link for link in usable if link[0].switch in depth and link[1].switch in depth)

    @cached_property
    def groups(self) -> dict[Group, Group | None]:
        """The tree. A border that only feeds a group of cores stays outside it, as in the paper."""
        tree = dict(self.layering.parent)
        top = next(iter(tree), frozenset())
        children = [group for group, parent in tree.items() if parent == top]
        feeds_cores = len(children) == 1 and len(children[0]) > 1
        if feeds_cores and self.layering.border in top and top.isdisjoint(self.racks):
            del tree[top]
            tree[children[0]] = None
        return tree

    @cached_property
    def group_of(self) -> dict[int, Group]:
        return {switch: group for group in self.groups for switch in group}

    @cached_property
    def layer(self) -> dict[int, Layer]:
        layers: dict[int, Layer] = dict.fromkeys([*self.survey.labels, *self.access_switches], "spare")
        if self.layering.border is not None:
            layers[self.layering.border] = "border"
        parents, depth = set(self.groups.values()), self.layering.depth
        lowest = max(depth.values(), default=0)
        for group, parent in self.groups.items():
            kind: Layer = "core" if parent is None else "aggregation" if group in parents else "rack"
            is_second_border = kind == "rack" and depth[min(group)] < lowest and group.isdisjoint(self.racks)
            layers |= dict.fromkeys(group, "border" if is_second_border else kind)
        return layers

    @cached_property
    def name(self) -> dict[int, str]:
        """A switch's name in the site file, else the one it gave if that is plain and unique, else its id."""
        given = {switch.dpid: switch.name for switch in self.site.switches if switch.name}
        labels = {switch: label for switch, label in self.survey.labels.items() if switch not in given}
        endpoints = (endpoint.name for endpoint in self.site.endpoints)
        uses = Counter([*labels.values(), *given.values(), *self.site.server, *endpoints])
        plain = {
            s: label for s, label in labels.items() if uses[label] == 1 and re.fullmatch(r"\w[\w.-]*", label)
        }
        return {switch: given.get(switch) or plain.get(switch) or dpid_text(switch) for switch in self.layer}

    @cached_property
    def node(self) -> dict[Group, str]:
        """Each group's name in the tree."""
        taken = {*self.name.values(), *self.site.server, *self.site.endpoint}
        names = {group: self.name[min(group)] for group in self.groups if len(group) == 1}
        pods = (f"pod{number}" for number in range(len(self.groups)))
        for group in sorted(self.groups.keys() - names.keys(), key=lambda g: sorted(self.name[s] for s in g)):
            names[group] = "core" if self.groups[group] is None else next(pods)
            while names[group] in taken:
                names[group] += "+"
        return names

    @cached_property
    def rate(self) -> dict[int, float]:
        """The rate of each switch in use, in packets per second."""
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
    def cables(self) -> dict[int, dict[int, int]]:
        """For each switch, the switch at the other end of each port's link."""
        cables: dict[int, dict[int, int]] = defaultdict(dict)
        for near, far in sorted(ends for link in self.links for ends in (link, link[::-1])):
            cables[near.switch][near.number] = far.switch
        return dict(cables)

    @cached_property
    def planned_servers(self) -> tuple[Server, ...]:
        """The servers whose switches have been discovered, whether or not they are in reach now."""
        return tuple(
            Server(
                s.name,
                self.node[self.group_of[s.switch]],
                self.site.type_of(s.name),
                s.buffer,
                s.slots,
                self.site.packets(s.link_rate),
            )
            for s in self.site.server.values()
            if s.switch in self.group_of
        )

    @cached_property
    def planned_endpoints(self) -> tuple[Endpoint, ...]:
        """The endpoints in the tree. One on the border or on an unknown switch is planned as the outside."""
        taken = {*self.node.values(), *self.site.server}  # Only a gateway can share one of these names.
        return tuple(
            Endpoint(name, self.node[self.group_of[end.switch]])
            for name, end in self.site.endpoint.items()
            if end.switch in self.group_of and end.switch != self.layering.border and name not in taken
        )

    def name_of(self, switch: int) -> str:
        """Its name, or its datapath id if it has never connected."""
        return self.name.get(switch, dpid_text(switch))

    def describe(self, link: Link) -> str:
        return " to ".join(sorted(f"{self.name_of(port.switch)}:{port.number}" for port in link))
