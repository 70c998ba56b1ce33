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
from stringer_engine.model.problem import Chain
from stringer_engine.model.tree import ROOT


class State(NamedTuple):
    vnfs: tuple[int, ...]
    """Before the junction, those visited; past it, those still ahead."""
    past_junction: bool
    switch: int
    entered: int
    """Under a hop limit, how often the way has gone down to a switch."""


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

_SINK = State((), True, ROOT, 0)


class Traffic:
    """On a tree this needs no variable for each pair of servers. Nor does the last leg, which has one way.

    The flows of a single group are shares of it, and the `vnfs` of its states are always those visited.
    """

    def __init__(
        self,
        model: Model,
        supplies: Sequence[tuple[Group, Terms]],
        pools: Collection[tuple[int, int]],
        chain: Chain,
    ) -> None:
        """`pools` holds each rack and VNF that could have an instance.

        The groups have the ends and the hop limit of `chain`. Only a single group may have a hop limit.
        """
        self.tree = model.tree
        self._groups = groups = [group for group, _ in supplies]
        self.unit = sum(group.rate for group in groups) / len(groups)
        """The packets per second that a flow of 1 stands for."""
        first, self._last = self.tree.ends(chain)
        self._source = State((), False, first, 0)
        self._most_descents = self.tree.most_descents(chain)
        self._onward = _onward_steps(groups)
        self._travel: dict[tuple[State, State], Variable] = {}
        self.visits: dict[Visit, Variable] = {}
        self.descents: list[tuple[int, Variable]] = []
        """A switch and a flow that comes down to it."""

        balance: dict[State, Terms] = defaultdict(list, {self._source: [], _SINK: []})
        carried = {group: scaled(supply, -group.rate / self.unit) for group, supply in supplies}
        pending = [self._source]

        def arc(tail: State, head: State) -> Variable:
            if head not in balance:
                pending.append(head)
            flow = model.real()
            balance[tail].append((flow, 1))
            balance[head].append((flow, -1))
            return flow

        while pending:
            tail = pending.pop()
            for step in self._onward[tail.vnfs, tail.past_junction]:
                if (visit := Visit(tail, *step)).pool not in pools:
                    continue
                head = _after(visit, self._onward)
                way_out = self._way_out(tail.switch) if head == _SINK else []
                if self._may_descend(tail, len(way_out)):
                    self.visits[visit] = arc(tail, head)
                    self.descents += [(switch, self.visits[visit]) for switch in way_out]
                    if visit.junction_of:
                        carried[visit.junction_of].append((self.visits[visit], 1))
            for head in self._moves(tail):
                self._travel[tail, head] = arc(tail, head)
                if head.switch > tail.switch:
                    self.descents.append((head.switch, self._travel[tail, head]))
        del balance[self._source], balance[_SINK]
        for terms in (*balance.values(), *carried.values()):
            model.equal(terms)

    def _way_out(self, rack: int) -> list[int]:
        """The switches that the last leg goes down to."""
        return [switch for switch in self.tree.lineage[self._last] if switch not in self.tree.lineage[rack]]

    def _may_descend(self, state: State, times: int) -> bool:
        return self._most_descents is None or state.entered + times <= self._most_descents

    def _moves(self, state: State) -> Iterator[State]:
        # Before its first visit, a packet has reason to climb only straight up from where it came in.
        if state.switch != ROOT and (state.vnfs or state.switch in self.tree.lineage[self._source.switch]):
            yield state._replace(switch=self.tree.parents[state.switch])
        if self._may_descend(state, 1):
            for child in self.tree.children[state.switch]:
                yield state._replace(switch=child, entered=state.entered + (self._most_descents is not None))

    def routes(self, running: Collection[tuple[int, int]]) -> dict[Group, list[tuple[list[int], float]]]:
        """The racks and the amount of each path in the solution. Only pools that are `running` count."""
        flows: dict[tuple[State | Visit, State | Visit], float] = {
            arc: flow.varValue for arc, flow in self._travel.items() if flow.varValue
        }
        for visit, flow in self.visits.items():
            if flow.varValue and visit.pool in running:
                flows[visit.state, visit] = flows[visit, _after(visit, self._onward)] = flow.varValue
        routes = defaultdict(list)
        for nodes, amount in decompose(flows, self._source, _SINK):
            visits = [node for node in nodes if isinstance(node, Visit)]
            (group,) = (visit.junction_of for visit in visits if visit.junction_of)
            routes[group].append(([visit.state.switch for visit in visits], amount))
        # A load within the solver's tolerance can pass a rack that has no instance. Any instance will do.
        rack_of = {vnf: rack for rack, vnf in running}
        for group in self._groups:
            if group not in routes and rack_of.keys() >= set(group.steps):
                routes[group].append(([rack_of[vnf] for vnf in group.steps], 1.0))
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
