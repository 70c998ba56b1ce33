"""A layout's figures, as a Plan."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from stringer_engine.model.arguments import names_wrong_arguments
from stringer_engine.model.farthest import Farthest
from stringer_engine.model.figures import Figures
from stringer_engine.model.memory import collector_paused
from stringer_engine.model.plan import OPTIMALITY_GAP, ChainPlan, Layout, Objective, Plan, Rejection, Routing
from stringer_engine.model.problem import Problem
from stringer_engine.model.rules import layout_faults, violations
from stringer_engine.model.tree import Tree
from stringer_engine.search.task import Proofs

_NOISE = 2e-6
"""Shares may fall short of 1 by a millionth, and a solver's proof is good to about as much."""


Rejections = tuple[Mapping[str, Rejection], bool]
"""The reasons by chain, and whether they are proven necessary."""


class FalseBoundWarning(RuntimeWarning):
    """A lower bound was above a valid plan. That is a bug in the engine, but the plan itself holds."""


@names_wrong_arguments
def evaluate(problem: Problem, layout: Layout) -> Plan:
    """The figures of a layout as it is. A chain without paths counts as rejected.

    If it breaks a capacity or a constraint, its status is `infeasible`, and `violations` names each.
    Raises ValueError if an instance cannot exist or a path does not visit its chain's VNFs.
    """
    tree = Tree(problem)
    for field, fault in layout_faults(tree, problem.chains, layout):
        raise ValueError(f"{field}: {fault}")
    figures = Figures(tree, problem.chains, layout.paths)
    placement = {server: vnfs for server, vnfs in layout.placement.items() if vnfs}
    absent = Rejection("the layout has no paths for it", "name")
    rejected = {chain.name: absent for chain in problem.chains if chain.name not in layout.paths}
    proofs, objective = Proofs(tree, figures.chains), Objective(max_servers=len(placement))
    broken = list(violations(figures, layout.paths))
    return make_plan(
        figures, layout.paths, (rejected, not rejected), proofs, objective, "evaluate", placement, broken
    )


@collector_paused()
def make_plan(
    figures: Figures,
    routing: Routing,
    rejections: Rejections,
    proofs: Proofs,
    objective: Objective,
    method: str,
    placement: Mapping[str, tuple[str, ...]] | None = None,
    broken: Sequence[str] = (),
) -> Plan:
    """The plan for a routing. Unless `placement` says otherwise, only the instances in use run."""
    tree, names, (rejected, proven) = figures.tree, figures.tree.names, rejections
    placement = placement_of(figures) if placement is None else placement
    servers, target = len(placement), objective.target
    budget = max(servers, 0 if objective.max_servers is None else objective.budget(tree.server_count))
    bound = _checked(proofs.floor(budget), figures.peak, is_valid=not broken)
    fewest = proofs.fewest_servers(target) if target else None
    if fewest and fewest > tree.server_count:
        fewest = min(proofs.fewest_servers(figures.peak), servers)
    utilization = tree.reserved.added_to(figures.utilization)
    link_utilization = tree.link_reserved.added_to(figures.link_utilization)
    peak = tree.peak_with_reserved(figures.utilization, figures.link_utilization)
    # No plan can get below what is reserved.
    bound = max(bound, tree.peak_with_reserved(np.zeros(tree.size), np.zeros(tree.size)))
    nodes = [*range(tree.switch_count), *(tree.index[server] for server in placement)]
    predictions = zip(
        figures.latency.tolist(), figures.loss.tolist(), figures.bottleneck.tolist(), strict=True
    )
    paths = {chain.name: routing[chain.name] for chain in figures.chains}
    links = np.flatnonzero(np.isfinite(tree.link_rate)).tolist()
    chains = {
        name: ChainPlan(own, latency, loss, names[node])
        for (name, own), (latency, loss, node) in zip(paths.items(), predictions, strict=True)
    }
    mean_latency = figures.mean_latency
    if tree.spreads:
        farthest = Farthest(tree, figures.queues, utilization)
        chains = {chain.name: farthest.added_to(chains[chain.name], chain) for chain in figures.chains}
        if figures.rate.any():
            mean_latency = float(
                np.average([chain.latency for chain in chains.values()], weights=figures.rate)
            )
    is_optimal = proven and peak <= bound * (1 + OPTIMALITY_GAP)
    return Plan(
        layout=Layout(placement, paths),
        chains=chains,
        rejected=rejected,
        utilization={names[node]: float(utilization[node]) for node in nodes},
        link_utilization={names[node]: float(link_utilization[node]) for node in links},
        max_utilization=peak,
        lower_bound=bound,
        servers_used=len(placement),
        latency=mean_latency,
        method=method,
        status="infeasible" if broken else "optimal" if is_optimal else "feasible",
        rejections_proven=proven,
        violations=list(broken),
        servers_lower_bound=fewest,
    )


def _checked(bound: float, peak: float, *, is_valid: bool) -> float:
    """The bound; or 0 if the routing is below it, as only one that breaks a rule may be."""
    if bound <= peak * (1 + _NOISE):
        return peak if bound > peak else bound
    if is_valid:
        message = (
            f"the lower bound of {bound:.7g} is above this plan's peak of {peak:.7g}, which is a bug in "
            "Stringer; the plan is valid, but may not be the best"
        )
        warnings.warn(message, FalseBoundWarning, stacklevel=2)
    return 0.0


def placement_of(figures: Figures) -> dict[str, tuple[str, ...]]:
    """The VNFs that carry traffic on each server."""
    tree = figures.tree
    placement: dict[str, tuple[str, ...]] = {}
    for host, vnf in np.argwhere(figures.running.T).tolist():
        server = tree.servers[host].name
        placement[server] = (*placement.get(server, ()), tree.vnf_names[vnf])
    return placement
