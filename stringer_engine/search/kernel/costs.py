"""What a routing costs: the packets that wait in queues, and penalties for overload and lateness.

By Little's law the packets in all queues are the mean latency times the traffic.
"""

from __future__ import annotations

import math

from stringer_engine.search import parameters
from stringer_engine.search.kernel.compiling import inlined
from stringer_engine.search.kernel.state import DUST, Record


@inlined
def queue(node: Record, load: float) -> tuple[float, float]:
    """A packet's stay in service times and its chance of a drop, as `finite_queue`, up to full load."""
    if load < node.calm:
        return 1 / (1 - load), 0.0
    load = min(load, 1 - 1e-5)
    tail = load**node.buffer
    return 1 / (1 - load) - node.buffer * tail / (1 - tail), (1 - load) * tail / (1 - load * tail)


@inlined
def delay(node: Record, load: float, packets: float) -> float:
    """The seconds that a packet spends in a switch or host, as `node_queues` has them."""
    if node.each > 0:
        return float(queue(node, load)[0] * node.each * node.members)
    return queue(node, load)[0] * load / packets if packets > 0 else 0.0


@inlined
def slope(node: Record, low: float, high: float) -> float:
    """The mean cost of a unit of load between two loads."""
    cost = node.toll
    if high < node.calm:
        cost += node.weight / ((1 - low) * (1 - high))
    elif node.weight > 0:
        top = max(high, low + 1e-4)
        cost += node.weight * (top * queue(node, top)[0] - low * queue(node, low)[0]) / (top - low)
    if high > node.onset:
        start = max(low, node.onset)
        part = 1.0 if low >= node.onset else (high - start) / (high - low)
        cost += node.penalty * part * (1 + (start + high - 2 * node.onset) / (node.onset * parameters.BEND))
    return float(cost)


@inlined
def is_over(node: Record, load: float) -> bool:
    return bool(load > node.goal * (1 + 3 * DUST))


@inlined
def latency_penalty(terms: Record, chain: Record, latency: float) -> float:
    over = max(latency / chain.max_latency - 1 + terms.latency_margin, 0.0)
    # It starts gently, and flattens again: near full load a delay soars, and would outweigh all else.
    return float(
        chain.penalty * over * (0.25 + (1 + min(over / parameters.LATENCY_BEND, 1)) / (1 + over / 2))
    )


@inlined
def within_limit(node: Record, load: float, each: float, flow: float, splittable: bool) -> float:
    """How much of a flow the node's limit lets in, where one packet a second adds the load `each`."""
    if load + flow * each <= node.limit * (1 + DUST):
        return flow
    return float((node.limit - load) / each) if splittable and load < node.limit * (1 - DUST) else 0.0


@inlined
def piece(terms: Record, node: Record, load: float, each: float, flow: float, splittable: bool) -> float:
    """How much of a flow to send one way: what fills the node up to its penalty, or else a step beyond."""
    if splittable and load + flow * each > node.onset * (1 + DUST):
        room = node.onset - load
        flow = min(
            flow, (room if room > node.onset * terms.sliver else max(load, node.onset) * terms.step) / each
        )
    return within_limit(node, load, each, flow, splittable)


@inlined
def unit_cost(terms: Record, node: Record, load: float, each: float, flow: float, splittable: bool) -> float:
    """For each packet a second of the piece that the node would take; infinite if it can take none."""
    part = piece(terms, node, load, each, flow, splittable)
    if part <= 0:
        return math.inf
    splitting = terms.path_cost * (1 - part / flow) / flow
    return float(slope(node, load, load + part * each) * each + min(splitting, each * node.penalty / 4))
