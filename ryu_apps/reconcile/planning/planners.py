"""Which of the engine's methods plans each kind of change, and when a plan is better."""

from collections.abc import Callable
from functools import partial

from ryu_apps.model.policy import Policy
from ryu_apps.reconcile.planning.worker import in_worker
from stringer_engine import Layout, Objective, Plan, Problem, replan, solve

Planner = Callable[[Problem, Layout, Objective], Plan]
incremental: Planner = replan
"""It changes as little as possible, and makes room for no chain at another's expense."""
preempting: Planner = partial(replan, preempt=True)
"""If not every chain fits, it evicts those of the lowest priority."""


def own_method(policy: Policy, problem: Problem, layout: Layout, objective: Objective) -> Plan:
    """The registered method that the policy names. Raises SolveFailed if it gives no valid plan in time."""
    job = partial(
        solve, problem, objective, method=policy.method, time_limit=policy.time_limit, current=layout
    )
    return in_worker(job, policy.time_limit)


def preempting_if_needed(problem: Problem, layout: Layout, objective: Objective) -> Plan:
    return _reranked(incremental(problem, layout, objective), problem, layout, objective)


def preempting_for_displaced(problem: Problem, layout: Layout, objective: Objective) -> Plan:
    """A chain that is already waiting takes no other's place, unless a chain in force must go anyway."""
    plan = incremental(problem, layout, objective)
    return (
        plan if layout.paths.keys().isdisjoint(plan.rejected) else _reranked(plan, problem, layout, objective)
    )


def _reranked(plan: Plan, problem: Problem, layout: Layout, objective: Objective) -> Plan:
    """Priorities decide only when `plan` leaves a chain waiting while a lower one runs."""
    waiting = [chain.priority for chain in problem.chains if chain.name in plan.rejected]
    running = [chain.priority for chain in problem.chains if chain.name in plan.chains]
    if not waiting or not running or max(waiting) <= min(running):
        return plan
    ranked = preempting(problem, layout, objective)
    return plan if ranked.chains.keys() <= plan.chains.keys() else ranked


def is_worth_moving(new: Plan, old: Plan, policy: Policy, servers: int) -> bool:
    """Whether `new` beats `old` by the policy's margin, on the measure that the objective cares about."""
    if not old.chains.keys() <= new.chains.keys():
        return False
    if len(new.chains) > len(old.chains):
        return True
    target = policy.objective.target

    def score(plan: Plan) -> float:
        if policy.beta is not None:
            return (1 - policy.beta) * plan.max_utilization + policy.beta * plan.servers_used / max(
                servers, 1
            )
        if target is None or old.max_utilization > target + 1e-6:
            return plan.max_utilization
        return plan.servers_used if plan.max_utilization <= target + 1e-6 else float("inf")

    return score(new) < score(old) * (1 - policy.min_gain) - 1e-9
