"""Which chains of many endpoints keep their reservations when not everything fits.

The engine takes the reservations as given. So one that is in the way is taken out here, and the rest is
planned again.
"""

from collections.abc import Callable, Iterator, Mapping

from ryu_apps.model.state import State
from ryu_apps.reconcile.planning.equipment import precedence
from stringer_engine import Plan, Problem, Rejection

LeftOut = Mapping[str, Rejection]
Solve = Callable[[LeftOut], tuple[Problem, Plan]]
"""Plans without these chains, and counts them among the plan's rejections."""


def settled(solve: Solve, state: State, holders: list[str]) -> tuple[Problem, Plan]:
    """Plan until no rejected or outranked chain's reservation is in the way. `holders` go by precedence."""
    left_out: dict[str, Rejection] = {}
    problem, plan = solve(left_out)
    while holders and plan.rejected:
        posed = {chain.name for chain in problem.chains}
        holders = [name for name in holders if name in posed]
        lost = [name for name in plan.rejected if name in posed]
        if found := next(_made_room(solve, state, holders, lost, left_out), None):
            left_out, (problem, plan) = found
        elif idle := [name for name in holders if name in plan.rejected]:
            # They may be in each other's way, so the first half gets another try.
            left_out |= {name: plan.rejected[name] for name in idle[len(idle) // 2 :]}
            problem, plan = solve(left_out)
        else:
            break
    return problem, plan


def _made_room(
    solve: Solve, state: State, holders: list[str], lost: list[str], left_out: LeftOut
) -> Iterator[tuple[dict[str, Rejection], tuple[Problem, Plan]]]:
    """Leave out ever more holders of lower precedence, and yield each plan that deploys a `lost` chain."""
    rank = {name: precedence(state, name) for name in (*holders, *lost)}
    lower = [name for name in reversed(holders) if any(rank[name] < rank[other] for other in lost)]
    reason = Rejection("what it reserves for its endpoints leaves no room for a chain that comes first")
    count = 0
    while count < len(lower):
        count = min(max(2 * count, 1), len(lower))
        fewer = {**left_out, **dict.fromkeys(lower[:count], reason)}
        problem, plan = solve(fewer)
        if any(name in plan.chains and rank[name] > rank[lower[count - 1]] for name in lost):
            yield fewer, (problem, plan)
