"""One group's traffic as a flow up and down the tree, step after step."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from itertools import pairwise

from stringer_engine.mip.algebra import Model, Terms, Variable, decompose, scaled
from stringer_engine.model.flows import Group
from stringer_engine.model.tree import ROOT

State = tuple[int, int, int]
"""The steps done, the switch reached and, under a hop limit, how many switches were entered on the way."""

_SOURCE: State = (0, ROOT, 0)
_SINK: State = (-1, ROOT, 0)


class Traffic:
    """On a tree this needs no variable for each pair of servers. The way back out mirrors the way in."""

    def __init__(
        self,
        model: Model,
        group: Group,
        supply: Terms,
        pools: Collection[tuple[int, int]],
        max_hops: int | None,
    ) -> None:
        """`pools` holds each rack and VNF that could have an instance."""
        self.tree, self.group, self.pools = model.tree, group, pools
        self._most_entries = entry_limit(len(group.steps), len(self.tree.levels), max_hops)
        self.arcs: dict[tuple[State, State], Variable] = {}
        self.entries: list[tuple[int, Variable]] = []
        """A switch and a share of the traffic that enters its subtree."""
        self.visits: list[tuple[int, int, Variable]] = []
        """A step, a rack and the share of the traffic that is served there."""

        balance: dict[State, Terms] = defaultdict(list, {_SOURCE: scaled(supply, -1)})
        pending = [_SOURCE]
        while pending:
            step, switch, _ = tail = pending.pop()
            for head in self._moves(tail):
                if head not in balance and head != _SINK:
                    pending.append(head)
                share = self.arcs[tail, head] = model.real()
                balance[tail].append((share, 1))
                balance[head].append((share, -1))
                if head[0] != step:
                    self.visits.append((step, switch, share))
                elif head[1] > switch:
                    self.entries.append((head[1], share))
        for state, terms in balance.items():
            if state != _SINK:
                model.equal(terms)

    def _moves(self, state: State) -> Iterator[State]:
        step, switch, entered = state
        if (switch, self.group.steps[step]) in self.pools:
            yield _SINK if step + 1 == len(self.group.steps) else (step + 1, switch, entered)
        if step and switch != ROOT:
            yield step, self.tree.parents[switch], entered
        if self._most_entries is None or entered < self._most_entries:
            for child in self.tree.children[switch]:
                yield step, child, entered + (self._most_entries is not None)

    def routes(self, running: Collection[tuple[int, int]]) -> list[tuple[list[int], float]]:
        """The racks of each path in the solution, and its amount. Only pools that are `running` count."""
        flows = {
            (tail, head): share.varValue
            for (tail, head), share in self.arcs.items()
            if share.varValue and (tail[0] == head[0] or (tail[1], self.group.steps[tail[0]]) in running)
        }
        return [
            ([tail[1] for tail, head in pairwise(states) if tail[0] != head[0]], amount)
            for states, amount in decompose(flows, _SOURCE, _SINK)
        ]


def entry_limit(steps: int, depth: int, max_hops: int | None) -> int | None:
    """How many switches below the root a path may enter; None if no path could break the limit."""
    if max_hops is None or max_hops // 2 - steps >= steps * depth:
        return None
    return max_hops // 2 - steps
