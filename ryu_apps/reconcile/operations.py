"""What an operator can ask for. Each is an edit of the state, which the reconciler plans and carries out."""

import math
from collections import ChainMap
from collections.abc import Collection, Sequence
from dataclasses import replace

from ryu_apps.flows.classifiers import fewest_rules
from ryu_apps.model.classifier import Classifier
from ryu_apps.model.edits import faults_of, is_as_asked, with_chains, with_descriptions
from ryu_apps.model.policy import Policy
from ryu_apps.model.request import ChainRequest
from ryu_apps.model.site_file import Site
from ryu_apps.model.state import State
from ryu_apps.reconcile.planning import planners
from ryu_apps.reconcile.planning.changes import Change, Edit
from ryu_apps.runtime.errors import Conflict, NotFound
from ryu_apps.runtime.journal import listed
from stringer_engine import Layout, Objective, Plan, Problem
from stringer_engine.reading import Fault, InputError, unknown


def put_chains(
    requests: Sequence[ChainRequest], *, replacing: bool, prune: bool = False, indexed: bool = False
) -> Edit:
    """Deploy all of the chains or none. `prune` deletes all others; `indexed` puts positions in faults."""
    position = {request.name: index for index, request in reversed(list(enumerate(requests)))}

    def edit(state: State, site: Site) -> Change:
        services = state.services
        known: Collection[str] = position if prune else ChainMap[str, object](dict(position), services)  # type: ignore[arg-type]
        changed, faults, described = [], [], {}
        for index, request in enumerate(requests):
            prefix = f"[{index}]." if indexed else ""
            if position[request.name] != index:
                faults.append(Fault(f"{prefix}name", f"{request.name} is in the list twice"))
            elif request.name in services and not replacing:
                raise Conflict(f"there is already a chain called {request.name}", f"{prefix}name")
            elif request.name not in services or not is_as_asked(services[request.name], request):
                changed.append(request)
                faults += [Fault(prefix + f.field, f.message) for f in faults_of(request, site, known)]
            elif request.description != services[request.name].request.description:
                described[request.name] = request.description
            if len(faults) >= 100:
                break
        if faults:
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
    """The exact count comes after planning. This one spares making millions of rules only to count them."""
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

    def for_new_objective(problem: Problem, layout: Layout, objective: Objective) -> Plan:
        chosen = [
            plan for source, plan in menu if plan.servers_used == objective.max_servers and source == problem
        ]
        return chosen[0] if chosen else planners.from_scratch(problem, layout, objective)

    def edit(state: State, _site: Site) -> Change:
        old, policy = state.policy, state.policy.amended(amendment)
        moved = policy.objective != old.objective
        return Change(
            why="Changed the policy",
            wanted=replace(state, policy=policy) if policy != old else state,
            planner=for_new_objective if moved else planners.incremental,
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
