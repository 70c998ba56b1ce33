"""Handing a PuLP model to HiGHS or another solver, with a start and a deadline."""

from __future__ import annotations

import inspect
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import highspy
import numpy as np
import pulp

from stringer_engine.errors import SolverError
from stringer_engine.model.plan import OPTIMALITY_GAP

Found = Callable[[], None]
"""Called whenever the variables hold a better solution."""

_GAP = OPTIMALITY_GAP / 2
_FEW_INTEGERS = 60
_STRAIGHT_TO_THE_PROOF = {
    "mip_allow_restart": False,
    "mip_heuristic_effort": 0.0,
    **{
        f"mip_heuristic_run_{name}": False
        for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")
    },
}
"""In a small model with a start, searches for other solutions take longer than the proof does."""
_SHORT_NAMES = {
    "cbc": ("COIN_CMD", "PULP_CBC_CMD"),
    "gurobi": ("GUROBI", "GUROBI_CMD"),
    "scip": ("SCIP_PY", "SCIP_CMD"),
    "cplex": ("CPLEX_PY", "CPLEX_CMD"),
    "glpk": ("GLPK_CMD", "PYGLPK"),
}


def find_solver(name: str) -> str:
    """PuLP's name for an installed solver, from that name or a short one such as `cbc`."""
    known = {solver.lower(): solver for solver in pulp.listSolvers()}
    wanted = _SHORT_NAMES.get(name.lower()) or [known[n] for n in known if n == name.lower()]
    for solver in wanted:
        if pulp.getSolver(solver, msg=False).available():
            return str(solver)
    short = {solver: name for name, solvers in _SHORT_NAMES.items() for solver in solvers}
    installed = ", ".join(dict.fromkeys(short.get(s, s) for s in pulp.listSolvers(onlyAvailable=True)))
    raise SolverError(
        f"{name!r} is not {'installed' if wanted else 'a solver that PuLP knows'}; there is {installed}"
    )


def minimise(model: Any, solver: str, deadline: float, found: Found) -> float:
    """Starts from the variables' values. Returns a bound on the objective: infinite if it is infeasible."""
    if solver == "HiGHS":
        return _with_highs(model, deadline, found)
    seconds = _seconds_until(deadline)
    has_start = any(variable.varValue is not None for variable in model.variables())
    options = {"msg": False, "timeLimit": max(int(seconds), 1), "gapRel": _GAP, "warmStart": has_start}
    kind = type(pulp.getSolver(solver, msg=False))
    accepted = inspect.signature(kind).parameters
    began = time.monotonic()
    try:
        model.solve(kind(**{option: value for option, value in options.items() if option in accepted}))
    except pulp.PulpSolverError as error:
        raise SolverError(f"{solver} failed: {error}") from None
    # Some solvers call a model optimal or infeasible when they have only run out of time.
    finished = time.monotonic() - began < 0.9 * options["timeLimit"]
    bound = math.inf if finished and model.status == pulp.LpStatusInfeasible else -math.inf
    if model.sol_status in (pulp.LpSolutionOptimal, pulp.LpSolutionIntegerFeasible):
        if finished and model.sol_status == pulp.LpSolutionOptimal:
            value = model.objective.value() or 0.0
            bound = value - _GAP * abs(value)
        found()
    return bound


def _with_highs(model: Any, deadline: float, found: Found) -> float:
    """PuLP builds the model. It has no way to give this solver a start or to hear of each solution."""
    highspy.Highs.resetGlobalScheduler(False)  # The parent process may have run it with more threads.
    interface = pulp.HiGHS(msg=False, gapRel=_GAP, gapAbs=0, threads=1)
    interface.createAndConfigureSolver(model)
    interface.buildSolverModel(model)
    highs, variables = model.solverModel, model.variables()
    if start := [v for v in variables if v.varValue is not None and v.cat == pulp.LpInteger]:
        highs.setSolution(
            len(start), np.array([v.index for v in start]), np.array([v.varValue for v in start])
        )

    def take(values: Sequence[float]) -> None:
        for variable, value in zip(variables, values, strict=True):
            variable.varValue = value
        found()

    highs.cbMipImprovingSolution.subscribe(lambda event: take(event.data_out.mip_solution.tolist()))
    if 0 < len(start) <= _FEW_INTEGERS:
        for option, value in _STRAIGHT_TO_THE_PROOF.items():
            highs.setOptionValue(option, value)
    highs.setOptionValue("time_limit", _seconds_until(deadline))
    highs.run()
    status, info = highs.getModelStatus(), highs.getInfo()
    if status in (highspy.HighsModelStatus.kInfeasible, highspy.HighsModelStatus.kUnboundedOrInfeasible):
        return math.inf
    ended_well = status in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kTimeLimit)
    bound = float(info.mip_dual_bound) if ended_well and info.mip_node_count >= 0 else -math.inf
    if info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible:
        take(highs.getSolution().col_value)
    return bound


def _seconds_until(deadline: float) -> float:
    """A little less than there is, so that the solver's last word arrives in time."""
    return max(min(deadline - time.monotonic(), 1e6) * 0.95 - 0.1, 0.02)
