"""What the operator wants from plans, and how freely the controller may move traffic."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import Field, StrictBool, model_validator

from ryu_apps.model.notation import DURATION, FRACTION
from stringer_engine import Objective
from stringer_engine.inputs.schema import WHOLE, StrictModel

OBJECTIVES = ("max_servers", "beta", "target_utilization")
Method = Literal["auto", "heuristic", "mip", "hierarchical", "round-robin", "random", "paper-mip"]
PAPERS_METHODS = ("round-robin", "random", "paper-mip")
Fraction = Annotated[float, Field(ge=0, le=1), FRACTION]


class Policy(StrictModel):
    """At most one of the first three fields sets the objective."""

    max_servers: Annotated[int, Field(ge=1, le=100_000), WHOLE] | None = Field(
        default=None, description="The lowest peak utilization on at most this many servers."
    )
    beta: Fraction | None = Field(default=None, description="The paper's weighted objective.")
    target_utilization: Annotated[float, Field(gt=0, le=1), FRACTION] | None = Field(
        default=None, description="The fewest servers that keep the peak at or below this."
    )
    method: Method = Field(default="auto", description="How the background optimiser solves.")
    time_limit: Annotated[float, Field(gt=0, le=3600), DURATION] = Field(
        default=10, description="Seconds for each background solve."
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

    def amended(self, other: Policy) -> Policy:
        """This policy with the fields that `other` sets. Naming an objective replaces the former one."""
        given = other.model_fields_set | (
            set(OBJECTIVES) if other.model_fields_set & set(OBJECTIVES) else set()
        )
        merged = self.model_copy(update={name: getattr(other, name) for name in given})
        return merged.model_copy(update={"target_utilization": merged.objective.target})
