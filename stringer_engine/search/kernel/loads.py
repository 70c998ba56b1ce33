"""Adding and removing flow and instances, with every load and latency kept up to date, and undoing it.

A host's delay is always exact. A switch's delay is that of the last refresh, since all chains may pass it.
"""

from __future__ import annotations

import math

from stringer_engine.search import parameters
from stringer_engine.search.kernel.compiling import compiled
from stringer_engine.search.kernel.costs import delay, is_over, latency_penalty, queue, slope
from stringer_engine.search.kernel.state import NONE, RUNNING, STARTED, TRIAL, Array, Record, State

_COMPARED = 16


@compiled
def _enter(walk: Array, nodes: Array, count: int, node: int) -> int:
    walk[count].number, walk[count].amount = node, nodes[node].each
    return count + int(nodes[node].each > 0)


@compiled
def trace(s: State, path: int) -> int:
    """Lists in `walk` each node and link that a path loads, in order, with the load of a packet a second."""
    terms, nodes, walk, chain = s.terms, s.nodes, s.walk, s.chains[s.paths[path].chain]
    down, up, links, here = terms.size, 2 * terms.size, terms.has_links, chain.ingress
    count = _enter(walk, nodes, _enter(walk, nodes, 0, down) if links and chain.from_outside else 0, here)
    for step in range(chain.length + 1):
        visit = s.visits[path * terms.longest + min(step, chain.length - 1)]
        there = nodes[visit.host].parent if step < chain.length else chain.egress
        while here != there:
            # Switches are numbered depth first, so the way to a later one leads up to a common ancestor.
            child = there
            while nodes[child].parent > here:
                child = nodes[child].parent
            descends = there > here and nodes[child].parent == here
            if links:
                count = _enter(walk, nodes, count, down + child if descends else up + here)
            here = child if descends else nodes[here].parent
            count = _enter(walk, nodes, count, here)
        if step < chain.length:
            if links:
                count = _enter(walk, nodes, count, down + visit.host)
            walk[count].number, walk[count].amount = visit.host, s.service[visit.vnf, nodes[visit.host].kind]
            count = _enter(walk, nodes, count + 1, here)
    return _enter(walk, nodes, count, up) if links and chain.to_outside else count


@compiled
def _transit(terms: Record, nodes: Array, walk: Array, count: int) -> float:
    latency, in_hosts = 0.0, 0.0
    for item in range(count):
        node = nodes[walk[item].number]
        latency = latency * node.attempts + node.delay
        in_hosts += node.delay * (terms.switches <= walk[item].number < terms.size)
    return latency - in_hosts


@compiled
def _suspect(s: State, number: int) -> None:
    s.suspects[s.terms.suspects] = number
    s.terms.suspects += 1


@compiled
def _add_latency(s: State, number: int, latency: float) -> None:
    terms, chain = s.terms, s.chains[number]
    before = max(chain.latency - chain.max_latency, 0.0)
    after = max(chain.latency + latency - chain.max_latency, 0.0)
    terms.cost += latency_penalty(terms, chain, chain.latency + latency) - latency_penalty(
        terms, chain, chain.latency
    )
    chain.latency += latency
    terms.lateness += (after - before) / chain.max_latency
    terms.violations += (after > 0) - (before > 0)
    if after > 0 and not chain.suspect:
        chain.suspect = True
        _suspect(s, len(s.nodes) + number)


@compiled
def _count_latency(s: State, path: int, sign: float) -> None:
    terms, own = s.terms, s.paths[path]
    chain, latency = s.chains[own.chain], own.transit
    if chain.max_latency < math.inf:
        for step in range(chain.length):
            latency += s.nodes[s.visits[path * terms.longest + step].host].delay
        _add_latency(s, own.chain, sign * latency * own.flow / chain.rate)


@compiled
def _list_visits(s: State, path: int, listed: bool) -> None:
    visits, first = s.visits, path * s.terms.longest
    for number in range(first, first + s.chains[s.paths[path].chain].length):
        visit = visits[number]
        host = s.nodes[visit.host]
        if listed:
            visit.previous, visit.next, host.first_visit = NONE, host.first_visit, number
        elif visit.previous == NONE:
            host.first_visit = visit.next
        else:
            visits[visit.previous].next = visit.next
        if visit.next != NONE:
            visits[visit.next].previous = number if listed else visit.previous


@compiled
def _carry(s: State, path: int, flow: float) -> None:
    terms, own = s.terms, s.paths[path]
    before = own.flow
    terms.effort += 2
    _count_latency(s, path, -1.0)
    own.flow = 0.0
    if (flow > 0) != (before > 0):
        _list_visits(s, path, flow > 0)
        terms.cost += terms.path_cost if flow > 0 else -terms.path_cost
    for item in range(trace(s, path)):
        number = s.walk[item].number
        node = s.nodes[number]
        load = max(node.load + (flow - before) * s.walk[item].amount, 0.0)
        terms.cost += slope(node, min(load, node.load), max(load, node.load)) * (load - node.load)
        terms.violations += is_over(node, load) - is_over(node, node.load)
        if is_over(node, load) and not node.suspect:
            node.suspect = True
            _suspect(s, number)
        node.load, node.packets = load, node.packets + flow - before
        if terms.has_limits and terms.switches <= number < terms.size:
            rise, visit = delay(node, load, node.packets) - node.delay, node.first_visit
            node.delay += rise
            while visit != NONE:
                other = s.paths[s.visits[visit].path]
                chain, visit = s.chains[other.chain], s.visits[visit].next
                terms.effort += 0.05
                if chain.max_latency < math.inf:
                    _add_latency(s, other.chain, rise * other.flow / chain.rate)
    own.flow = flow
    _count_latency(s, path, 1.0)


@compiled
def set_flow(s: State, path: int, flow: float) -> None:
    change = s.journal[s.terms.changes]
    change.path, change.flow = path, s.paths[path].flow
    s.terms.changes += 1
    _carry(s, path, flow)


@compiled
def add_trial(s: State, flow: float) -> bool:
    """Sends more of the trial path's chain over its hosts. False if the arrays are full."""
    terms, number = s.terms, s.paths[TRIAL].chain
    chain = s.chains[number]
    if terms.free == 0 or 2 * terms.changes > len(s.journal):
        return False
    path = chain.first_path
    for _ in range(_COMPARED):
        if path == NONE:
            break
        same = 0
        for step in range(chain.length):
            same += s.visits[path * terms.longest + step].host == s.visits[step].host
        if same == chain.length:
            set_flow(s, path, s.paths[path].flow + flow)
            return True
        path = s.paths[path].next
    terms.free -= 1
    path = s.free[terms.free]
    own = s.paths[path]
    own.chain, own.previous, own.next, chain.first_path = number, NONE, chain.first_path, path
    if own.next != NONE:
        s.paths[own.next].previous = path
    for step in range(chain.length):
        visit = s.visits[path * terms.longest + step]
        visit.host, visit.vnf, visit.path = s.visits[step].host, s.steps[chain.first_step + step], path
    if chain.max_latency < math.inf:
        own.transit = _transit(terms, s.nodes, s.walk, trace(s, path))
    set_flow(s, path, flow)
    return True


@compiled
def _toggle(s: State, vnf: int, host: int) -> None:
    terms, node = s.terms, s.nodes[host]
    s.placed[vnf, host] ^= STARTED
    sign = 1 if s.placed[vnf, host] & STARTED else -1
    terms.servers += (node.instances + sign > 0) - (node.instances > 0)
    node.instances += sign
    terms.cost += terms.change_cost * (-sign if s.placed[vnf, host] & RUNNING else sign)


@compiled
def toggle(s: State, vnf: int, host: int) -> None:
    """Starts an instance, or stops it."""
    change = s.journal[s.terms.changes]
    change.path, change.vnf, change.host = NONE, vnf, host
    s.terms.changes += 1
    _toggle(s, vnf, host)


@compiled
def undo(s: State, first: int) -> None:
    """Takes back the changes from `first` on. They stay in the journal, for `commit` to clear."""
    for number in range(s.terms.changes - 1, first - 1, -1):
        change = s.journal[number]
        if change.path == NONE:
            _toggle(s, change.vnf, change.host)
        else:
            _carry(s, change.path, change.flow)


@compiled
def commit(s: State) -> None:
    """Empties the journal, and frees the paths that it left without flow."""
    terms = s.terms
    for number in range(terms.changes):
        path = s.journal[number].path
        own = s.paths[max(path, TRIAL)]
        if path != NONE and own.flow == 0 and own.chain != NONE:
            if own.previous == NONE:
                s.chains[own.chain].first_path = own.next
            else:
                s.paths[own.previous].next = own.next
            if own.next != NONE:
                s.paths[own.next].previous = own.previous
            own.chain, s.free[terms.free] = NONE, path
            terms.free += 1
    terms.changes = 0


@compiled
def refresh(s: State) -> None:
    """Works out every load and latency anew, lists the violations and eases the other penalties."""
    terms, nodes, walk = s.terms, s.nodes, s.walk
    terms.effort += len(nodes) / 10 + len(s.paths) - terms.free
    for node in nodes:
        node.load, node.packets = node.base_load, node.base_packets
    for chain in s.chains:
        path = chain.first_path
        while path != NONE:
            for item in range(trace(s, path)):
                nodes[walk[item].number].load += s.paths[path].flow * walk[item].amount
                nodes[walk[item].number].packets += s.paths[path].flow
            path = s.paths[path].next
    terms.suspects, terms.lateness = 0, 0.0
    for number in range(len(nodes)):
        node = nodes[number]
        if number < terms.size:
            load = max(node.load, node.expected) if number < terms.switches else node.load
            node.delay, node.attempts = delay(node, load, node.packets), 1 / (1 - queue(node, load)[1])
            node.weight = terms.latency_cost * node.members
        if terms.learning and terms.move_cost == 0:
            pressure = max(min(node.load / node.goal - 1, 0.1), -0.1)
            node.toll = max(node.toll + parameters.TOLL_STEP * node.base_penalty * pressure, 0.0)
        node.suspect = is_over(node, node.load)
        if node.suspect:
            _suspect(s, number)
        else:
            node.penalty = max(node.penalty * parameters.FORGETTING, node.base_penalty)
    for number in range(len(s.chains)):
        chain = s.chains[number]
        chain.suspect = True  # So that the sum does not list it.
        chain.latency, path = 0.0, chain.first_path if chain.max_latency < math.inf else NONE
        while path != NONE:
            s.paths[path].transit = _transit(terms, nodes, walk, trace(s, path))
            _count_latency(s, path, 1.0)
            path = s.paths[path].next
        chain.suspect = chain.missing > 0 or chain.latency > chain.max_latency
        if chain.suspect:
            _suspect(s, len(nodes) + number)
        else:
            chain.penalty = max(chain.penalty * parameters.FORGETTING, terms.base_penalty)
    terms.violations = terms.suspects
