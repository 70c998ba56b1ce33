"""Every rule that each switch must hold, kept up to date at the cost of what changes.

The rules come in named parts, such as one switch's routes or one chain's paths. Each part declares its
inputs, and is made again only when those differ. A new `RuleBook` makes every part, which is what a restart
and a reload do. The tests compare the two after each event.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, product, repeat
from typing import NamedTuple
from weakref import WeakKeyDictionary

import eventlet

from ryu_apps.flows import edges, routes
from ryu_apps.flows.addresses import Addressing
from ryu_apps.flows.appliances import appliance_rules
from ryu_apps.flows.classifiers import Claim
from ryu_apps.flows.directory import directory_rules
from ryu_apps.flows.notes import note_rules, owner_rule
from ryu_apps.flows.paths import path_inputs, path_rules
from ryu_apps.flows.pinning import recovery_rules
from ryu_apps.flows.rules import Block, Meter, Placed, Rule
from ryu_apps.flows.spreading import way_bits
from ryu_apps.flows.transit import discovery_rules, link_rules, server_rules
from ryu_apps.model.fabric import Fabric
from ryu_apps.model.paths import Detour
from ryu_apps.model.service import Instance, Service
from ryu_apps.model.site_file import Site
from ryu_apps.model.state import State
from ryu_apps.runtime.loops import in_parts, paced

CHAINS_AT_ONCE = 50
"""They take about 50 ms to write, which is the longest that a repair waits for one of them."""
Item = Rule | Meter
Changes = dict[int, dict[int, Item | None]]
"""By switch, and then by cookie or meter id. None is a removal. No cookie is as small as a meter's id."""


@dataclass
class Tables:
    rules: dict[int, Rule] = field(default_factory=dict)
    """By cookie."""
    meters: dict[int, Meter] = field(default_factory=dict)


class Network(NamedTuple):
    """All that the rules depend on, apart from the site file and the chains."""

    fabric: Fabric
    macs: Mapping[str, int]
    recovering: frozenset[int] = frozenset()
    """The edge switches that have just lost their pins."""
    unrecorded: frozenset[Instance] = frozenset()
    """Instances that the store may not know of."""
    missing: frozenset[Instance] = frozenset()
    """Instances that do not forward, although the stored paths use them."""


class Part:
    """Some rules, made when they are first needed. Parts with one name and equal inputs have the same."""

    def __init__(self, inputs: object, make: Callable[[], Iterable[Placed]]) -> None:
        self.inputs, self._make = inputs, make
        self._items: dict[int, list[Item | Block]] | None = None

    def prepare(self, pause: Callable[[], object] = eventlet.sleep) -> Mapping[int, list[Item | Block]]:
        """Its rules by switch. Other green threads run while many are being made."""
        if self._items is None:
            items = defaultdict(list)
            for switch, item in paced(self._make(), pause):
                items[switch].append(item)
            self._items, self._make = items, tuple  # The function may hold on to a whole fabric.
        return self._items

    @property
    def items(self) -> Mapping[int, list[Item | Block]]:
        return self.prepare(pause=lambda: None)


EMPTY = Part(None, tuple)
Parts = dict[Hashable, Part]


class ChainRules(NamedTuple):
    claim: Claim
    parts: Parts

    def counts(self) -> Counter[int]:
        """By switch. The classifiers may be millions, so they are counted without being made."""
        counts = self.claim.counts.copy()
        for part in self.parts.values():
            for switch, own in () if part.inputs is self.claim else part.items.items():
                counts[switch] += sum(isinstance(item, Rule) for item in own)
        return counts


class RuleBook:
    """For one site file. No two parts have a rule in common.

    The methods that change the book return what has changed, and let no other green thread run meanwhile.
    """

    def __init__(self, site: Site, addressing: Addressing) -> None:
        self.site, self.addressing = site, addressing
        self.desired: dict[int, Tables] = defaultdict(Tables)
        self.chains: dict[str, Service] = {}
        self._parts: Parts = {}
        self._held: dict[str, ChainRules] = {}
        """The parts that each of those chains has in the book."""
        self._of_chain: WeakKeyDictionary[Service, dict[bool, ChainRules]] = WeakKeyDictionary()
        self._network: Network | None = None
        self._acquaintances: Counter[tuple[int, str]] = Counter()
        """How many chains need a switch to know an endpoint of another."""

    @property
    def switches(self) -> frozenset[int]:
        """Those that it has all the rules of."""
        return self._network.fabric.survey.connected if self._network else frozenset()

    def network_parts(self, network: Network) -> Parts:
        """Those that `set_network` would replace, with their rules made."""
        site, addressing, fabric = self.site, self.addressing, network.fabric
        labels, bits = fabric.survey.labels, way_bits(fabric)
        notes = network.unrecorded, network.missing, fabric.survey.connected
        parts: Parts = {
            "discovery": Part(labels, partial(discovery_rules, labels)),
            "owner": Part(labels, lambda: product(labels, [owner_rule(addressing)])),
            "links": Part((fabric.links, labels), partial(link_rules, fabric)),
            "servers": Part((), partial(server_rules, site, addressing)),
            "appliances": Part((), partial(appliance_rules, site, addressing)),
            "directory": Part((), partial(directory_rules, site, addressing)),
            "edges": Part(bits, partial(edges.fixed_rules, site, addressing, bits)),
            "recovery": Part(network.recovering, lambda: product(network.recovering, recovery_rules())),
            "notes": Part(notes, partial(note_rules, *notes, site, addressing)),
        }
        holders = edges.mac_holders(site, network.macs)
        for name, endpoint in site.endpoint.items():
            mac = network.macs.get(name), name in holders
            parts["endpoint", name] = Part(
                mac, partial(edges.endpoint_rules, endpoint, *mac, site, addressing)
            )
        if not self._network or fabric.graph is not self._network.fabric.graph:
            parts |= self._route_parts(fabric)
        parts = {name: part for name, part in parts.items() if self._current(name, part) is part}
        for part in paced(parts.values()):
            part.prepare()
        return parts

    def set_network(self, network: Network, parts: Parts) -> Changes:
        old, self._network = self._network, network
        is_readdressed = not old or old.macs is not network.macs
        return self._replace(parts | self._acquaintance_parts(self._acquaintances if is_readdressed else ()))

    def rules_of(self, service: Service | None, police: bool) -> ChainRules | None:
        """None for a chain that has no place in this site."""
        if not (service and service.scope and self.site.endpoint.keys() >= service.scope.endpoints):
            return None
        made = self._of_chain.setdefault(service, {})
        if police not in made:
            site, addressing, name = self.site, self.addressing, service.request.name
            heights = tuple(service.height(n) for n in range(len(service.scope.entries)))
            claim = Claim(service.scope, service.number, heights, site, addressing)
            classifiers = self._current(("classifiers", name), Part(claim, claim.placed))
            assert isinstance(classifiers.inputs, Claim)
            parts: Parts = {
                ("choices", name): Part(
                    object(), partial(edges.chain_rules, service, site, addressing, police)
                )
            }
            for path in service.paths:
                make = partial(path_rules, path, service, site, addressing)
                parts[name, path.id] = self._current((name, path.id), Part(path_inputs(path, service), make))
            for part in parts.values():
                part.prepare()
            made[police] = ChainRules(classifiers.inputs, parts | {("classifiers", name): classifiers})
        return made[police]

    def prepare(self, service: Service | None, police: bool) -> None:
        """Make all of a chain's rules now, so that `set_chains` is short."""
        for part in rules.parts.values() if (rules := self.rules_of(service, police)) else ():
            part.prepare()

    def has(self, name: str, service: Service | None, police: bool) -> bool:
        return self.chains.get(name) is service and self._held.get(name) is self.rules_of(service, police)

    def growth(self, name: str, service: Service | None, police: bool) -> Counter[int]:
        """How many more rules each switch would hold, less the few for new acquaintances."""
        old, new = self._held.get(name), self.rules_of(service, police)
        growth = new.counts() if new else Counter()
        growth.subtract(old.counts() if old else {})
        return growth

    def fill(self, network: Network, state: State) -> None:
        """Bring a book that is not in use up to date, without holding up other green threads."""
        self.set_network(network, self.network_parts(network))
        detour = Detour(lost=frozenset(i for i in state.instances if not self.site.hosts(*i)))
        police, names = state.policy.police, paced({**self.chains, **state.services})
        chains = ((name, detour.of(state.services.get(name))) for name in names)
        for some in in_parts((pair for pair in chains if not self.has(*pair, police)), CHAINS_AT_ONCE):
            for _, service in paced(some):
                self.prepare(service, police)
            self.set_chains(dict(some), police)

    def count(self, service: Service, police: bool) -> int:
        is_hosted = all(self.site.hosts(*instance) for instance in service.instances)
        rules = self.rules_of(service, police) if is_hosted else None
        return rules.counts().total() if rules else 0

    def set_chains(self, chains: Mapping[str, Service | None], police: bool) -> Changes:
        """None removes a chain."""
        rules = {name: self.rules_of(service, police) for name, service in chains.items()}
        old = [self._held.pop(name) for name in chains if name in self._held]
        self._held.update((name, own) for name, own in rules.items() if own)
        parts = {name: EMPTY for own in old for name in own.parts}
        pairs = [pair for own in old for pair in own.claim.acquaintances]
        self._acquaintances.subtract(pairs)
        for own in filter(None, rules.values()):
            parts |= own.parts
            self._acquaintances.update(own.claim.acquaintances)
            pairs += own.claim.acquaintances
        self.chains = self.chains.copy()  # Snapshots still have the old one.
        changed = [*(self.chains.pop(name, None) for name in chains), *chains.values()]
        self.chains.update((name, service) for name, service in chains.items() if service)
        if any(service and not service.request.vnfs for service in changed):
            exempt = [service for service in self.chains.values() if not service.request.vnfs]
            parts["multicast"] = Part(
                exempt, partial(edges.multicast_rules, exempt, self.site, self.addressing)
            )
        return self._replace(parts | self._acquaintance_parts(pairs))

    def _route_parts(self, fabric: Fabric) -> Parts:
        numbers, border = self.addressing.switches, fabric.layering.border
        targets = {switch: numbers[switch] for switch in (*self.site.servers_on, *self.site.endpoints_on)}
        width, bits = max(targets.values(), default=0) + 1, way_bits(fabric)
        nearer = routes.towards(fabric, targets, width)
        first = 1 << targets[border] if border in targets else 0
        reach = max(chain.from_iterable(nearer.values()), default=0).bit_length()
        to_border = sum(first << offset for offset in range(0, reach, width))

        def make(switch: int) -> Iterable[Placed]:
            rules = routes.switch_rules(fabric, switch, nearer[switch], to_border, width, bits)
            return zip(repeat(switch), rules)

        parts: Parts = {("routes", s): EMPTY for s in (self._network.fabric.graph if self._network else ())}
        for switch, cables in fabric.graph.items():
            inputs = cables, nearer[switch], fabric.layering.depth.get(switch), bits
            parts["routes", switch] = Part(inputs, partial(make, switch))
        return parts

    def _acquaintance_parts(self, pairs: Collection[tuple[int, str]]) -> Parts:
        parts: Parts = {}
        for switch, name in set(pairs):
            if self._acquaintances[switch, name]:
                mac = self._network.macs.get(name) if self._network else None
                make = partial(
                    edges.acquaintance_rules, switch, self.site.endpoint[name], mac, self.addressing
                )
                parts[switch, name] = Part([mac], make)
            else:
                del self._acquaintances[switch, name]
                parts[switch, name] = EMPTY
        return parts

    def _current(self, name: Hashable, part: Part) -> Part:
        """The book's own part of that name if it has the same inputs, and else this one."""
        held = self._parts.get(name, EMPTY)
        return held if held.inputs is part.inputs or held.inputs == part.inputs else part

    def _replace(self, parts: Parts) -> Changes:
        gone: dict[int, set[Item | Block]] = defaultdict(set)
        come: dict[int, set[Item | Block]] = defaultdict(set)
        for name, part in parts.items():
            old, new = self._parts.get(name, EMPTY), self._current(name, part)
            if new is not old:
                for side, items in ((gone, old.items), (come, new.items)):
                    for switch, own in items.items():
                        side[switch].update(own)
                self._parts[name] = new
                if new is EMPTY:
                    del self._parts[name]
        changes = {
            s: _apply(self.desired[s], by_key(gone[s] - come[s]), by_key(come[s] - gone[s]))
            for s in {*gone, *come}
        }
        return {switch: own for switch, own in changes.items() if own}


def by_key(items: Iterable[Item | Block]) -> dict[int, Item]:
    keyed: dict[int, Item] = {}
    for item in items:
        if isinstance(item, Block):
            keyed.update(item.rules)
        else:
            keyed[item.id if isinstance(item, Meter) else item.cookie] = item
    return keyed


def _apply(tables: Tables, gone: Mapping[int, Item], come: Mapping[int, Item]) -> dict[int, Item | None]:
    """A rule that has been made again with the same content has the same cookie, and is no change."""
    changes: dict[int, Item | None] = dict.fromkeys(gone.keys() - come.keys())
    for key in changes:
        tables.rules.pop(key, None)
        tables.meters.pop(key, None)
    for key, item in come.items() - gone.items():
        if isinstance(item, Meter):
            changes[key] = tables.meters[key] = item
        elif key in gone:
            tables.rules[key] = item
        else:
            changes[key] = tables.rules[key] = item
    return changes
