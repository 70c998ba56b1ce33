"""The planner's goal and its output."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from stringer_engine.model.arguments import names_wrong_arguments
from stringer_engine.model.problem import Path

DEFAULT_TARGET = 0.7
OPTIMALITY_GAP = 1e-4
"""A plan this close to its bound counts as optimal."""
TOLERANCE = 1e-7
"""Rounding noise that a comparison of utilizations forgives."""

Status = Literal["optimal", "feasible", "infeasible"]
Routing = Mapping[str, tuple[Path, ...]]
"""The paths of each deployed chain."""


@dataclass(frozen=True)
class Objective:
    """At most one of three goals; with none, a target utilization of 0.7.

    `max_servers`: the lowest peak utilization on at most that many servers.
    `beta`: the lowest `(1 - beta) * peak + beta * fraction of the servers in use`.
    `target_utilization`: the fewest servers that keep the peak at or below it, else the lowest peak.
    """

    max_servers: int | None = None
    beta: float | None = None
    target_utilization: float | None = None

    @names_wrong_arguments
    def __post_init__(self) -> None:
        if sum(goal is not None for goal in (self.max_servers, self.beta, self.target_utilization)) > 1:
            raise ValueError("give only one of max_servers, beta and target_utilization")
        if self.max_servers is not None and self.max_servers < 0:
            raise ValueError("max_servers must not be negative")
        if self.max_servers not in (None, math.inf) and (self.max_servers or 0) % 1:
            raise ValueError(f"max_servers must be a whole number, not {self.max_servers}")
        if self.beta is not None and not 0 <= self.beta <= 1:
            raise ValueError("beta must be from 0 to 1")
        if self.target_utilization is not None and not 0 < self.target_utilization <= 1:
            raise ValueError("target_utilization must be above 0 and at most 1")

    @property
    def target(self) -> float | None:
        """The target utilization in force; None under the other two goals."""
        if self.max_servers is not None or self.beta is not None:
            return None
        return self.target_utilization or DEFAULT_TARGET

    def budget(self, servers: int) -> int:
        """How many of that many servers a plan may use."""
        return servers if self.max_servers is None else min(self.max_servers, servers)


DEFAULT_OBJECTIVE = Objective()


@dataclass(frozen=True)
class Layout:
    """The decisions alone: which VNFs each server runs, and the paths of each chain."""

    placement: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    paths: Routing = field(default_factory=dict)


@dataclass(frozen=True)
class ChainPlan:
    """A deployed chain and what the model predicts for it."""

    paths: tuple[Path, ...]
    latency: float
    loss: float
    """The chance that a packet is dropped somewhere on its first attempt."""
    bottleneck: str
    """The most utilized node on its paths."""


@dataclass(frozen=True)
class Rejection:
    """Why a chain is not deployed."""

    reason: str
    field: str = "rate"
    """The field of the chain that could not be honoured."""


@dataclass(frozen=True)
class Plan:
    """A layout with its figures."""

    layout: Layout
    chains: Mapping[str, ChainPlan]
    rejected: Mapping[str, Rejection]
    utilization: Mapping[str, float]
    """Of every switch and every server in use."""
    link_utilization: Mapping[str, float]
    """Of every link that has a rate, by the name of its lower end."""
    max_utilization: float
    lower_bound: float
    """No plan for the same chains within the same server budget has a lower peak."""
    servers_used: int
    latency: float
    method: str = "evaluate"
    status: Status = "feasible"
    seconds: float = 0.0
    rejections_proven: bool = True
    """No plan deploys more chains of some priority, except by deploying fewer of a higher one."""
    violations: list[str] = field(default_factory=list)
    """Each capacity and constraint that it breaks, in words. Only a layout of the user's can have any."""
    servers_lower_bound: int | None = None
    """Under a target: no plan for the same chains keeps to it on fewer servers. Where no number of
    servers is enough, this plan's own peak stands in for the target."""
