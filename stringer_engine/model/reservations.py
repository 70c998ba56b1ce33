"""Chains from or to many endpoints, in the form in which the methods plan them.

Such a chain is planned from the lowest switch above all of a side's endpoints. Any one of them may send
everything, so the chain's whole rate is reserved on each switch and link between there and each of them.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache

from stringer_engine.model.plan import TOLERANCE, Rejection
from stringer_engine.model.problem import Chain, Endpoint, Problem, Spread, Switch

GATEWAYS = ("outside", "inside")
"""A controller's gateways are the outside, unless the problem has them as endpoints."""
CEILING = 0.9
"""The highest utilization of a switch on which a chain with a `max_latency` has a reservation. A packet then
spends at most ten service times there on average, whatever other chains are added later."""
_LEAST_LATENCY = 1e-12


def with_many_endpoints(
    problem: Problem, sides: Mapping[str, tuple[frozenset[str], ...]], *, force: bool = False
) -> tuple[Problem, dict[str, Rejection]]:
    """The problem with these ingresses and egresses for the chains named, and the chains that it has lost.

    A name that is no endpoint of the problem is the outside. Chains reserve in the order of `sides`. One
    whose reservation or limits cannot be honoured is left out, unless `force` is set.
    """
    book, chains = _Book(problem), {chain.name: chain for chain in problem.chains}
    refused = {}
    for name, (ingress, egress) in sides.items():
        ends = book.end_for(ingress), book.end_for(egress)
        if not force and (refusal := next(book.refusals(chains[name], ends), None)):
            refused[name] = refusal
            del chains[name]
        else:
            chains[name] = book.reserve(chains[name], ends)
    endpoints = (*problem.endpoints, *book.made_up.values())
    switches = tuple(book.switches.values())
    return replace(problem, switches=switches, chains=tuple(chains.values()), endpoints=endpoints), refused


def extra_hops(spreads: list[Spread]) -> int:
    """The most links that a chain crosses beyond its planned ends."""
    return sum(len(max(spread.ways, key=len)) for spread in spreads)


def extra_latency(spreads: list[Spread]) -> float:
    """What is taken off a chain's `max_latency` for the switches beyond its planned ends."""
    return sum(spread.allowance for spread in spreads)


_Ends = tuple[Endpoint | None, Endpoint | None]


class _Book:
    """The switches with what has been reserved on them so far."""

    def __init__(self, problem: Problem) -> None:
        self.switches = {switch.name: switch for switch in problem.switches}
        self.made_up: dict[str, Endpoint] = {}
        """Those that some chain uses."""
        self._endpoints = {end.name: end for end in problem.endpoints}
        self._outside = next((name for name in GATEWAYS if name not in self._endpoints), GATEWAYS[0])
        self._root = next(switch.name for switch in problem.switches if switch.parent is None)
        self.end_for = cache(self._end_for)

    def _end_for(self, names: frozenset[str]) -> Endpoint | None:
        """Where a side is planned from. None is the outside."""
        known = sorted(names & self._endpoints.keys(), reverse=True)
        one_at = {self._endpoints[name].parent: name for name in known}
        has_outside = len(known) < len(names) or not names
        if has_outside and one_at.keys() <= {self._root}:
            return None
        if not has_outside and len(one_at) == 1:
            return self._endpoints[known[-1]]

        lines = [self._line_to(switch) for switch in sorted(one_at)]
        shared = 1 if has_outside else len(set(lines[0]).intersection(*lines))
        ways = tuple(line[shared:] for line in lines if line[shared:])
        members = (*sorted(one_at.values()), *([self._outside] if has_outside else []))
        allowance = max(sum(self._longest_delay(switch) for switch in way) for way in ways)
        # No name in a file has a slash, so this one is free.
        return Endpoint(
            "/".join(members), lines[0][shared - 1], Spread(members, ways, has_outside, allowance)
        )

    def _line_to(self, switch: str) -> tuple[str, ...]:
        """The switches from the root down to this one."""
        parent = self.switches[switch].parent
        return (switch,) if parent is None else (*self._line_to(parent), switch)

    def _longest_delay(self, name: str) -> float:
        switch = self.switches[name]
        return switch.members / (switch.rate * (1 - CEILING)) if switch.rate else float("inf")

    def refusals(self, chain: Chain, ends: _Ends) -> Iterator[Rejection]:
        spreads = _spreads(ends)
        if spreads and chain.max_hops is not None and chain.max_hops - extra_hops(spreads) < 2:
            reason = (
                f"its farthest endpoints add {extra_hops(spreads)} hops, and max_hops is {chain.max_hops}"
            )
            yield Rejection(reason, "max_hops")
        if chain.max_latency is not None and chain.max_latency <= extra_latency(spreads):
            extra, limit = extra_latency(spreads) * 1000, chain.max_latency * 1000
            reason = (
                f"the switches on the way to its farthest endpoints may take {extra:.3g} ms, "
                f"and max_latency is {limit:.3g} ms"
            )
            yield Rejection(reason, "max_latency")
        for after in self._after(chain, spreads):
            for part, reserved, rate in (
                (after.name, after.reserved, after.rate * after.ceiling),
                (f"the link above {after.name}", after.link_reserved, after.link_rate),
            ):
                if rate is not None and reserved > rate * (1 + TOLERANCE):
                    yield Rejection(
                        f"any one of its endpoints may carry its whole rate, so {part} would have to "
                        f"reserve {reserved:,.0f} packets a second, and it can take {rate:,.0f}"
                    )

    def reserve(self, chain: Chain, ends: _Ends) -> Chain:
        """Returns the chain between its planned ends, with the limits that are left for that stretch."""
        spreads, hops, latency = _spreads(ends), chain.max_hops, chain.max_latency
        self.switches |= {switch.name: switch for switch in self._after(chain, spreads)}
        self.made_up |= {end.name: end for end in ends if end and end.spread}
        ingress, egress = (end.name if end else None for end in ends)
        return replace(
            chain,
            ingress=ingress,
            egress=egress,
            max_hops=None if hops is None else hops - extra_hops(spreads),
            max_latency=None if latency is None else max(latency - extra_latency(spreads), _LEAST_LATENCY),
        )

    def _after(self, chain: Chain, spreads: list[Spread]) -> Iterator[Switch]:
        """The switches that the chain reserves on, as they would then be.

        A packet may pass a switch once for each side. It then crosses the link once in each direction.
        """
        passes = Counter(name for spread in spreads for name in sorted(set().union(*spread.ways)))
        for name, count in passes.items():
            switch = self.switches[name]
            yield replace(
                switch,
                reserved=switch.reserved + count * chain.rate,
                link_reserved=switch.link_reserved + chain.rate,
                ceiling=switch.ceiling if chain.max_latency is None else CEILING,
            )
        if any(spread.has_outside for spread in spreads):
            root = self.switches[self._root]
            yield replace(root, link_reserved=root.link_reserved + chain.rate)


def _spreads(ends: _Ends) -> list[Spread]:
    return [end.spread for end in ends if end and end.spread]
