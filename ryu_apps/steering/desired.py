"""Every rule that each switch must hold."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain
from weakref import WeakKeyDictionary

from ryu_apps.chains.service import Service
from ryu_apps.fabric.fabric import Fabric
from ryu_apps.steering.addresses import Addressing
from ryu_apps.steering.border import border_rules
from ryu_apps.steering.chains import chain_rules
from ryu_apps.steering.rules import Meter, Placed, Rule
from ryu_apps.steering.transit import discovery_rules, link_rules, route_rules, server_rules


@dataclass
class Tables:
    rules: dict[int, Rule] = field(default_factory=dict)
    """By cookie."""
    meters: dict[int, Meter] = field(default_factory=dict)


Desired = dict[int, Tables]


def by_switch(placed: Iterable[Placed]) -> Desired:
    tables: Desired = defaultdict(Tables)
    for switch, item in placed:
        if isinstance(item, Rule):
            tables[switch].rules[item.cookie] = item
        else:
            tables[switch].meters[item.id] = item
    return tables


class RuleBook:
    """Works out the desired rules, remembering those of the fabric and chains that have not changed."""

    def __init__(self) -> None:
        self._fabric: tuple[Fabric | None, Desired] = (None, {})
        self._chains: WeakKeyDictionary[Service, Desired] = WeakKeyDictionary()
        self._basis: object = None

    def desired(
        self, fabric: Fabric, addressing: Addressing, services: Iterable[Service], police: bool
    ) -> Desired:
        site = fabric.site
        if self._basis != (site, addressing, police):
            self._basis, self._fabric = (site, addressing, police), (None, {})
            self._chains.clear()
        if self._fabric[0] is not fabric:
            placed = chain(
                discovery_rules(fabric.survey.connected),
                link_rules(fabric),
                server_rules(fabric, addressing),
                route_rules(fabric, addressing),
                border_rules(site),
            )
            self._fabric = (fabric, by_switch(placed))
        parts = [self._fabric[1]]
        for service in services:
            if (part := self._chains.get(service)) is None:
                part = self._chains[service] = by_switch(chain_rules(service, site, addressing, police))
            parts.append(part)

        whole: Desired = defaultdict(Tables)
        for part in parts:
            for switch, tables in part.items():
                whole[switch].rules.update(tables.rules)
                if tables.meters:
                    whole[switch].meters.update(tables.meters)
        return whole
