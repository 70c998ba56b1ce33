"""Every rule that each switch must hold, kept up to date at the cost of what changes."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, product
from typing import NamedTuple
from weakref import WeakKeyDictionary

from ryu_apps.flows import edges, routes
from ryu_apps.flows.addresses import Addressing
from ryu_apps.flows.appliances import appliance_rules
from ryu_apps.flows.classifiers import Claim
from ryu_apps.flows.directory import directory_rules
from ryu_apps.flows.notes import note_rules
from ryu_apps.flows.pinning import recovery_rules
from ryu_apps.flows.rules import Meter, Placed, Rule
from ryu_apps.flows.spreading import way_bits
from ryu_apps.flows.transit import discovery_rules, link_rules, server_rules
from ryu_apps.model.fabric import Fabric
from ryu_apps.model.service import Instance, Service
from ryu_apps.model.site_file import Site
from ryu_apps.model.state import State
from ryu_apps.runtime.loops import paced


@dataclass
class Tables:
    rules: dict[int, Rule] = field(default_factory=dict)
    """By cookie."""
    meters: dict[int, Meter] = field(default_factory=dict)


Desired = dict[int, Tables]
Touched = dict[int, set[int]]
"""By switch, the cookies and meter ids that may have come or gone. No cookie is as small as a meter's id."""


class ChainRules(NamedTuple):
    claiming: Claim | None = None
    police: bool = False
    others: Sequence[Placed] = ()

    def counts(self) -> Counter[int]:
        counts = Counter(switch for switch, item in self.others if isinstance(item, Rule))
        return counts + self.claiming.counts if self.claiming else counts

    @property
    def acquaintances(self) -> Collection[tuple[int, str]]:
        return self.claiming.acquaintances if self.claiming else ()

    def apart_from(self, other: "ChainRules") -> Sequence[Placed]:
        """Its rules, less a claim that both have."""
        if not self.claiming or self.claiming == other.claiming:
            return self.others
        return *self.claiming.placed, *self.others


NO_RULES = ChainRules()


def by_switch(placed: Iterable[Placed]) -> Desired:
    tables: Desired = defaultdict(Tables)
    for switch, item in placed:
        if isinstance(item, Rule):
            tables[switch].rules[item.cookie] = item
        else:
            tables[switch].meters[item.id] = item
    return tables


class RuleBook:
    """For one site file. No two chains, and no two other parts, have a rule in common."""

    def __init__(self, site: Site, addressing: Addressing) -> None:
        self.site, self.addressing = site, addressing
        self.desired: Desired = defaultdict(Tables)
        self._touched: Touched = defaultdict(set)
        self._parts: dict[Hashable, tuple[object, Sequence[Placed]]] = {}
        self._state = State()
        self._chains: dict[str, ChainRules] = {}
        self._made: WeakKeyDictionary[Service, ChainRules] = WeakKeyDictionary()
        self._targets = sorted({port.switch for port in site.edge_ports})
        self._addresses = [addressing.of_switch(target) for target in self._targets]
        self._routed: object = None
        self._macs: Mapping[str, int] | None = None
        self._acquaintances: Counter[tuple[int, str]] = Counter()
        """How many chains need a switch to know an endpoint of another."""
        self._towards: dict[int, tuple[object, routes.Towards]] = {}
        self._hops: dict[int, tuple[tuple[int, int], dict[routes.NextHops, int]]] = {}
        self._choices: dict[tuple[int, routes.NextHops], list[Rule]] = {}

    def update(
        self,
        fabric: Fabric,
        state: State,
        macs: Mapping[str, int],
        recovering: Collection[int],
        unrecorded: Collection[Instance],
        missing: Collection[Instance] = (),
    ) -> Touched:
        """The store may not know of `unrecorded` instances, and takes `missing` ones to forward.

        The `recovering` switches have just lost their pins.
        """
        site, addressing = self.site, self.addressing
        self._part("discovery", fabric.survey.labels, lambda: discovery_rules(fabric.survey.labels))
        self._part("links", (fabric.links, fabric.survey.labels), lambda: link_rules(fabric))
        self._part("servers", None, lambda: server_rules(site, addressing))
        self._part("appliances", None, lambda: appliance_rules(site, addressing))
        self._part("directory", None, lambda: directory_rules(site, addressing))
        self._part("edges", bits := way_bits(fabric), lambda: edges.fixed_rules(site, addressing, bits))
        self._part("recovery", set(recovering), lambda: product(recovering, recovery_rules()))
        if macs is not self._macs:
            self._readdress(macs)
        exempt = [state.services[name] for name in state.index.exempt]
        scopes = {service.request.name: service.scope for service in exempt}
        self._part("multicast", scopes, lambda: edges.multicast_rules(exempt, site, addressing))
        notes = set(unrecorded), set(missing), fabric.survey.connected
        self._part("notes", notes, lambda: note_rules(*notes, site, addressing))
        if fabric.graph is not self._routed:
            self._reroute(fabric)
        changes = list(self._changes(state))
        for _, old, new in paced(changes):
            self._take_out(old.apart_from(new))
        for name, old, new in paced(changes):
            self._put_in(new.apart_from(old))
            self._acquaintances.update(new.acquaintances)
            self._acquaintances.subtract(old.acquaintances)
            self._acquaint({*old.acquaintances, *new.acquaintances}, macs)
            if new is NO_RULES:
                self._chains.pop(name, None)
            else:
                self._chains[name] = new
        self._state, touched, self._touched = state, self._touched, defaultdict(set)
        return touched

    def changed_chains(self, state: State) -> list[str]:
        if state.policy.police != self._state.policy.police:
            return list({**self._state.services, **state.services})
        return state.changed_since(self._state)

    def rules_of(self, service: Service, police: bool) -> ChainRules:
        made = self._made.get(service)
        if not made or made.police != police:
            if not service.scope or not self.site.endpoint.keys() >= service.scope.endpoints:
                return NO_RULES
            held = (made or self._chains.get(service.request.name, NO_RULES)).claiming
            heights = tuple(service.rank(n).height for n in range(len(service.scope.entries)))
            claiming = Claim(service.scope, service.number, heights, self.site, self.addressing)
            others = tuple(edges.chain_rules(service, self.site, self.addressing, police))
            made = self._made[service] = ChainRules(held if held == claiming else claiming, police, others)
        return made

    def prepare(self, service: Service, police: bool) -> None:
        """Make all of a chain's rules now, so that `update` is short."""
        self.rules_of(service, police).apart_from(NO_RULES)

    def growth(self, state: State) -> Counter[int]:
        """How many more rules each switch would hold in that state, less the few for new acquaintances."""
        growth: Counter[int] = Counter()
        for _, old, new in self._changes(state):
            growth.subtract(old.counts())
            growth.update(new.counts())
        return growth

    def _changes(self, state: State) -> Iterator[tuple[str, ChainRules, ChainRules]]:
        """Each chain that differs in that state, with its rules now and then."""
        for name in paced(self.changed_chains(state)):
            service = state.services.get(name)
            new = self.rules_of(service, state.policy.police) if service else NO_RULES
            yield name, self._chains.get(name, NO_RULES), new

    def _part(self, name: Hashable, basis: object, make: Callable[[], Iterable[Placed]]) -> None:
        old = self._parts.get(name)
        if not old or (old[0] is not basis and old[0] != basis):
            self._take_out(old[1] if old else ())
            self._parts[name] = basis, tuple(paced(make()))
            self._put_in(self._parts[name][1])

    def _readdress(self, macs: Mapping[str, int]) -> None:
        holders = edges.mac_holders(self.site, macs)
        for name, endpoint in paced(self.site.endpoint.items()):
            basis = macs.get(name), name in holders
            make = partial(edges.endpoint_rules, endpoint, *basis, self.site, self.addressing)
            self._part(("endpoint", name), basis, make)
        self._acquaint(list(self._acquaintances), macs)
        self._macs = macs

    def _acquaint(self, pairs: Iterable[tuple[int, str]], macs: Mapping[str, int]) -> None:
        for pair in pairs:
            if self._acquaintances[pair]:
                endpoint, mac = self.site.endpoint[pair[1]], macs.get(pair[1])
                self._part(
                    pair, mac, partial(edges.acquaintance_rules, pair[0], endpoint, mac, self.addressing)
                )
            else:
                del self._acquaintances[pair]
                self._take_out(self._parts.pop(pair)[1])

    def _reroute(self, fabric: Fabric) -> None:
        """Only the switches from which some destination now lies another way get new rules."""
        nearer, bits, width = routes.towards(fabric, self._targets), way_bits(fabric), len(self._targets)
        border = fabric.layering.border
        first = 1 << self._targets.index(border) if border in self._targets else 0
        reach = max(chain.from_iterable(nearer.values()), default=0).bit_length()
        to_border = sum(first << offset for offset in range(0, reach, width or 1))
        for switch in paced({**self._towards, **nearer}):
            shape = fabric.layering.depth.get(switch, 0), bits
            now = ((fabric.graph[switch], shape), nearer[switch]) if switch in nearer else None
            if now == self._towards.get(switch):
                continue
            if self._hops.get(switch, (shape,))[0] != shape:
                self._route(switch, self._hops[switch][0], {})
            if now:
                self._towards[switch] = now
                self._route(switch, shape, routes.next_hops(fabric, switch, now[1], to_border))
            else:
                del self._towards[switch]
                self._route(switch, shape, {})
        self._routed = fabric.graph

    def _route(self, switch: int, shape: tuple[int, int], new: dict[routes.NextHops, int]) -> None:
        old, self._hops[switch] = self._hops.get(switch, (shape, {}))[1], (shape, new)
        gone: list[Rule] = []
        come: list[Rule] = []
        for hops, destinations in old.items():
            if lost := destinations & ~new.get(hops, 0):
                gone += routes.route_rules(hops, lost, self._addresses, *shape)
            if hops not in new:
                gone += self._choices.pop((switch, hops))
        for hops, destinations in new.items():
            if gained := destinations & ~old.get(hops, 0):
                come += routes.route_rules(hops, gained, self._addresses, *shape)
            if hops not in old:
                self._choices[switch, hops] = list(routes.choice_rules(hops, *shape))
                come += self._choices[switch, hops]
        rules, touched = self.desired[switch].rules, self._touched[switch]
        for rule in gone:
            del rules[rule.cookie]
        rules.update((rule.cookie, rule) for rule in come)
        touched.update(rule.cookie for rule in gone + come)

    def _put_in(self, part: Iterable[Placed]) -> None:
        for switch, item in part:
            if isinstance(item, Rule):
                self.desired[switch].rules[item.cookie] = item
                self._touched[switch].add(item.cookie)
            else:
                self.desired[switch].meters[item.id] = item
                self._touched[switch].add(item.id)

    def _take_out(self, part: Iterable[Placed]) -> None:
        for switch, item in part:
            if isinstance(item, Rule):
                self.desired[switch].rules.pop(item.cookie, None)
                self._touched[switch].add(item.cookie)
            else:
                del self.desired[switch].meters[item.id]
                self._touched[switch].add(item.id)
