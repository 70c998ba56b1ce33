"""How much memory planning may take, and what the large parts of a problem need of it."""

from __future__ import annotations

import gc
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from stringer_engine.errors import InputError
from stringer_engine.model.problem import Problem

VARIABLE = "STRINGER_MEMORY_GB"
Needs = Mapping[str, float]
"""Bytes, by the product of sizes that takes them, in words."""

_PROGRAM = 0.6e9
"""The address space of Python, the libraries and the compiled kernel."""


@contextmanager
def collector_paused() -> Iterator[None]:
    """A large plan is a million small objects, none in a cycle. Scanning them takes a third of the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def limit() -> float:
    """In bytes, for a process that does nothing else, together with its solver."""
    try:
        if 1 <= (gigabytes := float(text := os.environ.get(VARIABLE) or "2")) < math.inf:
            return gigabytes * 1e9
    except ValueError:
        pass
    raise InputError.at(VARIABLE, f"must be a number of at least 1, not {text!r}")


def spare(*needs: Needs) -> float:
    """The bytes that these leave. If there are none, an InputError names the largest need."""
    parts = [(size, what) for each in needs for what, size in each.items()]
    if (total := _PROGRAM + sum(size for size, _ in parts)) > limit():
        raise too_large(max(parts)[1], total)
    return limit() - total


def too_large(product: str, total: float | None = None) -> InputError:
    need = f"about {math.ceil(total / 1e8) / 10:g} GB in all, above" if total else "more than"
    remedy = f"make that smaller, or raise {VARIABLE}"
    return InputError.at(
        "", f"{product} is too large: it takes {need} the limit of {limit() / 1e9:g} GB; {remedy}"
    )


def to_hold(problem: Problem) -> Needs:
    """The problem, its tree, and what reading its file leaves behind."""
    nodes = len(problem.switches) + len(problem.servers) + len(problem.endpoints)
    steps = sum(len(c.vnfs) * (1 + 8 * len(c.fixed_paths)) + 8 * len(c.apart_from) for c in problem.chains)
    return {f"{nodes:,} nodes": 900 * nodes, of_chains(problem): 1000 * len(problem.chains) + 64 * steps}


def of_chains(problem: Problem) -> str:
    longest = max((len(chain.vnfs) for chain in problem.chains), default=0)
    return f"{len(problem.chains):,} chains x {longest} VNFs"
