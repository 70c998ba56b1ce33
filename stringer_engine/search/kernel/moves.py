"""A move takes a few paths away, perhaps changes what some hosts run, and routes those chains again."""

from __future__ import annotations

from stringer_engine.search import parameters
from stringer_engine.search.kernel.chance import below, happens, uniform
from stringer_engine.search.kernel.compiling import compiled
from stringer_engine.search.kernel.loads import set_flow, toggle
from stringer_engine.search.kernel.paths import anchor_at_ends, follow, route
from stringer_engine.search.kernel.state import NONE, STARTED, Record, State


@compiled
def _host_under(terms: Record, node: Record) -> int:
    if node.hosts == 0:
        return int(terms.switches + below(terms, terms.size - terms.switches))
    return int(node.first_host + below(terms, node.hosts))


@compiled
def _some_visit(s: State, host: int) -> int:
    chosen, visit, count = NONE, s.nodes[host].first_visit, 0
    while visit != NONE and count < len(s.ruined):
        count += 1
        chosen = visit if below(s.terms, count) == 0 else chosen
        visit = s.visits[visit].next
    return chosen


@compiled
def _visit_of(s: State, chain: Record) -> int:
    """A step of one of the chain's paths."""
    terms, path = s.terms, chain.first_path
    while path != NONE and s.paths[path].next != NONE and happens(terms, parameters.NEXT_PATH):
        path = s.paths[path].next
    return NONE if path == NONE else int(path * terms.longest + below(terms, chain.length))


@compiled
def _some_instance(s: State, host: int) -> int:
    """One of the host's VNFs, or NONE for a free slot."""
    terms, node = s.terms, s.nodes[host]
    skip = below(terms, node.instances + (node.instances < node.slots))
    for vnf in range(len(s.placed) if skip < node.instances else 0):
        skip -= s.placed[vnf, host] & STARTED
        if skip < 0:
            return vnf
    return NONE


@compiled
def _other_host(s: State, host: int, vnf: int) -> int:
    """A host near this one or anywhere; if a VNF is given, an idle one of those that run it."""
    terms, chosen = s.terms, NONE
    for _ in range(1 + below(terms, 2 if vnf == NONE else 4)):
        region = s.nodes[host].parent
        while region > 0 and happens(terms, parameters.FARTHER):
            region = s.nodes[region].parent
        other = _host_under(terms, s.nodes[region])
        for _ in range(0 if vnf == NONE else terms.reach):
            if other != host and s.placed[vnf, other] & STARTED:
                break
            other = other + 1 if other + 1 < terms.size else terms.switches
        if chosen == NONE or s.nodes[other].load < s.nodes[chosen].load:
            chosen = other
    return chosen


@compiled
def _ruin(s: State, path: int, fraction: float) -> bool:
    """Takes that much of a path's flow away, to be routed again."""
    terms, own = s.terms, s.paths[path]
    chain = s.chains[own.chain]
    if chain.pinned or own.flow == 0 or terms.ruined == len(s.ruined):
        return False
    item = s.ruined[terms.ruined]
    item.number, item.amount = path, own.flow * fraction if chain.splittable else own.flow
    terms.ruined += 1
    set_flow(s, path, own.flow - item.amount)
    # Where a host has several slots, the paths decide what it runs.
    for step in range(chain.length if terms.opening_cost == 0 else 0):
        gone = s.visits[path * terms.longest + step]
        visit = s.nodes[gone.host].first_visit
        while visit != NONE and s.visits[visit].vnf != gone.vnf:
            visit = s.visits[visit].next
        if visit == NONE and s.nodes[gone.host].slots > 1 and s.placed[gone.vnf, gone.host] & STARTED:
            toggle(s, gone.vnf, gone.host)
    return True


@compiled
def _ruin_some(s: State, host: int, count: int) -> None:
    for _ in range(count):
        visit = _some_visit(s, host)
        if visit != NONE:
            _ruin(s, s.visits[visit].path, 1.0)


@compiled
def _replace(s: State, host: int, old: int, new: int) -> bool:
    """Stops one VNF on a host, with its paths, and starts another. Either may be NONE."""
    node, visit = s.nodes[host], s.nodes[host].first_visit
    if new != NONE and (s.service[new, node.kind] == 0 or s.placed[new, host] & STARTED):
        return False
    while visit != NONE:
        if s.visits[visit].vnf != old:
            visit = s.visits[visit].next
        elif _ruin(s, s.visits[visit].path, 1.0):
            visit = node.first_visit
        else:
            return False
    if old != NONE and s.placed[old, host] & STARTED:
        toggle(s, old, host)
    if new != NONE:
        toggle(s, new, host)
    return True


@compiled
def _swap(s: State, one: int, vnf: int, other: int) -> bool:
    """Two hosts exchange instances. Often the paths move with them."""
    terms, theirs, first = s.terms, _some_instance(s, other), s.terms.ruined
    if not (_replace(s, one, vnf, theirs) and _replace(s, other, theirs, vnf)):
        return False
    chance = uniform(terms) * 2
    for number in range(first, terms.ruined):
        item, mine = s.ruined[number], s.paths[s.ruined[number].number].chain
        for step in range(s.chains[mine].length):
            visit = s.visits[item.number * terms.longest + step]
            moves = (visit.host == one and visit.vnf == vnf) or (visit.host == other and visit.vnf == theirs)
            s.visits[step].host = one + other - visit.host if moves else visit.host
        if uniform(terms) < chance:
            item.amount -= follow(s, mine, item.amount)
    return True


@compiled
def _clear_way(s: State, chain: Record, host: int) -> bool:
    """For a chain with no path: moves its partners, and may start its VNFs round a host."""
    terms, rack = s.terms, s.nodes[s.nodes[host].parent]
    for number in range(chain.first_partner, chain.first_partner + chain.partners):
        path = (
            s.chains[s.partners[number].chain].first_path if happens(terms, parameters.MOVE_PARTNER) else NONE
        )
        while path != NONE:
            _ruin(s, path, 1.0)
            path = s.paths[path].next
    chance = uniform(terms)
    for step in range(chain.length):
        vnf, present = s.steps[chain.first_step + step], 0
        for other in range(rack.first_host, rack.first_host + min(rack.hosts, terms.reach)):
            present += s.placed[vnf, other] & STARTED
        if not present and uniform(terms) < chance:
            other = _host_under(terms, rack if happens(terms, parameters.OWN_RACK) else s.nodes[0])
            if not _replace(s, other, _some_instance(s, other), vnf):
                return False
    return True


@compiled
def _recreate(s: State, threshold: float) -> bool:
    """Routes what was ruined: in a random order, or the largest first."""
    terms, ruined = s.terms, s.ruined
    by_size, anchors = uniform(terms) < 0.5, terms.anchors
    for _ in range(terms.ruined):
        best, top = 0, 0.0
        for number in range(terms.ruined):
            rank = ruined[number].amount if by_size else uniform(terms) * (ruined[number].amount > 0)
            best, top = (number, rank) if rank > top else (best, top)
        if top == 0:
            break
        path, flow = ruined[best].number, 0.0
        mine = s.paths[path].chain
        for number in range(terms.ruined):
            if s.paths[ruined[number].number].chain == mine:
                flow, ruined[number].amount = flow + ruined[number].amount, 0.0
        chain = s.chains[mine]
        for step in range(chain.length):
            s.anchors[anchors + step] = s.visits[path * terms.longest + step].host
        terms.anchors = anchors + chain.length
        anchor_at_ends(s, chain)
        most = flow / (2 + below(terms, 3)) if happens(terms, parameters.IN_PIECES) else flow
        if terms.cost > threshold or not route(s, mine, flow, most, chain.penalty * uniform(terms) ** 3, 0):
            return False
    return True


@compiled
def _reshape(s: State, host: int, visit: int, vnf: int, other: int) -> bool:
    """Swaps the host's instance with the other's, gives the other one of its own, or stops it."""
    terms, choice = s.terms, uniform(s.terms)
    if choice < parameters.SWAP:
        return _swap(s, host, vnf, other)
    if choice > 1 - parameters.STOP:
        return _replace(s, host, vnf, NONE)
    if visit != NONE and happens(terms, parameters.OTHER_STEP):
        chain = s.chains[s.paths[s.visits[visit].path].chain]
        vnf = s.steps[chain.first_step + below(terms, chain.length)]
    _ruin_some(s, host, 1 + below(terms, 3))
    return _replace(s, other, _some_instance(s, other), vnf)


@compiled
def _twin(s: State, visit: int) -> int:
    """A host of a chain with the same VNFs and nearly the same rate, whose path is ruined.

    Exchanging two such chains changes every load only a little, which is what a tight packing needs.
    """
    place = s.chains[s.paths[s.visits[visit].path].chain].place - parameters.TWINS_SMALLER
    place += below(s.terms, parameters.TWINS_SMALLER + parameters.TWINS_LARGER)
    twin = _visit_of(s, s.chains[s.chains[min(max(place, 0), len(s.chains) - 1)].similar])
    if twin != NONE:
        _ruin(s, s.visits[twin].path, 1.0)
    return int(s.visits[visit if twin == NONE else twin].host)


@compiled
def move(s: State, suspect: int, threshold: float, reshaping: float) -> bool:
    """Tries a move at a suspect, or anywhere. False if it fails or costs more than the threshold."""
    terms, nodes = s.terms, s.nodes
    number = suspect - len(nodes) if suspect >= len(nodes) else below(terms, len(s.chains))
    chain, visit = s.chains[number], _visit_of(s, s.chains[number])
    host = _host_under(terms, nodes[chain.ingress]) if visit == NONE else s.visits[visit].host
    if 0 <= suspect < len(nodes) or (suspect == NONE and happens(terms, parameters.AT_HOST)):
        host = _host_under(terms, nodes[max(suspect, 0) % terms.size])
        visit = _some_visit(s, host)
    vnf = _some_instance(s, host) if visit == NONE else s.visits[visit].vnf
    missing = suspect >= len(nodes) and chain.missing > 0
    exchanges = visit != NONE and not missing and happens(terms, parameters.EXCHANGE)
    reshapes = not (missing or exchanges) and happens(terms, reshaping)
    other = _twin(s, visit) if exchanges else _other_host(s, host, NONE if reshapes else vnf)
    if visit != NONE and not exchanges:
        # A chain's other choices lie round its ends, which may be far from where it is served.
        served = s.chains[s.paths[s.visits[visit].path].chain]
        if served.ingress + served.egress and happens(terms, parameters.NEAR_ENDS):
            other = _host_under(terms, nodes[served.ingress if uniform(terms) < 0.5 else served.egress])
    s.anchors[0], s.anchors[1], terms.anchors = host, other, 2
    if missing and (chain.pinned or not _clear_way(s, chain, host)):
        return False
    if reshapes and not _reshape(s, host, visit, vnf, other):
        return False
    if visit != NONE and (not reshapes or uniform(terms) < 0.5):
        partly = not exchanges and happens(terms, parameters.PARTLY)
        _ruin(s, s.visits[visit].path, 10 ** (-2.5 * uniform(terms)) if partly else 1.0)
    if not exchanges and happens(terms, parameters.CROWD_RESHAPING if reshapes else parameters.CROWD):
        _ruin_some(s, host, below(terms, 3))
        _ruin_some(s, other, 1 + below(terms, 3))
    while happens(terms, parameters.SPREAD_EXCHANGING if exchanges else parameters.SPREAD):
        neighbour = _host_under(terms, nodes[nodes[s.anchors[below(terms, 2)]].parent])
        if not exchanges and not happens(terms, parameters.SAME_RACK):
            neighbour = _other_host(s, neighbour, NONE)
        _ruin_some(s, neighbour, 1 if exchanges else 1 + below(terms, 3))
    threshold -= terms.move_cost * terms.ruined
    if missing:
        threshold += 100 * chain.penalty
        anchor_at_ends(s, chain)
        if not route(s, number, chain.missing, chain.missing, chain.penalty * uniform(terms), 0):
            return False
    return _recreate(s, threshold) and terms.cost < threshold and terms.servers <= terms.budget
