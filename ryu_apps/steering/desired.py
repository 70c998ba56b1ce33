"""Every rule that each switch must hold."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain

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
    """Keeps the desired rules up to date, working out only those of what has changed.

    No two chains have a rule in common, so one chain's rules can be taken out without a look at the others.
    """

    def __init__(self) -> None:
        self._whole: Desired = defaultdict(Tables)
        self._fabric: tuple[Fabric | None, Desired] = (None, {})
        self._chains: dict[Service, Desired] = {}
        self._basis: object = None

    def desired(
        self,
        fabric: Fabric,
        addressing: Addressing,
        services: Iterable[Service],
        police: bool,
        inherited: bool = False,
    ) -> Desired:
        """The result holds until the next call."""
        site, wanted = fabric.site, set(services)
        if self._basis != (basis := (site, addressing, police, inherited)):
            self._basis, self._fabric = basis, (None, {})
            self._whole, self._chains = defaultdict(Tables), {}
        if self._fabric[0] is not fabric:
            placed = chain(
                discovery_rules(fabric.survey.connected),
                link_rules(fabric),
                server_rules(fabric, addressing),
                route_rules(fabric, addressing),
                border_rules(fabric, inherited),
            )
            part = by_switch(placed)
            self._take_out(self._fabric[1])
            self._fabric = (fabric, self._put_in(part))
        for service in self._chains.keys() - wanted:
            self._take_out(self._chains.pop(service))
        for service in wanted.difference(self._chains):
            self._chains[service] = self._put_in(by_switch(chain_rules(service, site, addressing, police)))
        return {switch: tables for switch, tables in self._whole.items() if tables.rules}

    def _put_in(self, part: Desired) -> Desired:
        for switch, tables in part.items():
            self._whole[switch].rules.update(tables.rules)
            self._whole[switch].meters.update(tables.meters)
        return part

    def _take_out(self, part: Desired) -> None:
        for switch, tables in part.items():
            for cookie in tables.rules:
                self._whole[switch].rules.pop(cookie, None)
            for meter in tables.meters:
                del self._whole[switch].meters[meter]
