"""The methods by name. Those that need PuLP import it only when they run."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import partial

from stringer_engine.baselines.greedy import at_random, round_robin
from stringer_engine.heuristic.method import lowest_peak
from stringer_engine.model.plan import Objective, Routing
from stringer_engine.planning.ledger import Ledger
from stringer_engine.planning.objectives import pursue
from stringer_engine.planning.selection import select
from stringer_engine.task import Candidate, Outcome, Task

_LARGEST_WHOLE_MIP = 12_000
"""In steps of distinct chains times switches; about 256 servers in the paper's proportions."""
_LONG_SEARCH = ((96, 20.0, 0.4), (16, 8.0, 0.25))
"""Above this many servers, the effort and the share of the time for a longer search before the MIP."""


@dataclass
class Method:
    """A quick way to a plan, and what follows it while there is time. This one is the heuristic alone."""

    _tried: set[tuple[int, int]] = field(default_factory=set)

    def quick(self, task: Task, budget: int, start: Candidate | None, ceiling: float) -> Outcome:
        if (key := (len(task.chains), budget)) in self._tried:
            return Outcome()
        self._tried.add(key)
        return Outcome(lowest_peak(task, budget))

    def exact(self, task: Task, budget: int, start: Candidate | None, ceiling: float) -> Outcome:
        return Outcome()

    def first_plans(self, ledger: Ledger, objective: Objective, in_force: Collection[str]) -> Routing | None:
        """Fills the ledger; or, if not every chain fits, returns a routing of those to deploy."""
        pursue(ledger, objective, self.quick)
        if ledger.best(objective):
            return None
        budget = objective.budget(ledger.task.tree.server_count)
        return self.more_chains(ledger.task.but(share_of_time=0.7), budget, in_force)

    def more_chains(self, task: Task, budget: int, in_force: Collection[str]) -> Routing:
        return select(task, budget, in_force)

    def improve(self, ledger: Ledger, objective: Objective) -> None:
        pursue(ledger, objective, self.quick)

    def keep_instances(self, ledger: Ledger, objective: Objective) -> None:
        """Looks for an equally good plan that changes fewer of the running instances."""


class _Mip(Method):
    def exact(self, task: Task, budget: int, start: Candidate | None, ceiling: float) -> Outcome:
        from stringer_engine.mip import hierarchical, method

        step = method.lowest_peak if self.solves_whole(task) else hierarchical.pod_by_pod
        return step(task, budget, start, ceiling)

    def solves_whole(self, task: Task) -> bool:
        return True

    def more_chains(self, task: Task, budget: int, in_force: Collection[str]) -> Routing:
        if not self.solves_whole(task):
            return select(task, budget, in_force)
        from stringer_engine.mip.method import choose_chains

        return choose_chains(task, budget, select(task.but(share_of_time=0.5), budget, in_force))

    def improve(self, ledger: Ledger, objective: Objective) -> None:
        super().improve(ledger, objective)
        with ledger.part_of_time(0.7 if ledger.task.running.any() else 1.0):
            self.close_gap(ledger, objective)

    def close_gap(self, ledger: Ledger, objective: Objective) -> None:
        """Local search finds better plans sooner than the solver does, and each shortens the proof."""
        for servers, effort, share in _LONG_SEARCH:
            if ledger.task.tree.server_count > servers:
                with ledger.part_of_time(share):
                    pursue(ledger, objective, partial(_search_longer, effort))
                break
        pursue(ledger, objective, self.exact)

    def keep_instances(self, ledger: Ledger, objective: Objective) -> None:
        task, found, target = ledger.task, ledger.best(objective), objective.target
        if found and found.changes and task.chains and self.solves_whole(task):
            from stringer_engine.mip.method import fewest_changes

            if task.fewest_changes and target and found.meets(target):
                others = fewest_changes(task, task.tree.server_count, found, target, starts_only=True)
            else:
                budget = found.servers if objective.max_servers is None else objective.max_servers
                others = fewest_changes(task, budget, found, found.peak * (1 + 1e-8), starts_only=False)
            for other in others:
                ledger.add(other)


def _search_longer(
    effort: float, task: Task, budget: int, start: Candidate | None, ceiling: float
) -> Outcome:
    return Outcome(lowest_peak(task.but(effort=task.effort * effort), budget))


class _Auto(_Mip):
    def solves_whole(self, task: Task) -> bool:
        steps = sum(map(len, {chain.vnfs for chain in task.chains}))
        return steps * task.tree.switch_count <= _LARGEST_WHOLE_MIP


class _Hierarchical(_Mip):
    def solves_whole(self, task: Task) -> bool:
        return False


@dataclass
class _Baseline(Method):
    place: Callable[[Task, int, float | None], Routing] = round_robin

    def quick(self, task: Task, budget: int, start: Candidate | None, ceiling: float) -> Outcome:
        return Outcome(task.candidate(self.place(task, budget, None)))

    def first_plans(self, ledger: Ledger, objective: Objective, in_force: Collection[str]) -> Routing | None:
        return self.place(ledger.task, objective.budget(ledger.task.tree.server_count), objective.target)

    def improve(self, ledger: Ledger, objective: Objective) -> None:
        """These make one plan."""


class _PaperMip(_Baseline):
    def exact(self, task: Task, budget: int, start: Candidate | None, ceiling: float) -> Outcome:
        from stringer_engine.baselines import paper_mip

        return paper_mip.lowest_peak(task, budget, start, ceiling)

    def first_plans(self, ledger: Ledger, objective: Objective, in_force: Collection[str]) -> Routing | None:
        from stringer_engine.baselines import paper_mip

        task, budget = ledger.task, objective.budget(ledger.task.tree.server_count)
        routing = round_robin(task, budget, objective.target)
        if len(routing) == len(task.chains):
            return routing
        return paper_mip.choose_chains(task.but(share_of_time=0.5), budget, routing)

    def improve(self, ledger: Ledger, objective: Objective) -> None:
        from stringer_engine.baselines import paper_mip

        if objective.beta is None:
            pursue(ledger, objective, self.exact)
        elif ledger.task.chains:
            ledger.add(paper_mip.weighted(ledger.task, objective.beta, ledger.best(objective)))


_METHODS: dict[str, Callable[[], Method]] = {
    "auto": _Auto,
    "heuristic": Method,
    "mip": _Mip,
    "hierarchical": _Hierarchical,
    "round-robin": _Baseline,
    "random": lambda: _Baseline(place=at_random),
    "paper-mip": _PaperMip,
}
METHODS = tuple(_METHODS)
BASELINES = METHODS[-3:]


def method_named(name: str) -> Method:
    if name not in _METHODS:
        raise ValueError(f"unknown method {name!r}; the choices are {', '.join(METHODS)}")
    return _METHODS[name]()
