"""The slow solves: a better plan in the background, and the frontier on request."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import eventlet
from eventlet import tpool
from eventlet.semaphore import Semaphore

from ryu_apps.model.policy import PAPERS_METHODS, Policy
from ryu_apps.model.site_file import Site
from ryu_apps.model.state import State
from ryu_apps.reconcile.planning.changes import Change, Deployment
from ryu_apps.reconcile.planning.planners import is_worth_moving
from ryu_apps.reconcile.planning.worker import Abandoned, SolveFailed, in_worker
from ryu_apps.reconcile.reconciler import Reconciler
from ryu_apps.reconcile.repairs import Repairs
from ryu_apps.runtime.errors import NotReady
from stringer_engine import Layout, Objective, Plan, Problem, frontier, solve

QUIET_SECONDS = 2.0


class Optimizer:
    def __init__(self, reconciler: Reconciler, repairs: Repairs) -> None:
        self._reconciler, self._repairs = reconciler, repairs
        self.solving = False
        self.last_seconds = 0.0
        self.menu: list[tuple[Problem, Plan]] = []
        self._tried: tuple[Problem, Policy] | None = None
        self._seen: tuple[object, Policy] | None = None
        self._menu_turn = Semaphore()

    def improve(self) -> None:
        """Solve the problem in force once it has stopped changing, and move if the result is worth it."""
        reconciler = self._reconciler
        start = reconciler.deployment
        if start is None or not start.state.policy.optimize or not start.state.services:
            return
        policy = start.state.policy

        def unchanged() -> bool:
            now = reconciler.deployment
            return now is not None and now.incumbent is start.incumbent and now.state.policy == policy

        if self._seen == (start.revision, policy) or not self._repairs.is_steady:
            return
        eventlet.sleep(QUIET_SECONDS)
        if not unchanged():
            return
        self._seen, problem = (start.revision, policy), tpool.execute(lambda: start.plan and start.problem)
        if self._tried == (problem, policy) or not problem.chains:
            return
        self._tried = (problem, policy)

        def adopt(current: Problem, _layout: Layout, _objective: Objective) -> Plan:
            if current != problem or not unchanged():
                raise Abandoned
            return plan

        def edit(state: State, _site: Site) -> Change:
            why = f"Moved to a better plan by {plan.method}"
            return Change(why, state, adopt, retry_waiting=True, keeps_reservations=True)

        try:
            plan = self._solve(start, unchanged)
            if is_worth_moving(plan, start.plan, policy, len(problem.servers)):
                reconciler.submit(edit)
        except SolveFailed as failure:
            reconciler.journal.note("failure", f"The search for a better plan failed: {failure}")
        except NotReady:
            self._seen = self._tried = None
        except Abandoned:
            # A plan that only needs a server which is being avoided is not sought again.
            if not unchanged() or not self._repairs.is_steady:
                self._seen = self._tried = None

    def frontier(self) -> list[Plan]:
        """The plans that trade servers against load. They are kept until the chains or the fabric change."""
        with self._menu_turn:
            # An edit that changes nothing waits its turn, behind any repair that is due.
            deployment = self._reconciler.preview(lambda state, _: Change("", state, local=True)).before
            if not deployment.plan.chains:
                return []
            plan, limit = deployment.plan, deployment.state.policy.time_limit
            problem = replace(
                deployment.problem,
                chains=tuple(c for c in deployment.problem.chains if c.name in plan.chains),
            )
            if not self.menu or self.menu[0][0] != problem:
                job = partial(frontier, problem, time_limit=limit, current=plan.layout)
                self.menu = [(problem, point) for point in in_worker(job, limit)]
            return [point for _, point in self.menu]

    def _solve(self, start: Deployment, wanted: Callable[[], bool]) -> Plan:
        policy = start.state.policy
        knows_no_endpoints = policy.method in PAPERS_METHODS and any(
            c.ingress or c.egress for c in start.problem.chains
        )
        job = partial(
            solve,
            start.problem,
            policy.objective,
            method="auto" if knows_no_endpoints else policy.method,
            time_limit=policy.time_limit,
            current=start.plan.layout,
        )
        began, self.solving = time.monotonic(), True
        try:
            plan = in_worker(job, policy.time_limit, wanted)
        finally:
            self.solving = False
        self._reconciler.journal.counts["solves"] += 1
        self.last_seconds = time.monotonic() - began
        return plan
