"""The best next path for a chain, given what a draft already carries."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stringer_engine.incremental.draft import Draft
from stringer_engine.model.problem import Chain
from stringer_engine.model.tree import ROOT, Floats, Tree

# Costs, in units of one more switch entered.
_NEW_SERVER = 300.0
_NEW_INSTANCE = 100.0
_RESTART_DISCOUNT = 0.3
_SLOW_SERVER = 20.0
_SPLIT = 12.0
_BUSY = 2.0
_WHOLE_LATENCY_LIMIT = 30.0
_BLOCKED = 1e9
_MOST_TRIES = 120


@dataclass(frozen=True)
class Caps:
    """The utilization that placing a chain may bring servers to, and switches."""

    server: float
    switch: float


class Pathfinder:
    """Looks ahead by dynamic programming over the tree, then commits step by step.

    The look-ahead treats the steps as independent. They are not (a free server can take only one of
    them), so the forward pass checks each choice against the earlier ones and backs up when stuck.
    """

    def __init__(
        self, draft: Draft, chain: Chain, caps: Caps, flow: float, least: float, bias: Floats
    ) -> None:
        """Seeks room for `flow`, and accepts no less than `least`. `bias` is a cost for each host."""
        tree = self.tree = draft.tree
        self.draft, self.chain, self.flow, self.least, self.bias = draft, chain, flow, least, bias
        self.steps = tree.steps(chain.vnfs)
        load = tree.switch_load(draft.entries)
        self.switch_room = caps.switch * tree.switch_rate - load
        self.link_room = tree.link_rate * (caps.switch if tree.links_in_peak else 1) - draft.entries
        self.server_room = np.minimum(caps.server, draft.ceiling) - draft.work
        self.instances = (draft.visits > 0).sum(axis=0)
        self.spare_servers = draft.budget - np.count_nonzero(self.instances)
        self.tries = 0

        above = tree.parent[: tree.switch_count]
        room = np.minimum(np.minimum(self.switch_room, self.switch_room[above]), self.link_room[: len(above)])
        crowded = np.minimum(load / (caps.switch * tree.switch_rate), 1) ** 4
        cost = 1 + _BUSY * (crowded + crowded[above]) + _SPLIT * (room < flow)
        if chain.max_latency:
            delay = tree.members[: len(above)] / np.maximum(tree.switch_rate - load, 1e-9)
            cost += _WHOLE_LATENCY_LIMIT * np.minimum((delay + delay[above]) / chain.max_latency, 10)
        self.entry_cost: Floats = np.where(room < least, _BLOCKED, cost)
        self.descent = _from_root(tree, self.entry_cost)
        self.host_room = np.minimum(self.link_room[tree.switch_count :], self.switch_room[tree.rack])
        self.host_cost = {vnf: self._host_cost(vnf) for vnf in set(self.steps)}

    def find(self, only: Sequence[int] = ()) -> tuple[list[int], float] | None:
        """The host for each step, which `only` may dictate, and the flow that fits through them."""
        tree, self.only = self.tree, only
        self.ahead = self._look_ahead(self.entry_cost, self.host_cost)
        if self.chain.max_hops is not None:
            hop = np.full(tree.switch_count, 2.0)
            usable = {vnf: np.where(cost < _BLOCKED, 2.0, _BLOCKED) for vnf, cost in self.host_cost.items()}
            self.hops_ahead, self.hops_down = self._look_ahead(hop, usable), _from_root(tree, hop)
        return self._extend([])

    def _host_cost(self, vnf: int) -> Floats:
        draft, rate = self.draft, self.tree.vnf_rate[vnf]
        running, idle = draft.visits[vnf] > 0, self.instances == 0
        fit = np.minimum(self.server_room * rate, self.host_room)
        after = draft.work + self.flow / np.maximum(rate, 1e-9)
        cost = self.bias + _BUSY * np.minimum(after, 1) + _SPLIT * (fit < self.flow) * (2 - fit / self.flow)
        if self.chain.max_latency:
            slack = np.maximum(rate * (1 - np.minimum(after, draft.work + self.server_room)), 1e-9)
            cost += _WHOLE_LATENCY_LIMIT * np.minimum(1 / slack / self.chain.max_latency, 10)
        start = np.where(idle, _NEW_SERVER, _NEW_INSTANCE) * np.where(
            draft.preferred[vnf], _RESTART_DISCOUNT, 1
        )
        # An empty rack has room for the chain's other new instances too.
        neighbours = np.bincount(self.tree.rack, idle, self.tree.switch_count)[self.tree.rack]
        start += _SLOW_SERVER * (1 - rate / max(rate.max(), 1e-9)) + 0.5 / (1 + neighbours)
        startable = (
            draft.allowed[vnf] & (self.instances < self.tree.slots) & (~idle | (self.spare_servers > 0))
        )
        return np.where((running | startable) & (fit >= self.least), cost + start * ~running, _BLOCKED)

    def _look_ahead(self, entry_cost: Floats, host_cost: dict[int, Floats]) -> list[Floats]:
        """By step and host, the least cost of the steps after it."""
        tree = self.tree
        ahead = [np.zeros(tree.server_count)]
        for vnf in self.steps[:0:-1]:
            best = np.full(tree.switch_count, np.inf)
            np.minimum.at(best, tree.rack, host_cost[vnf] + ahead[0])
            for level in reversed(tree.levels):
                np.minimum.at(best, tree.parent[level], best[level] + entry_cost[level])
            for level in tree.levels:
                best[level] = np.minimum(best[level], best[tree.parent[level]])
            ahead.insert(0, best[tree.rack])
        return ahead

    def _extend(self, hosts: list[int]) -> tuple[list[int], float] | None:
        step = len(hosts)
        if step == len(self.steps):
            amount = self._room_along(hosts)
            return (hosts, amount) if amount >= self.least else None
        cost = self._next_costs(hosts)
        if self.only:
            cost[np.arange(len(cost)) != self.only[step]] = _BLOCKED
        # Trying a third host in a rack where two led nowhere seldom helps.
        failures: Counter[int] = Counter()
        while self.tries < _MOST_TRIES + len(self.steps) and cost[host := int(cost.argmin())] < _BLOCKED:
            self.tries += 1
            if found := self._extend([*hosts, host]):
                return found
            rack = self.tree.rack[host]
            failures[rack] += 1
            cost[self.tree.rack == rack if failures[rack] > 1 else host] = _BLOCKED
        return None

    def _next_costs(self, hosts: list[int]) -> Floats:
        tree, visits, step = self.tree, self.draft.visits, len(hosts)
        vnf = self.steps[step]
        here = int(tree.rack[hosts[-1]]) if hosts else ROOT
        own = self.host_cost[vnf].copy()
        if hosts and len({host for host in hosts if not self.instances[host]}) >= self.spare_servers:
            own[self.instances == 0] = _BLOCKED
        for host in set(hosts):
            if self.host_cost[vnf][host] < _BLOCKED:
                served = [v for v, h in zip(self.steps, hosts, strict=False) if h == host] + [vnf]
                started = {v for v in served if not visits[v, host]}
                fit = self.server_room[host] / sum(1 / tree.vnf_rate[v, host] for v in served)
                if fit < self.least or self.instances[host] + len(started) > tree.slots[host]:
                    own[host] = _BLOCKED
                elif vnf in served[:-1]:
                    own[host] = 1.5 * _BUSY + _SPLIT * (fit < self.flow) * (2 - fit / self.flow)
                else:
                    own[host] = self.host_cost[vnf][host] - (_NEW_SERVER - _NEW_INSTANCE) * (
                        not self.instances[host] and not self.draft.preferred[vnf, host]
                    )
        cost = own + self.ahead[step] + self._travel(self.descent, here)
        if self.chain.max_hops is not None:
            hops = (
                tree.hops(self.chain, hosts) + self._travel(self.hops_down, here) + 2 + self.hops_ahead[step]
            )
            cost[hops > self.chain.max_hops] = _BLOCKED
        return cost

    def _travel(self, descent: Floats, here: int) -> Floats:
        """The cost of the switches entered on the way from a switch to each host."""
        shared = np.zeros(self.tree.server_count)
        for switch in self.tree.lineage[here][1:]:
            shared[self.tree.hosts_under[switch]] = descent[switch]
        return descent[self.tree.rack] - shared

    def _room_along(self, hosts: Sequence[int]) -> float:
        tree = self.tree
        nodes = [tree.switch_count + host for host in hosts]
        switches = tree.switches_entered([tree.parents[node] for node in nodes])
        loaded = Counter(switches + [tree.parents[node] for node in switches[1:] + nodes])
        work: dict[int, float] = dict.fromkeys(hosts, 0.0)
        for vnf, host in zip(self.steps, hosts, strict=True):
            work[host] += 1 / tree.vnf_rate[vnf, host]
        rooms = [self.switch_room[switch] / times for switch, times in loaded.items()]
        rooms += [self.server_room[host] / each for host, each in work.items()]
        if tree.has_links:
            rooms += [self.link_room[node] / times for node, times in Counter(switches + nodes).items()]
        return float(min(self.flow, *rooms))


def _from_root(tree: Tree, entry_cost: Floats) -> Floats:
    """The cost of entering every switch from the root down to each one."""
    total = np.zeros(tree.switch_count)
    for level in tree.levels:
        total[level] = total[tree.parent[level]] + entry_cost[level]
    return total
