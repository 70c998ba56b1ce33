"""What the compact model and the paper's have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import pulp

from stringer_engine.model.plan import Routing
from stringer_engine.model.rules import partners, regions_used
from stringer_engine.search.task import Task

Variable = Any
Terms = list[tuple[Variable, float]]
"""A linear expression. A variable may come more than once."""


class Model(ABC):
    """A PuLP model of a task. If `optional`, each chain has a binary that says whether it is deployed."""

    def __init__(self, task: Task, *, optional: bool) -> None:
        self.task, self.tree, self.lp = task, task.tree, pulp.LpProblem("stringer")
        self._variables = 0
        self._regions: dict[tuple[str, str, int], Variable] = {}
        self.deployed = {chain.name: self.integer() for chain in task.chains if optional}

    @abstractmethod
    def routing(self) -> Routing:
        """The paths in the variables' values. A chain that rounding leaves without any is absent."""

    def start_from(self, routing: Routing) -> None:
        """Gives the integer variables their values in a routing; the solver works out the others."""
        for name, variable in self.deployed.items():
            variable.varValue = float(name in routing)
        for (name, kind, region), variable in self._regions.items():
            used = regions_used(self.tree, routing.get(name, ()), "rack" if kind == "rack" else "pod")
            variable.varValue = float(region in used)

    def real(self, low: float = 0.0, high: float | None = None) -> Variable:
        self._variables += 1
        return pulp.LpVariable(f"v{self._variables:08}", low, high)

    def integer(self, high: int = 1) -> Variable:
        variable = self.real(0, high)
        variable.cat = pulp.LpInteger
        return variable

    def at_most(self, terms: Terms, limit: float = 0.0) -> None:
        self.lp.addConstraint(pulp.LpConstraint(expression(terms), pulp.LpConstraintLE, rhs=limit))

    def equal(self, terms: Terms, value: float = 0.0) -> None:
        self.lp.addConstraint(pulp.LpConstraint(expression(terms), pulp.LpConstraintEQ, rhs=value))

    def aim_at(self, terms: Terms) -> None:
        """Sets what is minimised."""
        self.lp.setObjective(expression(terms))

    def is_deployed(self, name: str) -> bool:
        return name not in self.deployed or (self.deployed[name].varValue or 0) > 0.5

    def keep_apart(self, shares: Mapping[str, Sequence[tuple[int, int, Variable]]], most: float) -> None:
        """Partners use no region in common. `shares` has each chain's step, rack and a share up to `most`."""
        for name, others in partners(self.task.chains).items():
            for kind in sorted({kind for _, kind in others}):
                inside: dict[tuple[int, int], Terms] = defaultdict(list)
                for step, rack, share in shares[name]:
                    inside[step, rack if kind == "rack" else self.tree.lineage[rack][:2][-1]].append(
                        (share, 1)
                    )
                for (_, region), terms in inside.items():
                    if (name, kind, region) not in self._regions:
                        self._regions[name, kind, region] = self.integer()
                    self.at_most([*terms, (self._regions[name, kind, region], -most)])
            for other, kind in others:
                for region in range(self.tree.switch_count):
                    pair = [self._regions.get((each, kind, region)) for each in (name, other)]
                    if all(used is not None for used in pair):
                        self.at_most([(used, 1) for used in pair], 1)


def expression(terms: Terms) -> Any:
    total: dict[Variable, float] = defaultdict(float)
    for variable, factor in terms:
        total[variable] += float(factor)
    return pulp.LpAffineExpression(total)


def scaled(terms: Iterable[tuple[Variable, float]], factor: float) -> Terms:
    return [(variable, weight * factor) for variable, weight in terms]


def decompose(
    flows: Mapping[tuple[Any, Any], float], source: Hashable, sink: Hashable
) -> list[tuple[list[Any], float]]:
    """A flow on arcs as paths of nodes, the heaviest first. What rounding leaves stranded is dropped."""
    dust = 1e-7 * max(flows.values(), default=0.0)
    onward: dict[Hashable, dict[Hashable, float]] = defaultdict(dict)
    for (tail, head), flow in flows.items():
        if (net := flow - flows.get((head, tail), 0.0)) > dust:
            onward[tail][head] = net
    paths = []
    while onward[source]:
        nodes = [source]
        while nodes[-1] != sink and (choices := onward[nodes[-1]]):
            nodes.append(max(choices, key=choices.__getitem__))
        arcs = list(pairwise(nodes))
        if nodes[-1] != sink:
            del onward[nodes[-2]][nodes[-1]]
            continue
        amount = min(onward[tail][head] for tail, head in arcs)
        paths.append((nodes, amount))
        for tail, head in arcs:
            onward[tail][head] -= amount
            if onward[tail][head] <= dust:
                del onward[tail][head]
    return paths
