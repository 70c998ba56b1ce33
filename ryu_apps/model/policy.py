"""What the operator wants from plans, and how freely the controller may move traffic."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field, StrictBool, StrictStr, model_validator

import stringer_engine
from ryu_apps.model.notation import DURATION, FRACTION
from stringer_engine import Objective
from stringer_engine.errors import InputError, unknown
from stringer_engine.inputs.schema import WHOLE, StrictModel

OBJECTIVES = ("max_servers", "beta", "target_utilization")
PAPERS_METHODS = ("round-robin", "random", "paper-mip")
BUILT_IN_METHODS = ("auto", "heuristic", "mip", "hierarchical", *PAPERS_METHODS)
Fraction = Annotated[float, Field(ge=0, le=1), FRACTION]


def method_names() -> list[str]:
    """All that a policy may name. A module is never among them, or a request could run any code."""
    return [*BUILT_IN_METHODS, *(name for name in stringer_engine.registered_methods() if ":" not in name)]


class Policy(StrictModel):
    """At most one of the first three fields sets the objective."""

    max_servers: Annotated[int, Field(ge=1, le=100_000), WHOLE] | None = Field(
        default=None, description="The lowest peak utilization on at most this many servers."
    )
    beta: Fraction | None = Field(default=None, description="The paper's weighted objective.")
    target_utilization: Annotated[float, Field(gt=0, le=1), FRACTION] | None = Field(
        default=None, description="The fewest servers that keep the peak at or below this."
    )
    method: Annotated[StrictStr, Field(max_length=200)] = Field(
        default="auto",
        description="How the background optimiser solves. A registered method also admits and repairs.",
        json_schema_extra=lambda schema: schema.update(enum=[*method_names()]),
    )
    time_limit: Annotated[float, Field(gt=0, le=3600), DURATION] = Field(
        default=10, description="Seconds for each background solve, and each call of a registered method."
    )
    optimize: StrictBool = Field(
        default=True, description="Whether to look for better plans in the background."
    )
    min_gain: Fraction = Field(
        default=0.05, description="The fraction by which a plan must be better to move traffic."
    )
    preempt: StrictBool = Field(
        default=False, description="Whether a request may evict chains of lower priority."
    )
    drain_limit: Annotated[float, Field(ge=0, le=86_400), DURATION] = Field(
        default=300,
        description="Seconds for which connections may stay where the operator wants them gone.",
    )
    police: StrictBool = Field(
        default=False, description="Whether to drop what exceeds a chain's declared rate."
    )
    follow_load: StrictBool = Field(
        default=False,
        description="Whether to plan for a chain's measured rate when it exceeds the declared one.",
    )

    @model_validator(mode="after")
    def _one_objective(self) -> Policy:
        if sum(getattr(self, name) is not None for name in OBJECTIVES) > 1:
            raise ValueError("give only one of max_servers, beta and target_utilization")
        return self

    @property
    def objective(self) -> Objective:
        return Objective(self.max_servers, self.beta, self.target_utilization)

    @property
    def has_own_method(self) -> bool:
        return self.method not in BUILT_IN_METHODS

    def check_method(self, field: str) -> None:
        """For a policy that is being set. A stored one must open even if its method has been uninstalled."""
        if self.has_own_method and self.method not in (names := method_names()):
            raise InputError.at(field, unknown("method", self.method, names))

    def amended(self, other: Policy) -> Policy:
        """This policy with the fields that `other` sets. Naming an objective replaces the former one."""
        given = other.model_fields_set | (
            set(OBJECTIVES) if other.model_fields_set & set(OBJECTIVES) else set()
        )
        merged = self.model_copy(update={name: getattr(other, name) for name in given})
        return merged.model_copy(update={"target_utilization": merged.objective.target})
