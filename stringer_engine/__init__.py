"""Places VNFs and routes service function chains on a tree of switches, and predicts their latency."""

from typing import Any

from stringer_engine.inputs.errors import InputError, InputWarning
from stringer_engine.inputs.problems import read_problem
from stringer_engine.model.arguments import names_wrong_arguments
from stringer_engine.model.plan import ChainPlan, Layout, Objective, Plan, Rejection
from stringer_engine.model.problem import Chain, Endpoint, Path, Problem, Server, Switch, Vnf
from stringer_engine.outputs import documents
from stringer_engine.planning.evaluation import evaluate
from stringer_engine.planning.incumbent import Incumbent
from stringer_engine.planning.replanning import replan
from stringer_engine.planning.solving import solve
from stringer_engine.planning.sweeps import frontier

__all__ = [
    "Chain",
    "ChainPlan",
    "Endpoint",
    "Incumbent",
    "InputError",
    "InputWarning",
    "Layout",
    "Objective",
    "Path",
    "Plan",
    "Problem",
    "Rejection",
    "Server",
    "Switch",
    "Vnf",
    "evaluate",
    "frontier",
    "plan_to_json",
    "problem_to_json",
    "read_problem",
    "replan",
    "solve",
]


@names_wrong_arguments
def plan_to_json(plan: Plan) -> dict[str, Any]:
    """A plan as `--json` prints it."""
    return documents.plan_to_json(plan)


@names_wrong_arguments
def problem_to_json(problem: Problem) -> dict[str, Any]:
    """A problem file, with rates in packets per second and without the fields that are at their defaults."""
    return documents.problem_to_json(problem)
