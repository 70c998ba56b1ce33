"""The traffic of some groups as one flow up and down the tree, step after step.

Packets that have been through the same VNFs are alike until something asks which chain they are of, and so
are packets with the same VNFs still ahead. Each group is therefore told apart at one step only, its
*junction*, and shares the rest of its way with all that begin or end as it does.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from stringer_engine.mip.algebra import Model, Terms, Variable, decompose, scaled
from stringer_engine.model.flows import Group
from stringer_engine.model.tree import ROOT


class State(NamedTuple):
    vnfs: tuple[int, ...]
    """Before the junction, those visited; past it, those still ahead."""
    past_junction: bool
    switch: int
    entered: int
    """Under a hop limit, how many switches were entered on the way."""


class Visit(NamedTuple):
    """Being served in the rack that a state has reached."""

    state: State
    vnf: int
    junction_of: Group | None = None

    @property
    def pool(self) -> tuple[int, int]:
        return self.state.switch, self.vnf


Stage = tuple[tuple[int, ...], bool]
"""The first two fields of a state."""
Onward = dict[Stage, dict[tuple[int, Group | None], Stage]]

_SOURCE, _SINK = State((), False, ROOT, 0), State((), True, ROOT, 0)


class Traffic:
    """On a tree this needs no variable for each pair of servers. The way back out mirrors the way in.

    The flows of a single group are shares of it, and the `vnfs` of its states are always those visited.
    """

    def __init__(
        self,
        model: Model,
        supplies: Sequence[tuple[Group, Terms]],
        pools: Collection[tuple[int, int]],
        max_hops: int | None,
    ) -> None:
        """`pools` holds each rack and VNF that could have an instance. `max_hops` is for a single group."""
        self.tree, groups = model.tree, [group for group, _ in supplies]
        self.unit = sum(group.rate for group in groups) / len(groups)
        """The packets per second that a flow of 1 stands for."""
        self._most_entries = entry_limit(len(groups[0].steps), len(self.tree.levels), max_hops)
        self._onward = _onward_steps(groups)
        self._travel: dict[tuple[State, State], Variable] = {}
        self.visits: dict[Visit, Variable] = {}

        balance: dict[State, Terms] = defaultdict(list, {_SOURCE: [], _SINK: []})
        carried = {group: scaled(supply, -group.rate / self.unit) for group, supply in supplies}
        pending = [_SOURCE]

        def arc(tail: State, head: State) -> Variable:
            if head not in balance:
                pending.append(head)
            flow = model.real()
            balance[tail].append((flow, 1))
            balance[head].append((flow, -1))
            return flow

        while pending:
            tail = pending.pop()
            for visit in self._visits(tail):
                if visit.pool in pools:
                    self.visits[visit] = arc(tail, _after(visit, self._onward))
                    if visit.junction_of:
                        carried[visit.junction_of].append((self.visits[visit], 1))
            for head in self._moves(tail):
                self._travel[tail, head] = arc(tail, head)
        del balance[_SOURCE], balance[_SINK]
        for terms in (*balance.values(), *carried.values()):
            model.equal(terms)

    @property
    def entries(self) -> Iterator[tuple[int, Variable]]:
        """A switch and a flow that enters its subtree."""
        return (
            (head.switch, flow) for (tail, head), flow in self._travel.items() if head.switch > tail.switch
        )

    def _visits(self, state: State) -> Iterator[Visit]:
        return (Visit(state, *step) for step in self._onward[state.vnfs, state.past_junction])

    def _moves(self, state: State) -> Iterator[State]:
        if state.vnfs and state.switch != ROOT:
            yield state._replace(switch=self.tree.parents[state.switch])
        if self._most_entries is None or state.entered < self._most_entries:
            for child in self.tree.children[state.switch]:
                yield state._replace(switch=child, entered=state.entered + (self._most_entries is not None))

    def routes(self, running: Collection[tuple[int, int]]) -> dict[Group, list[tuple[list[int], float]]]:
        """The racks and the amount of each path in the solution. Only pools that are `running` count."""
        flows: dict[tuple[State | Visit, State | Visit], float] = {
            arc: flow.varValue for arc, flow in self._travel.items() if flow.varValue
        }
        for visit, flow in self.visits.items():
            if flow.varValue and visit.pool in running:
                flows[visit.state, visit] = flows[visit, _after(visit, self._onward)] = flow.varValue
        routes = defaultdict(list)
        for nodes, amount in decompose(flows, _SOURCE, _SINK):
            visits = [node for node in nodes if isinstance(node, Visit)]
            (group,) = (visit.junction_of for visit in visits if visit.junction_of)
            routes[group].append(([visit.state.switch for visit in visits], amount))
        return routes


def _onward_steps(groups: Sequence[Group]) -> Onward:
    """For each stage of the way, the stage that follows each visit which can come next."""
    onward: Onward = defaultdict(dict)
    for group in groups:
        steps = group.steps
        junction = len(steps) // 2 if len(groups) > 1 else len(steps) - 1
        stages = [(steps[:n], False) if n <= junction else (steps[n:], True) for n in range(len(steps) + 1)]
        for step, vnf in enumerate(steps):
            onward[stages[step]][vnf, group if step == junction else None] = stages[step + 1]
    return onward


def _after(visit: Visit, onward: Onward) -> State:
    state = visit.state
    vnfs, past_junction = onward[state.vnfs, state.past_junction][visit.vnf, visit.junction_of]
    return State(vnfs, past_junction, state.switch, state.entered) if vnfs else _SINK


def entry_limit(steps: int, depth: int, max_hops: int | None) -> int | None:
    """How many switches below the root a path may enter; None if no path could break the limit."""
    if max_hops is None or max_hops // 2 - steps >= steps * depth:
        return None
    return max_hops // 2 - steps
