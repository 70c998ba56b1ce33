"""From the controller's state to the engine's problem, and how to judge the plans that come back."""

from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import replace

from ryu_apps.chains.service import Instance
from ryu_apps.control.state import State
from ryu_apps.fabric.fabric import Fabric
from ryu_apps.policy import Policy
from stringer_engine import Layout, Objective, Plan, Problem, Vnf, replan, solve

Planner = Callable[[Problem, Layout, Objective], Plan]


def problem_of(
    state: State, fabric: Fabric, avoided: Collection[str], barred: Collection[Instance]
) -> Problem:
    site = fabric.site
    vnfs = set(site.vnfs)
    problem = Problem(
        switches=fabric.tree_switches,
        servers=tuple(
            s for s in fabric.tree_servers if s.name not in avoided and s.name not in state.drained
        ),
        vnfs=tuple(site.vnf.values()),
        chains=tuple(s.chain for s in state.services.values() if vnfs.issuperset(s.chain.vnfs)),
        buffer=site.buffer,
        packet_size=site.packet_size,
    )
    return _barring(problem, barred) if barred else problem


def _barring(problem: Problem, barred: Collection[Instance]) -> Problem:
    """Only its type can keep a server from hosting a VNF, so the servers are sorted into new types."""
    types: dict[tuple[float, ...], str] = {}
    servers = []
    for server in problem.servers:
        rates = tuple(0 if (server.name, v.name) in barred else v.rate_on(server.type) for v in problem.vnfs)
        servers.append(replace(server, type=types.setdefault(rates, f"type{len(types) + 1}")))
    vnfs = (
        # A problem file needs some rate for each VNF, if only for a type that no server has.
        Vnf(vnf.name, {name: rates[n] for rates, name in types.items() if rates[n]} or {"none": 1.0})
        for n, vnf in enumerate(problem.vnfs)
    )
    return replace(problem, servers=tuple(servers), vnfs=tuple(vnfs))


def layout_of(state: State) -> Layout:
    placement: dict[str, tuple[str, ...]] = defaultdict(tuple)
    for server, vnf in sorted(state.active_instances):
        placement[server] += (vnf,)
    return Layout(dict(placement), {name: s.routing for name, s in state.services.items() if s.active})


def gently(problem: Problem, layout: Layout, objective: Objective) -> Plan:
    """Change as little as possible, and make room for no chain at another's expense."""
    return replan(problem, layout, objective)


def by_priority(problem: Problem, layout: Layout, objective: Objective) -> Plan:
    """Where not everything fits, the lowest priority goes."""
    return replan(problem, layout, objective, preempt=True)


def after_failure(earlier: Problem | None, preempt: bool) -> Planner:
    """A chain that is already waiting takes a lower one's place only if the fabric has changed since."""

    def plan_anew(problem: Problem, layout: Layout, objective: Objective) -> Plan:
        plan = gently(problem, layout, objective)
        changed = earlier is not None and _equipment(earlier) != _equipment(problem)
        if preempt or changed or not layout.paths.keys().isdisjoint(plan.rejected):
            return _reranked(plan, problem, layout, objective)
        return plan

    return plan_anew


def _equipment(problem: Problem) -> object:
    return problem.switches, [server.name for server in problem.servers]


def sparing_those_in_force(problem: Problem, layout: Layout, objective: Objective) -> Plan:
    return _reranked(gently(problem, layout, objective), problem, layout, objective)


def _reranked(plan: Plan, problem: Problem, layout: Layout, objective: Objective) -> Plan:
    """Priorities decide only when `plan` leaves a chain waiting while a lower one runs."""
    waiting = [chain.priority for chain in problem.chains if chain.name in plan.rejected]
    running = [chain.priority for chain in problem.chains if chain.name in plan.chains]
    if not waiting or not running or max(waiting) <= min(running):
        return plan
    ranked = by_priority(problem, layout, objective)
    return plan if ranked.chains.keys() <= plan.chains.keys() else ranked


def afresh(problem: Problem, layout: Layout, objective: Objective) -> Plan:
    """For a new objective, which may call for fewer or more instances than are running."""
    return solve(problem, objective, method="heuristic", current=layout)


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
