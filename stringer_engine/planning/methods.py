"""Each method as a list of stages, and the loop that runs one."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stringer_engine.baselines.greedy import at_random, round_robin
from stringer_engine.model.rules import is_constrained
from stringer_engine.planning import own_methods
from stringer_engine.search import parameters
from stringer_engine.search.admission import admit_more
from stringer_engine.search.construction import construct
from stringer_engine.search.latency import lower_latency
from stringer_engine.search.live.incremental import keep_current
from stringer_engine.search.parameters import THOROUGH, Share
from stringer_engine.search.peak import lower_peak, relax
from stringer_engine.search.servers import choose_servers, retire_servers
from stringer_engine.search.task import Candidate, Stage, Task


def _always(_task: Task) -> bool:
    return True


@dataclass(frozen=True)
class Step:
    stage: Stage | str
    """As `module:function` if it needs PuLP, which is slow to import."""
    share: float = 1.0
    """Of the time that is left."""
    effort: float = 1.0
    suits: Callable[[Task], bool] = _always
    is_essential: bool = False
    """It makes a first plan, and runs even if no time is left."""
    admits: bool = False
    """It looks for room for more chains."""
    breaks_ties: bool = False
    """It changes neither the chains nor the peak, so a frontier does without it."""


def _fits_solver(task: Task) -> bool:
    flows = {(chain.vnfs, task.tree.ends(chain)) for chain in task.chains}
    return sum(len(vnfs) for vnfs, _ in flows) * task.tree.switch_count <= parameters.LARGEST_MIP


def _is_easy_for_solver(task: Task) -> bool:
    """It is slow with many chains that have rules of their own, and knows nothing of latency."""
    special = sum(bool(is_constrained(c) or c.max_latency or c.apart_from) for c in task.chains)
    return special <= parameters.MOST_SPECIAL_CHAINS and task.tree.server_count <= parameters.WHOLE_TREE


def _shares_few_servers(task: Task) -> bool:
    return task.tree.server_count <= parameters.WHOLE_TREE and bool((task.tree.slots > 1).any())


_MIP, _PAPER = "stringer_engine.mip.stages", "stringer_engine.baselines.paper_mip"
HEURISTIC = (
    Step(keep_current, Share.KEEP_CURRENT, is_essential=True),
    Step(construct, Share.CONSTRUCT, is_essential=True),
    Step(admit_more, Share.ADMIT_MORE, admits=True),
    Step(choose_servers, Share.CHOOSE_SERVERS),
    Step(relax, Share.RELAX),
    Step(lower_peak, Share.LOWER_PEAK),
    Step(retire_servers, Share.RETIRE_SERVERS),
    Step(lower_latency, Share.LOWER_LATENCY, breaks_ties=True),
)


def _with_solver(suits: Callable[[Task], bool]) -> tuple[Step, ...]:
    """The heuristic, the solver if it may be quick, the heuristic's search at length, and the solver."""
    again = (step for step in HEURISTIC if step.stage is not keep_current)
    thorough = [replace(step, effort=THOROUGH, is_essential=False) for step in again]
    chains = Step(f"{_MIP}:mip_chains", Share.MIP_CHAINS, admits=True)
    peak = Step(f"{_MIP}:mip_peak", Share.MIP_PEAK)
    return (
        *HEURISTIC,
        *(replace(step, suits=_is_easy_for_solver) for step in (chains, peak)),
        *(step for step in thorough if not step.breaks_ties),
        *(replace(step, suits=suits) for step in (chains, peak)),
        Step(f"{_MIP}:mip_changes", Share.MIP_CHANGES, suits=suits, breaks_ties=True),
        Step(f"{_MIP}:mip_delay", Share.MIP_DELAY, suits=_shares_few_servers, breaks_ties=True),
        *(step for step in thorough if step.breaks_ties),
    )


METHODS = {
    "auto": _with_solver(_fits_solver),
    "heuristic": HEURISTIC,
    "mip": _with_solver(_always),
    "hierarchical": _with_solver(_fits_solver),
    "round-robin": (Step(round_robin, is_essential=True),),
    "random": (Step(at_random, is_essential=True),),
    "paper-mip": (
        Step(round_robin, is_essential=True),
        Step(f"{_PAPER}:paper_chains", Share.MIP_CHAINS, admits=True),
        Step(f"{_PAPER}:paper_peak", Share.PAPERS_MIP),
    ),
}


def steps_of(method: str | own_methods.Place) -> tuple[str, Sequence[Step]]:
    """The name and the stages of one of ours, of a registered method or of a user's function."""
    if isinstance(method, str) and method in METHODS:
        return method, METHODS[method]
    name, place = own_methods.find(method, built_in=METHODS)
    return name, [Step(partial(own_methods.run, name, place), is_essential=True)]


def run(steps: Sequence[Step], task: Task, found: Candidate) -> Candidate:
    """The best candidate after each stage has had its turn. No stage can make it worse."""
    # A stage that comes twice must not repeat its random choices.
    seeds = np.random.SeedSequence(task.seed).generate_state(len(steps)).tolist()
    for step, seed in zip(steps, seeds, strict=True):
        if (step.is_essential or task.seconds_left > 0) and step.suits(task):
            stage: Stage = pkgutil.resolve_name(step.stage) if isinstance(step.stage, str) else step.stage
            terms = replace(task.share(step.share), effort=task.effort * step.effort, seed=seed)
            if (better := task.best(found, stage(terms, found))) is not found:
                found = better
                task.report(
                    f"{len(found.routing):,} chains on {found.servers:,} servers, peak {found.peak:.1%}"
                )
    return found
