"""What an operator can ask for. Each is an edit of the state, which the reconciler plans and carries out."""

import math
from collections import ChainMap
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

from ryu_apps.flows.classifiers import fewest_rules
from ryu_apps.model.classifier import Classifier
from ryu_apps.model.edits import faults_of, is_as_asked, with_chains, with_descriptions
from ryu_apps.model.policy import Policy
from ryu_apps.model.request import ChainRequest
from ryu_apps.model.scope import scope_faults
from ryu_apps.model.site_file import Site
from ryu_apps.model.state import State
from ryu_apps.reconcile.planning import planners
from ryu_apps.reconcile.planning.changes import Change, Edit
from ryu_apps.runtime.errors import Conflict, NotFound
from ryu_apps.runtime.journal import listed
from stringer_engine import Layout, Objective, Plan, Problem, solve
from stringer_engine.errors import Fault, InputError, unknown

MOST_FAULTS = 10
"""A refusal lists at most this many, since each may search thousands of names for the nearest."""


def put_chains(
    requests: Sequence[ChainRequest], *, replacing: bool, prune: bool = False, indexed: bool = False
) -> Edit:
    """Deploy all of the chains or none. `prune` deletes all others; `indexed` puts positions in faults."""
    position = {request.name: index for index, request in reversed(list(enumerate(requests)))}

    def located(request: ChainRequest, field: str) -> str:
        return f"[{position[request.name]}].{field}" if indexed else field

    def edit(state: State, site: Site) -> Change:
        services = state.services
        changed, described = [], {}
        for index, request in enumerate(requests):
            if position[request.name] != index:
                raise InputError.at(f"[{index}].name", f"{request.name} is in the list twice")
            if request.name in services and not replacing:
                raise Conflict(f"there is already a chain called {request.name}", located(request, "name"))
            if request.name not in services or not is_as_asked(services[request.name], request):
                changed.append(request)
            elif request.description != services[request.name].request.description:
                described[request.name] = request.description
        known = position if prune else ChainMap[str, Any](position, services)
        # The endpoints take longest to check, so they wait until all the rest is in order.
        for check in (partial(faults_of, chains=known), scope_faults):
            found = (Fault(located(r, f.field), f.message) for r in changed for f in check(r, site))
            if faults := list(islice(found, MOST_FAULTS)):
                raise InputError(faults)
        _refuse_too_many_rules(changed, state, site)
        removed = sorted(services.keys() - position.keys()) if prune else []
        names = [request.name for request in changed]
        waiting = {name for name in names if name in state.index.waiting}
        preempt = state.policy.preempt
        done = {"Deployed": names, "Described": list(described), "Deleted": removed}
        return Change(
            why=" and ".join(f"{verb} {listed(chains)}" for verb, chains in done.items() if chains),
            wanted=with_chains(with_descriptions(state, described), changed, removed, site),
            planner=planners.preempting if preempt else planners.incremental,
            admit=set(names) - waiting,
            retry_waiting=bool(waiting),
            evict_below=max((request.priority for request in changed), default=0) if preempt else 0,
            local=not waiting,
        )

    return edit


def _refuse_too_many_rules(requests: Sequence[ChainRequest], state: State, site: Site) -> None:
    """The exact count comes after planning. This one spares a plan and its instances for a gross excess."""
    rules = sum(
        fewest_rules(_classifiers(request))
        for request in requests
        if not (old := state.services.get(request.name)) or _classifiers(old.request) != _classifiers(request)
    )
    if rules > site.rule_limit * len(site.endpoints_on):
        raise Conflict(
            f"these matches alone take at least {rules:,} rules, and the site's rule_limit is "
            f"{site.rule_limit:,}; a port range that ends at 0 or 65535, or on a power of two, takes fewer",
            "match",
        )


def _classifiers(request: ChainRequest) -> set[Classifier]:
    """In one IP version each, since the endpoints may have no other."""
    return {match.classifiers[0] for match in request.matches}


def delete_chain(name: str) -> Edit:
    def edit(state: State, site: Site) -> Change:
        require(name, "chain", state.services)
        return Change(f"Deleted {name}", with_chains(state, [], [name], site), local=True)

    return edit


def amend_policy(amendment: Policy, menu: Sequence[tuple[Problem, Plan]] = ()) -> Edit:
    """A server budget that is a point of the `menu` gets exactly the plan that the operator saw."""

    def for_new_objective(policy: Policy, problem: Problem, layout: Layout, objective: Objective) -> Plan:
        chosen = [
            plan for source, plan in menu if plan.servers_used == objective.max_servers and source == problem
        ]
        if chosen:
            return chosen[0]
        if policy.has_own_method:
            return planners.own_method(policy, problem, layout, objective)
        return solve(problem, objective, method="heuristic", current=layout)

    def edit(state: State, _site: Site) -> Change:
        amendment.check_method("method")
        old, policy = state.policy, state.policy.amended(amendment)
        moved = policy.objective != old.objective
        return Change(
            why="Changed the policy",
            wanted=replace(state, policy=policy) if policy != old else state,
            planner=partial(for_new_objective, policy) if moved else planners.incremental,
            evict_below=math.inf if policy.preempt else 0,
            new_budget=policy.max_servers != old.max_servers,
            local=not moved,
        )

    return edit


def set_drained(server: str, drained: bool) -> Edit:
    def edit(state: State, site: Site) -> Change:
        require(server, "server", site.server)
        preempt = state.policy.preempt and drained
        return Change(
            why=f"{'Drained' if drained else 'Restored'} {server}",
            wanted=replace(state, drained=state.drained - {server} | ({server} if drained else set())),
            planner=planners.preempting_if_needed if preempt else planners.incremental,
            evict_below=math.inf if preempt else 0,
            local=True,
        )

    return edit


def retry_waiting(state: State, _site: Site) -> Change:
    return Change("Re-planned", state, retry_waiting=True)


def require(name: str, kind: str, names: Collection[str]) -> None:
    if name not in names:
        raise NotFound(unknown(kind, name, names), "name")
