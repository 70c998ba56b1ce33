"""What the way to the worst of its endpoints adds to the figures of a chain that has many."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

from stringer_engine.model.plan import ChainPlan
from stringer_engine.model.problem import Chain
from stringer_engine.model.queueing import Queues
from stringer_engine.model.tree import Floats, Tree


class Farthest:
    """`queues` and `utilization` count what is reserved."""

    def __init__(self, tree: Tree, queues: Queues, utilization: Floats) -> None:
        self._tree, self._utilization = tree, utilization
        self._delay, self._drop = queues
        self._stretches: dict[tuple[str | None, int], tuple[float, float, list[str]]] = {}

    def added_to(self, planned: ChainPlan, chain: Chain) -> ChainPlan:
        time_in, passes_in, busiest_in = self._stretch(chain.ingress, -1)
        time_out, passes_out, busiest_out = self._stretch(chain.egress, 1)
        if not busiest_in and not busiest_out:
            return planned
        # A packet that is dropped later on takes the earlier stretches again.
        passes = max(1 - planned.loss, 1e-12)
        return replace(
            planned,
            latency=time_out + (planned.latency + time_in / passes) / passes_out,
            loss=planned.loss + passes * (1 - passes_in * passes_out),
            bottleneck=self._busiest([planned.bottleneck, *busiest_in, *busiest_out]),
        )

    def _stretch(self, end: str | None, direction: int) -> tuple[float, float, list[str]]:
        """Of an end's ways: the longest time, the least chance to get through, and any busiest switch."""
        if end is None or end not in self._tree.spreads:
            return 0.0, 1.0, []
        if (end, direction) not in self._stretches:
            ways = self._tree.spreads[end].ways
            times, chances = zip(*(self._through(way[::direction]) for way in ways), strict=True)
            busiest = self._busiest(switch for way in ways for switch in way)
            self._stretches[end, direction] = max(times), min(chances), [busiest]
        return self._stretches[end, direction]

    def _through(self, switches: Sequence[str]) -> tuple[float, float]:
        time, chance = 0.0, 1.0
        for node in map(self._tree.index.__getitem__, switches):
            passes = 1 - float(self._drop[node])
            time, chance = float(self._delay[node]) + time / passes, chance * passes
        return time, chance

    def _busiest(self, nodes: Iterable[str]) -> str:
        return max(nodes, key=lambda name: self._utilization[self._tree.index[name]])
