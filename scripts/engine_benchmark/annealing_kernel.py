"""The compiled inner loop of the annealing: moves, their cost, and undoing them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numba import njit

from stringer_engine.model.tree import Floats, Ints

Function = TypeVar("Function", bound=Callable[..., Any])

GRID = 1000
_SLOT = 1000
"""An instance or a server too many, in hops too many. So high that no move adds one."""
_STRIDES = (1, 37, 41, 43, 47, 53)
"""Each passes every one of up to 36 hosts, in another order."""


class Model(NamedTuple):
    """Loads are kept for each node, then each link going down, then each link going up."""

    legs: Ints
    """By two switches, the loads that the way between them adds to, ended by -1."""
    distance: Ints
    rack: Ints
    slots: Ints
    service: Floats
    """By VNF and host; infinite where it cannot run."""
    capacity: Floats
    links: Ints
    """The loads of the links that have a rate."""
    queued: Floats
    """By node and utilization, the packets in it."""
    visits: Ints
    """For each: its VNF, its parcel, and whether it is the parcel's first and its last."""
    parcels: Ints
    """For each: its chain, its first switch, its last switch, and its most hops between switches."""
    flow: Floats
    allowance: Floats
    """For each chain, its rate times its `max_latency`."""
    apart: Ints
    """Two chains, and a range of nodes, the servers of a rack or a pod, that only one of them may use."""
    peak: float
    servers: int
    scale: float


class State(NamedTuple):
    host: Ints
    load: Floats
    work: Floats
    """The utilization of each node."""
    passing: Floats
    """By chain and node, packets a second."""
    users: Ints
    """By VNF and host, the visits."""
    instances: Ints
    spare_hops: Ints
    broken: Ints
    """One number: the hops and the instances above their limits."""
    delay: Floats
    undo: Ints
    """The visits that the present move has shifted, and where from."""


def _compiled(function: Function) -> Function:
    """Without reference counts, which would cost more than the arithmetic. The kernel allocates nothing."""
    options: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    return cast(Function, njit(cache=True, **options)(function))


@_compiled
def _add_leg(m: Model, s: State, parcel: int, here: int, there: int, sign: int) -> None:
    flow, chain = sign * m.flow[parcel], m.parcels[parcel, 0]
    for n in range(m.legs.shape[2]):
        node = m.legs[here, there, n]
        if node < 0:
            break
        s.load[node] += flow
        if node < len(s.work):
            s.work[node] += flow / m.capacity[node]
            s.passing[chain, node] += flow
    s.broken[0] -= max(-s.spare_hops[parcel], 0)
    s.spare_hops[parcel] -= sign * m.distance[here, there]
    s.broken[0] += max(-s.spare_hops[parcel], 0)


@_compiled
def _add_visit(m: Model, s: State, visit: int, sign: int, onward: bool) -> None:
    """With the leg that leads to it, and the one that leaves it if `onward`."""
    vnf, parcel, host = m.visits[visit, 0], m.visits[visit, 1], s.host[visit]
    flow, node = sign * m.flow[parcel], len(m.legs) + host
    s.load[node] += flow
    s.load[len(s.work) + node] += flow
    s.work[node] += flow * m.service[vnf, host]
    s.passing[m.parcels[parcel, 0], node] += flow
    s.users[vnf, host] += sign
    if s.users[vnf, host] == (sign > 0):
        s.broken[0] -= _SLOT * max(s.instances[host] - m.slots[host], 0)
        s.instances[host] += sign
        s.broken[0] += _SLOT * max(s.instances[host] - m.slots[host], 0)
    before = m.parcels[parcel, 1] if m.visits[visit, 2] else m.rack[s.host[visit - 1]]
    _add_leg(m, s, parcel, before, m.rack[host], sign)
    if onward:
        after = m.parcels[parcel, 2] if m.visits[visit, 3] else m.rack[s.host[visit + 1]]
        _add_leg(m, s, parcel, m.rack[host], after, sign)


@_compiled
def load_all(m: Model, s: State) -> None:
    for visit in range(len(s.host)):
        _add_visit(m, s, visit, 1, m.visits[visit, 3] > 0)


@_compiled
def _cost(m: Model, s: State, price: float, enough: float) -> float:
    """Stops early once it is above `enough`."""
    queued = overload = 0.0
    for node in range(len(s.work)):
        at = min(max(s.work[node], 0.0), m.peak, 0.999) * GRID
        packets = m.queued[node, int(at)]
        packets += (m.queued[node, int(at) + 1] - packets) * (s.work[node] * GRID - int(at))
        s.delay[node] = packets / max(s.load[node], 1e-6)
        queued += packets
        overload += max(s.work[node] - m.peak, 0.0)
    for link in m.links:
        overload += max(s.load[link] / m.capacity[link] - 1, 0.0)
    used = 0
    for count in s.instances:
        used += count > 0
    cost = queued * m.scale + price * (20 * overload + s.broken[0]) + _SLOT * price * max(used - m.servers, 0)
    for chain in range(len(m.allowance)):
        if m.allowance[chain] and cost <= enough:
            total = 0.0
            for node in range(len(s.work)):
                total += s.passing[chain, node] * s.delay[node]
            cost += 5 * price * max(total / m.allowance[chain] - 1, 0.0)
    for pair in range(len(m.apart) if cost <= enough else 0):
        one = other = 0
        for node in range(m.apart[pair, 2], m.apart[pair, 3]):
            one += s.passing[m.apart[pair, 0], node] > 1e-6
            other += s.passing[m.apart[pair, 1], node] > 1e-6
        cost += price * min(one, other)
    return float(cost)


@_compiled
def _pick(count: int) -> int:
    return int(np.random.random() * count)


@_compiled
def _host_for(m: Model, s: State, vnf: int, rack: int, avoid: int) -> int:
    """A random host that runs the VNF or has a free slot, in the rack if there is one; else `avoid`."""
    count, found = len(m.rack), avoid
    first, stride = _pick(count), _STRIDES[_pick(len(_STRIDES))]
    for n in range(count):
        host = (first + n * stride) % count
        if host != avoid and (s.users[vnf, host] or s.instances[host] < m.slots[host]):
            if m.service[vnf, host] == np.inf:
                continue
            if rack < 0 or m.rack[host] == rack:
                return host
            found = host
    return found


@_compiled
def _shift(m: Model, s: State, visit: int, host: int) -> None:
    _add_visit(m, s, visit, -1, True)
    s.host[visit] = host
    _add_visit(m, s, visit, 1, True)


@_compiled
def _try(m: Model, s: State, visit: int, host: int, logged: int) -> int:
    """Shifts a visit if the host can run it, and notes how to undo that."""
    if host == s.host[visit] or m.service[m.visits[visit, 0], host] == np.inf:
        return logged
    s.undo[logged, 0], s.undo[logged, 1] = visit, s.host[visit]
    _shift(m, s, visit, host)
    return logged + 1


@_compiled
def _move_parcel(m: Model, s: State, visit: int, whole: bool, trade: bool) -> int:
    """One visit or its whole parcel goes to a rack. In a trade, a visit comes back from each new host."""
    first, last, logged, count = visit, visit, 0, len(s.host)
    while whole and not m.visits[first, 2]:
        first -= 1
    while whole and not m.visits[last, 3]:
        last += 1
    rack = m.rack[_pick(len(m.rack))]
    if not whole and _pick(2):
        rack = m.rack[s.host[min(max(visit + _pick(3) - 1, 0), count - 1)]]
    for step in range(first, last + 1):
        vnf, old = m.visits[step, 0], s.host[step]
        host = _host_for(m, s, vnf, rack, old)
        if trade:
            offset = _pick(count)
            for n in range(count):
                other = offset + n - count * (offset + n >= count)
                if s.host[other] == host and (m.visits[other, 0] == vnf or m.slots[old] > 1):
                    logged = _try(m, s, other, old, logged)
                    break
        logged = _try(m, s, step, host, logged)
    return logged


@_compiled
def _swap_hosts(m: Model, s: State, one: int, other: int) -> int:
    logged = 0
    for visit in range(len(s.host)):
        if s.host[visit] == one or s.host[visit] == other:
            logged = _try(m, s, visit, one + other - s.host[visit], logged)
    return logged


@_compiled
def _replace_instance(m: Model, s: State, host: int, old: int, new: int) -> int:
    """The old VNF's visits go to idler hosts, and the new one's come from busier hosts."""
    logged, count, work = 0, len(s.host), s.work[len(m.legs) :]
    for visit in range(count):
        if s.host[visit] == host and m.visits[visit, 0] == old:
            best = _host_for(m, s, old, m.rack[host], host)
            for _ in range(3):
                other = _host_for(m, s, old, -1, host)
                best = other if work[other] < work[best] else best
            logged = _try(m, s, visit, best, logged)
    offset = _pick(count)
    for n in range(count):
        visit = (offset + n) % count
        if m.visits[visit, 0] == new:
            added = m.flow[m.visits[visit, 1]] * m.service[new, host]
            if work[s.host[visit]] > work[host] + added:
                logged = _try(m, s, visit, host, logged)
    return logged


@_compiled
def anneal(m: Model, s: State, moves: int, temperature: float, price: float, seed: int) -> None:
    np.random.seed(seed)
    cost = _cost(m, s, price, np.inf)
    for _ in range(moves):
        visit, kind = _pick(len(s.host)), np.random.random()
        if kind < 0.03:
            logged = _swap_hosts(m, s, s.host[visit], _pick(len(m.rack)))
        elif kind < 0.05:
            new = m.visits[_pick(len(s.host)), 0]
            logged = _replace_instance(m, s, s.host[visit], m.visits[visit, 0], new)
        else:
            logged = _move_parcel(m, s, visit, kind < 0.25, _pick(2) > 0)
        allowed = cost - temperature * np.log(1 - np.random.random())
        trial = _cost(m, s, price, allowed) if logged else cost
        if trial <= allowed:
            cost = trial
        else:
            for n in range(logged - 1, -1, -1):
                _shift(m, s, s.undo[n, 0], s.undo[n, 1])
