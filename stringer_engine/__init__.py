"""Places VNFs and routes service function chains on a tree of switches, and predicts their latency.

Each name is imported when it is first used, since commands that plan nothing import this package too.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stringer_engine.errors import InputError, InputWarning, MethodError
    from stringer_engine.inputs.problems import read_problem
    from stringer_engine.model.plan import ChainPlan, Layout, Objective, Plan, Rejection
    from stringer_engine.model.problem import Chain, Endpoint, Path, Problem, Server, Switch, Vnf
    from stringer_engine.model.reservations import with_many_endpoints
    from stringer_engine.outputs.documents import plan_to_json, problem_to_json
    from stringer_engine.planning.evaluation import evaluate
    from stringer_engine.planning.incumbent import Incumbent
    from stringer_engine.planning.own_methods import registered_methods
    from stringer_engine.planning.replanning import replan
    from stringer_engine.planning.solving import solve
    from stringer_engine.planning.sweeps import frontier
    from stringer_engine.simulation.comparison import simulate

__all__ = [
    "Chain",
    "ChainPlan",
    "Endpoint",
    "Incumbent",
    "InputError",
    "InputWarning",
    "Layout",
    "MethodError",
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
    "registered_methods",
    "replan",
    "simulate",
    "solve",
    "with_many_endpoints",
]

_NAMES_IN = {
    "errors": ("InputError", "InputWarning", "MethodError"),
    "inputs.problems": ("read_problem",),
    "model.plan": ("ChainPlan", "Layout", "Objective", "Plan", "Rejection"),
    "model.problem": ("Chain", "Endpoint", "Path", "Problem", "Server", "Switch", "Vnf"),
    "model.reservations": ("with_many_endpoints",),
    "outputs.documents": ("plan_to_json", "problem_to_json"),
    "planning.evaluation": ("evaluate",),
    "planning.incumbent": ("Incumbent",),
    "planning.own_methods": ("registered_methods",),
    "planning.replanning": ("replan",),
    "planning.solving": ("solve",),
    "planning.sweeps": ("frontier",),
    "simulation.comparison": ("simulate",),
}

if not TYPE_CHECKING:  # or a type checker would take any name

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_IN.items():
            if name in names:
                return globals().setdefault(
                    name, getattr(importlib.import_module(f"{__name__}.{module}"), name)
                )
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
