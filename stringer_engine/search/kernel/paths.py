"""A chain's cheapest path, by dynamic programming over its steps and the tree. Every rule bears on it here.

On a large tree only the racks of a few *anchor* hosts are searched, so that a search takes constant time.
"""

from __future__ import annotations

import math

from stringer_engine.search import parameters
from stringer_engine.search.kernel.chance import below, uniform
from stringer_engine.search.kernel.compiling import compiled
from stringer_engine.search.kernel.costs import (
    delay,
    is_over,
    latency_penalty,
    piece,
    unit_cost,
    within_limit,
)
from stringer_engine.search.kernel.loads import add_trial, toggle, trace, undo
from stringer_engine.search.kernel.state import NONE, STARTED, TRIAL, Array, Record, State


@compiled
def _bar_partners(s: State, chain: Record) -> None:
    """Marks the racks and pods that the chain's partners use."""
    terms = s.terms
    terms.ban += 1
    for number in range(chain.first_partner, chain.first_partner + chain.partners):
        other = s.chains[s.partners[number].chain]
        path = other.first_path
        while path != NONE:
            for step in range(other.length if s.paths[path].flow > 0 else 0):
                host = s.nodes[s.visits[path * terms.longest + step].host]
                if s.partners[number].by_pod:
                    s.nodes[host.pod].barred_pod = terms.ban
                else:
                    s.nodes[host.parent].barred_rack = terms.ban
            path = s.paths[path].next


@compiled
def _may_serve(terms: Record, nodes: Array, host: Record, service: float, placed: int) -> bool:
    """Whether a host runs a VNF or may start it, outside the regions of the chain's partners."""
    may_start = host.instances < host.slots and (host.instances > 0 or terms.servers < terms.budget)
    return bool(
        (placed & STARTED or (may_start and service > 0))
        and nodes[host.parent].barred_rack != terms.ban
        and nodes[host.pod].barred_pod != terms.ban
    )


@compiled
def _include(terms: Record, nodes: Array, scope: Array, switch: int) -> None:
    """Adds a switch to the scope, after all that are above it."""
    while nodes[switch].seen != terms.mark:
        top = switch
        while top > 0 and nodes[nodes[top].parent].seen != terms.mark:
            top = nodes[top].parent
        nodes[top].seen, nodes[top].place = terms.mark, terms.scope
        scope[terms.scope].node, scope[terms.scope].parent = top, nodes[nodes[top].parent].place
        terms.scope += 1


@compiled
def _collect(s: State, chain: Record, step: int) -> None:
    """Lists the hosts for a step: those near the anchors and, if all of them are full, the next with room."""
    terms, nodes, found = s.terms, s.nodes, s.candidates[step]
    vnf, servers, mark = s.steps[chain.first_step + step], terms.size - terms.switches, terms.mark + step + 1
    placed, opens, count, roomy = s.placed[vnf], terms.opening_cost < math.inf, 0, 0
    for turn in range(1 if terms.whole_tree else terms.anchors + 1):
        host, span, beyond = terms.switches, servers, turn == terms.anchors and not terms.whole_tree
        if not terms.whole_tree:
            anchor = s.anchors[0 if beyond else turn]
            rack = nodes[nodes[anchor].parent]
            host = (
                max(rack.first_host, anchor - parameters.WINDOW // 2)
                if rack.hosts > parameters.WINDOW
                else rack.first_host
            )
            span = servers if beyond else min(rack.hosts, parameters.WINDOW)
        for scanned in range(span):
            if beyond and (roomy or (count and scanned > terms.reach)):
                break
            if (placed[host] & STARTED or opens) and nodes[host].seen != mark:
                node = nodes[host]
                has_room = node.load < node.onset * (1 - terms.sliver)
                is_better = has_room and (placed[host] & STARTED or count < parameters.WINDOW)
                if (is_better or not (beyond and count)) and _may_serve(
                    terms, nodes, node, s.service[vnf, node.kind], placed[host]
                ):
                    node.seen, count, roomy = mark, count + 1, roomy + has_room * (placed[host] & STARTED)
                    found[count] = host
                    _include(terms, nodes, s.scope, node.parent)
            terms.effort += 1 / 32
            host = host + 1 if host + 1 < terms.size else terms.switches
    found[0] = count
    terms.effort += count


@compiled
def _crossing(terms: Record, node: Record, chain: Record, flow: float, times: int) -> float:
    """What passing a switch or link costs a packet, if its path will probably do so that many times."""
    if node.each == 0:
        return 0.0
    if node.banned == terms.ban or within_limit(node, node.load, node.each, flow, chain.splittable) <= 0:
        return math.inf
    cost = unit_cost(terms, node, node.load, node.each * times, flow, chain.splittable) / times
    return float(min(cost, 1e3 * node.penalty * node.each) if cost == math.inf else cost)


@compiled
def _solve_step(s: State, chain: Record, step: int, flow: float, urgency: float) -> None:
    """By switch and descents left, the least cost of this step and all after it, and the host to go to."""
    terms, nodes, scope = s.terms, s.nodes, s.scope
    limited, width = int(chain.descents != NONE), max(chain.descents, 0) + 1
    table, cells = s.table, terms.scope * width
    for cell in range(step * cells, (step + 1) * cells):
        table[cell].cost = math.inf
    for place in range(terms.scope):
        scope[place].cheapest = math.inf
    for left in range(width if step == chain.length else 0):
        table[step * cells + nodes[chain.egress].place * width + left].cost = 0.0
    for number in range(s.candidates[step, 0] if step < chain.length else 0):
        host, vnf = s.candidates[step, number + 1], s.steps[chain.first_step + step]
        node = nodes[host]
        each, load = s.service[vnf, node.kind], node.load + node.pending * flow
        cost = unit_cost(terms, node, load, each, flow, chain.splittable)
        if not s.placed[vnf, host] & STARTED:
            # Starting an instance that is running anyway is cheaper.
            cost += terms.opening_cost * each / (1 + s.placed[vnf, host])
            cost += 0.0 if _may_serve(terms, nodes, node, each, 0) else math.inf
        if terms.has_links:
            cost += _crossing(terms, nodes[terms.size + host], chain, flow, 1)
        if cost == math.inf or node.banned == terms.ban:
            continue
        place, noise = nodes[node.parent].place, 1 + terms.noise * uniform(terms)
        if cost * noise >= scope[place].cheapest:
            continue
        if terms.has_limits:
            part = piece(terms, node, load, each, flow, chain.splittable)
            after, packets = load + part * each, node.packets + part + node.pending / each * flow
            # A host that will be busier in the end is as slow as that already.
            busier = max(node.expected / after, 1.0)
            cost += urgency * delay(node, after * busier, packets * busier)
            rise, visit = delay(node, after, packets) - node.delay, node.first_visit
            while visit != NONE:
                path = s.paths[s.visits[visit].path]
                other, visit = s.chains[path.chain], s.visits[visit].next
                terms.effort += 0.03
                later = other.latency + rise * path.flow / other.rate
                if later > other.max_latency * (1 - terms.latency_margin) and rise > 0:
                    cost += (
                        latency_penalty(terms, other, later) - latency_penalty(terms, other, other.latency)
                    ) / part
        scope[place].cheapest = min(cost * noise, scope[place].cheapest)
        cost = cost * noise + scope[place].back
        for left in range(width):
            here = table[step * cells + place * width + left]
            total = cost + table[(step + 1) * cells + place * width + left].cost
            if total < here.cost:
                here.cost, here.host, here.descents = total, host, left
    # The way to a host leads up and then down, so settle the ways down first.
    for turn in range(1 - terms.scope, terms.scope):
        branch, going_down = scope[abs(turn)], turn < 0
        own, above = step * cells + abs(turn) * width, step * cells + branch.parent * width
        for left in range(limited if going_down else 0, width):
            here = table[(above if going_down else own) + left]
            there = table[own + left - limited if going_down else above + left]
            total = there.cost + (branch.down if going_down else branch.up)
            if total < here.cost:
                here.cost, here.host, here.descents = total, there.host, there.descents
    terms.effort += cells


@compiled
def _cheapest_path(s: State, chain: Record, flow: float, urgency: float) -> int:
    """Makes it the trial path, and starts the instances that it lacks. Returns the steps that got a host."""
    terms, nodes = s.terms, s.nodes
    terms.mark, terms.scope = terms.mark + terms.longest + 1, 0
    _include(terms, nodes, s.scope, chain.ingress)
    _include(terms, nodes, s.scope, chain.egress)
    for step in range(chain.length):
        _collect(s, chain, step)
    for place in range(terms.scope):
        branch = s.scope[place]
        node = nodes[branch.node]
        times = chain.length + 1 if nodes[node.first_host].parent == branch.node else 2
        branch.back = branch.down = _crossing(terms, node, chain, flow, times) + urgency * node.delay
        branch.up = s.scope[branch.parent].back
        if terms.has_links:
            branch.down += _crossing(terms, nodes[terms.size + branch.node], chain, flow, 1)
            branch.up += _crossing(terms, nodes[2 * terms.size + branch.node], chain, flow, 1)
    for step in range(chain.length, -1, -1):
        _solve_step(s, chain, step, flow, urgency)

    place = nodes[chain.ingress].place
    left = max(chain.descents, 0)
    width = max(chain.descents, 0) + 1
    step = 0
    while step < chain.length:
        cell, vnf = s.table[(step * terms.scope + place) * width + left], s.steps[chain.first_step + step]
        # The table takes the steps as independent. They are not if two want one host, or one free server.
        if (
            cell.cost < math.inf
            and step
            and (nodes[cell.host].pending or not s.placed[vnf, cell.host] & STARTED)
        ):
            _solve_step(s, chain, step, flow, urgency)
        if cell.cost == math.inf:
            break
        if not s.placed[vnf, cell.host] & STARTED:
            toggle(s, vnf, cell.host)
        node = nodes[cell.host]
        node.pending += s.service[vnf, node.kind]
        s.visits[step].host, s.visits[step].vnf = cell.host, vnf
        place, left, step = nodes[node.parent].place, cell.descents, step + 1
    for done in range(step):
        nodes[s.visits[done].host].pending = 0.0
    return step


@compiled
def _room(s: State, flow: float, heed_goals: bool) -> tuple[float, int, bool]:
    """How much of a flow the trial path takes, the node that decides it, and whether that passes a goal."""
    terms, nodes, splittable = s.terms, s.nodes, s.chains[s.paths[TRIAL].chain].splittable
    count, tightest, overflows = trace(s, TRIAL), NONE, False
    for item in range(count):
        nodes[s.walk[item].number].pending += s.walk[item].amount
    for item in range(count):
        node = nodes[s.walk[item].number]
        part = within_limit(node, node.load, node.pending, flow, splittable)
        if heed_goals:
            part = piece(terms, node, node.load, node.pending, part, splittable)
        if part < flow:
            flow, tightest = part, s.walk[item].number
    for item in range(count):
        node = nodes[s.walk[item].number]
        overflows |= is_over(node, node.load + node.pending * flow)
        node.pending = 0.0
    return flow, tightest, overflows


@compiled
def follow(s: State, number: int, flow: float) -> float:
    """Sends a chain over the trial path's hosts if its rules allow; returns how much of the flow fitted."""
    terms, nodes, chain = s.terms, s.nodes, s.chains[number]
    s.paths[TRIAL].chain = number
    _bar_partners(s, chain)
    for step in range(chain.length):
        host, vnf = s.visits[step].host, s.steps[chain.first_step + step]
        if not _may_serve(terms, nodes, nodes[host], s.service[vnf, nodes[host].kind], s.placed[vnf, host]):
            return 0.0
        s.visits[step].vnf = vnf
        if not s.placed[vnf, host] & STARTED:
            toggle(s, vnf, host)
    descents, before = 0, chain.ingress
    for item in range(trace(s, TRIAL) if chain.descents != NONE else 0):
        node = s.walk[item].number
        if node < terms.switches:
            descents, before = descents + (node > before), node
    flow = _room(s, flow, False)[0] if descents <= max(chain.descents, 0) else 0.0
    return flow if flow > 0 and add_trial(s, flow) else 0.0


@compiled
def route(s: State, number: int, flow: float, most: float, urgency: float, draws: int) -> bool:
    """Sends that much of a chain over its cheapest paths, at `most` so much at a time. False if it cannot.

    Its own latency counts by `urgency`. Each path gets `draws` random anchors besides those that are set,
    and more if none of them has room.
    """
    terms, chain = s.terms, s.chains[number]
    s.paths[TRIAL].chain, anchors, bans, drawn = number, terms.anchors, 0, draws
    urgency /= chain.rate * chain.max_latency
    _bar_partners(s, chain)
    while flow > 0 and bans <= parameters.MOST_BANS:
        for _ in range(drawn):
            s.anchors[terms.anchors] = terms.switches + below(terms, terms.size - terms.switches)
            terms.anchors += 1
        wanted, changes = most if chain.splittable and flow > most * 1.01 else flow, terms.changes
        steps = _cheapest_path(s, chain, wanted, urgency)
        terms.anchors = anchors
        part, culprit, overflows = _room(s, wanted, True) if steps == chain.length else (0.0, NONE, True)
        widen = overflows and not terms.whole_tree and drawn > 0 and anchors + 4 * drawn <= len(s.anchors)
        if part > 0 and not widen:
            if not add_trial(s, part):
                return False
            flow, drawn = flow - part, draws
            continue
        undo(s, changes)
        terms.changes = changes
        if widen:
            drawn *= 4
        elif steps:
            s.nodes[s.visits[0].host if culprit == NONE else culprit].banned = terms.ban
            bans += 1
        else:
            break
    return flow <= 0


@compiled
def anchor_at_ends(s: State, chain: Record) -> None:
    terms = s.terms
    for end in (chain.ingress, chain.egress):
        if end > 0 and s.nodes[end].hosts:
            s.anchors[terms.anchors] = s.nodes[end].first_host + below(terms, s.nodes[end].hosts)
            terms.anchors += 1
