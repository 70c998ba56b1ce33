"""Every rule that each switch must hold, kept up to date at the cost of what changes."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple
from weakref import WeakKeyDictionary

from ryu_apps.chains.service import Instance, Service
from ryu_apps.chains.state import State
from ryu_apps.config.site_file import Site
from ryu_apps.fabric.fabric import Fabric
from ryu_apps.runtime.loops import paced
from ryu_apps.steering import routes
from ryu_apps.steering.addresses import Addressing
from ryu_apps.steering.appliances import appliance_rules
from ryu_apps.steering.chains import Claim, chain_rules, claim_of, claim_rules
from ryu_apps.steering.edges import edge_rules
from ryu_apps.steering.endpoints import endpoint_rules, mac_holders, mac_rules
from ryu_apps.steering.headers import classifier_rules
from ryu_apps.steering.notes import note_rules
from ryu_apps.steering.roles import role_rules, roles_of
from ryu_apps.steering.rules import Meter, Placed, Rule
from ryu_apps.steering.spreading import way_bits
from ryu_apps.steering.tables import DIRECTIONS
from ryu_apps.steering.transit import discovery_rules, link_rules, server_rules


@dataclass
class Tables:
    rules: dict[int, Rule] = field(default_factory=dict)
    """By cookie."""
    meters: dict[int, Meter] = field(default_factory=dict)


Desired = dict[int, Tables]
Touched = dict[int, set[int]]
"""By switch, the cookies and meter ids that may have come or gone. No cookie is as small as a meter's id."""


@dataclass(frozen=True)
class ClaimRules:
    """They are counted without being made, which is all that a dry run needs."""

    claim: Claim
    site: Site = field(compare=False)
    addressing: Addressing = field(compare=False)

    def counts(self) -> Iterator[tuple[int, int]]:
        for end, total in zip(self.claim.scope.ends, self._totals, strict=True):
            yield self.site.endpoint[end].switch, total

    @cached_property
    def _totals(self) -> tuple[int, ...]:
        return tuple(
            sum(classifier_rules(group, direction) for group in self.claim.groups(direction).values())
            for direction in DIRECTIONS
        )

    @cached_property
    def placed(self) -> Sequence[Placed]:
        return tuple(claim_rules(self.claim, self.site, self.addressing))


class ChainRules(NamedTuple):
    claiming: ClaimRules | None = None
    police: bool = False
    others: Sequence[Placed] = ()

    def counts(self) -> Counter[int]:
        counts = Counter(switch for switch, item in self.others if isinstance(item, Rule))
        for switch, total in self.claiming.counts() if self.claiming else ():
            counts[switch] += total
        return counts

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
        self._parts: dict[str, tuple[object, Sequence[Placed]]] = {}
        self._state = State()
        self._chains: dict[str, ChainRules] = {}
        self._made: WeakKeyDictionary[Service, ChainRules] = WeakKeyDictionary()
        self._targets = sorted({port.switch for port in site.edge_ports})
        self._addresses = [addressing.of_switch(target) for target in self._targets]
        self._routed: object = None
        self._macs: object = None
        self._towards: dict[int, tuple[object, routes.Towards]] = {}
        self._hops: dict[int, tuple[tuple[int, int], dict[routes.NextHops, int]]] = {}
        self._choices: dict[tuple[int, routes.NextHops], list[Rule]] = {}

    def update(
        self,
        fabric: Fabric,
        state: State,
        macs: Mapping[str, int],
        inherited: bool,
        unrecorded: Collection[Instance],
        missing: Collection[Instance] = (),
    ) -> Touched:
        """The store may not know of `unrecorded` instances, and takes `missing` ones to forward.

        See `edge_rules` for `inherited`.
        """
        site, addressing = self.site, self.addressing
        self._part("discovery", fabric.survey.labels, lambda: discovery_rules(fabric.survey.labels))
        self._part("links", fabric.links, lambda: link_rules(fabric))
        self._part("servers", None, lambda: server_rules(site, addressing))
        self._part("appliances", None, lambda: appliance_rules(site, addressing))
        self._part("edges", (way_bits(fabric), inherited), lambda: edge_rules(fabric, addressing, inherited))
        self._part("endpoints", None, lambda: endpoint_rules(site, addressing))
        if macs is not self._macs:
            self._readdress(macs)
        self._part("roles", roles := roles_of(state), lambda: role_rules(roles, site, addressing))
        notes = set(unrecorded), set(missing), fabric.survey.connected
        self._part("notes", notes, lambda: note_rules(*notes, site, addressing))
        if fabric.graph is not self._routed:
            self._reroute(fabric)
        changes = list(self._changes(state))
        for _, old, new in paced(changes):
            self._take_out(old.apart_from(new))
        for name, old, new in paced(changes):
            self._put_in(new.apart_from(old))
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
            if not (claim := claim_of(service, self.site)):
                return NO_RULES
            held = (made or self._chains.get(service.request.name, NO_RULES)).claiming
            claiming = ClaimRules(claim, self.site, self.addressing)
            others = tuple(chain_rules(service, self.site, self.addressing, police))
            made = self._made[service] = ChainRules(held if held == claiming else claiming, police, others)
        return made

    def prepare(self, service: Service, police: bool) -> None:
        """Make all of a chain's rules now, so that `update` is short."""
        self.rules_of(service, police).apart_from(NO_RULES)

    def growth(self, state: State) -> Counter[int]:
        """How many more rules each switch would hold in that state."""
        growth: Counter[int] = Counter()
        for _, old, new in self._changes(state):
            growth.subtract(old.counts())
            growth.update(new.counts())
        if (held := self._parts.get("roles", (None, ())))[0] != (roles := roles_of(state)):
            growth.subtract(switch for switch, _ in held[1])
            growth.update(switch for switch, _ in role_rules(roles, self.site, self.addressing))
        return growth

    def _changes(self, state: State) -> Iterator[tuple[str, ChainRules, ChainRules]]:
        """Each chain that differs in that state, with its rules now and then."""
        for name in paced(self.changed_chains(state)):
            service = state.services.get(name)
            new = self.rules_of(service, state.policy.police) if service else NO_RULES
            yield name, self._chains.get(name, NO_RULES), new

    def _part(self, name: str, basis: object, make: Callable[[], Iterable[Placed]]) -> None:
        old = self._parts.get(name)
        if not old or (old[0] is not basis and old[0] != basis):
            self._take_out(old[1] if old else ())
            self._parts[name] = basis, tuple(paced(make()))
            self._put_in(self._parts[name][1])

    def _readdress(self, macs: Mapping[str, int]) -> None:
        holders = mac_holders(self.site, macs)
        for name, endpoint in paced(self.site.endpoint.items()):
            basis = macs.get(name), name in holders
            self._part(
                f"mac of {name}", basis, partial(mac_rules, endpoint, *basis, self.site, self.addressing)
            )
        self._macs = macs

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
