"""Each objective as a search over server budgets, for any method that can solve one budget."""

from __future__ import annotations

import heapq
import math

from stringer_engine.model.plan import OPTIMALITY_GAP, Objective
from stringer_engine.planning.ledger import Ledger, Step
from stringer_engine.task import weighted

_MOST_WEIGHTED_BUDGETS = 12
_SHARE_OF_TIME = 0.4
"""For one budget, when others may follow."""


def pursue(ledger: Ledger, objective: Objective, step: Step) -> None:
    """Adds to the ledger what the step finds on the budgets that matter to the objective."""
    servers = ledger.task.tree.server_count
    if objective.beta is not None:
        _weigh(ledger, objective, objective.beta, step)
    elif objective.target is not None:
        _reach(ledger, objective.target, step)
    else:
        ledger.attempt(step, objective.budget(servers))


def _reach(ledger: Ledger, target: float, step: Step) -> None:
    """Climbs from the fewest servers that the bound allows, then bisects."""
    servers = ledger.task.tree.server_count

    def enough() -> int:
        return min((n for n, found in ledger.found.items() if found.meets(target)), default=servers + 1)

    low, stride = ledger.fewest_servers(target), 0
    while low < (high := enough()) and (ledger.task.seconds_left > 0 or not (stride or ledger.found)):
        budget = (low + high - 1) // 2 if high <= servers else min(low + stride, servers)
        ledger.attempt(step, budget, ceiling=target, share_of_time=_SHARE_OF_TIME)
        if enough() > budget:
            missed = ledger.within(budget)
            # If the peak falls in proportion to the servers, this many more are needed.
            estimate = math.floor(budget * (missed.peak / target - 1)) if missed else budget // 8
            low, stride = budget + 1, max(2 * stride + 1, estimate)
            if not ledger.found:
                # A plan of any kind comes first: time may run out.
                ledger.attempt(step, servers, share_of_time=_SHARE_OF_TIME)
    if ledger.task.seconds_left > 0 or not ledger.found:
        ledger.attempt(step, min(enough(), servers))


def _weigh(ledger: Ledger, objective: Objective, beta: float, step: Step) -> None:
    """Branch and bound over ranges of budgets, the most promising first."""
    tree = ledger.task.tree

    def promise(low: int, high: int) -> tuple[float, int, int]:
        return weighted(beta, ledger.floor(high), low, tree), -high, low

    fewest = ledger.fewest_servers(1.0)
    ranges = [promise(fewest, tree.server_count)] if fewest <= tree.server_count else []
    tried: list[int] = []
    while ranges and len(tried) < _MOST_WEIGHTED_BUDGETS and (ledger.task.seconds_left > 0 or not tried):
        least, high, low = heapq.heappop(ranges)
        high, holder = -high, ledger.best(objective)
        if holder and weighted(beta, holder.peak, holder.servers, tree) <= least * (1 + OPTIMALITY_GAP):
            return
        if low < high:
            middle = (low + high) // 2
            heapq.heappush(ranges, promise(low, middle))
            heapq.heappush(ranges, promise(middle + 1, high))
        elif (now := promise(low, high))[0] > least:
            heapq.heappush(ranges, now)
        elif all(abs(low - other) > low // 100 for other in tried):
            ledger.attempt(step, low, share_of_time=_SHARE_OF_TIME)
            tried.append(low)
    if not ledger.found:
        ledger.attempt(step, tree.server_count)
