"""The slow solves: a better plan in the background, and the frontier on request."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import eventlet
from eventlet.semaphore import Semaphore

from ryu_apps.control.pipeline import Change, Deployment, Pipeline
from ryu_apps.control.planning import is_worth_moving
from ryu_apps.control.worker import Abandoned, in_worker
from ryu_apps.policy import Policy
from stringer_engine import Layout, Objective, Plan, Problem, frontier, solve

QUIET_SECONDS = 1.0
START_UP_SECONDS = 20.0
"""What a worker may take beyond its time limit, on a busy machine."""


class Optimizer:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self.solving = False
        self.solves = 0
        self.last_seconds = 0.0
        self.menu: list[tuple[Problem, Plan]] = []
        self._tried: tuple[Problem, Policy] | None = None
        self._menu_turn = Semaphore()

    def improve(self) -> None:
        """Solve the problem in force once it has stopped changing, and move if the result is worth it."""
        pipeline = self._pipeline
        start = pipeline.deployment
        if start is None or not start.state.policy.optimize or not start.problem.chains:
            return
        problem, policy = start.problem, start.state.policy

        def unchanged() -> bool:
            now = pipeline.deployment
            return now is not None and now.plan is start.plan and now.state.policy == policy

        if self._tried == (problem, policy):
            return
        eventlet.sleep(QUIET_SECONDS)
        if not unchanged():
            return
        self._tried = (problem, policy)
        try:
            plan = self._solve(start, unchanged)
        except Abandoned:
            self._tried = None
            return
        if not is_worth_moving(plan, start.plan, policy, len(problem.servers)):
            return

        def adopt(current: Problem, _layout: Layout, _objective: Objective) -> Plan:
            if current != problem or not unchanged():
                raise Abandoned
            return plan

        try:
            with pipeline.turn():
                pipeline.apply(
                    Change(f"Moved to a better plan by {plan.method}", planner=adopt, retry_waiting=True)
                )
        except Abandoned:
            self._tried = None

    def frontier(self) -> list[Plan]:
        """The menu for the chains in force. It is kept until they, or the fabric, change."""
        with self._menu_turn:
            deployment = self._pipeline.catch_up()
            if not deployment.plan.chains:
                return []
            plan, limit = deployment.plan, deployment.state.policy.time_limit
            problem = replace(
                deployment.problem,
                chains=tuple(c for c in deployment.problem.chains if c.name in plan.chains),
            )
            if not self.menu or self.menu[0][0] != problem:
                job = partial(frontier, problem, time_limit=limit, current=plan.layout)
                self.menu = [(problem, point) for point in in_worker(job, limit + START_UP_SECONDS)]
            return [point for _, point in self.menu]

    def _solve(self, start: Deployment, wanted: Callable[[], bool]) -> Plan:
        policy = start.state.policy
        job = partial(
            solve,
            start.problem,
            policy.objective,
            method=policy.method,
            time_limit=policy.time_limit,
            current=start.plan.layout,
        )
        began, self.solving = time.monotonic(), True
        try:
            plan = in_worker(job, policy.time_limit + START_UP_SECONDS, wanted)
        finally:
            self.solving = False
        self.solves += 1
        self.last_seconds = time.monotonic() - began
        return plan
