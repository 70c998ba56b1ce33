"""Whether a search fits in memory, decided before it starts."""

from __future__ import annotations

from dataclasses import replace

from stringer_engine.model import memory
from stringer_engine.search.encoding import memory_needs
from stringer_engine.search.task import Task


def within_memory(task: Task) -> Task:
    """The task, with what is left for its plans and its solver. An InputError if it is too large."""
    vnfs, servers = task.tree.shape
    steps = sum(len(chain.vnfs) for chain in task.chains)
    passing = {
        f"{servers:,} servers x {vnfs} VNF types": 12 * servers * vnfs,
        f"{len(task.chains):,} chains x {vnfs} VNF types": 8 * len(task.chains) * vnfs,
        memory.of_chains(task.problem): 100 * steps,
    }
    # Each of these is needed at another stage of the search.
    largest = max(passing, key=passing.__getitem__)
    left = memory.spare(memory.to_hold(task.problem), memory_needs(task), {largest: passing[largest]})
    return replace(task, memory=left)
