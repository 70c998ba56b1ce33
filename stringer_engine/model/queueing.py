"""The M/M/1/K queue, in a form that is accurate at any load and buffer size."""

from __future__ import annotations

import numpy as np

from stringer_engine.model.tree import ALL, Floats, Ints, Tree

Queues = tuple[Floats, Floats]
"""Each node's mean delay and its chance of dropping a packet, and a final 0 for the padding."""


def finite_queue(utilization: Floats, buffer: Ints) -> tuple[Floats, Floats]:
    """An admitted packet's mean time in the node, in service times, and the chance of a drop.

    >>> finite_queue(np.array([0.0, 1.0]), np.array([3, 3]))
    (array([1., 2.]), array([0.  , 0.25]))
    """
    # The textbook formulas are 0/0 at no load and at full load, and overflow above it. The queue
    # length is geometric, so work with its decay, and count from the full end under overload.
    size = buffer.astype(float)
    decay = np.maximum(np.abs(np.log(np.maximum(utilization, 1e-300))), 1e-300)
    overloaded = utilization > 1
    from_end = _mean_of_truncated_geometric(decay, size)
    ahead = np.where(overloaded, size - 1 - from_end, from_end)
    likeliest = np.expm1(-decay) / np.expm1(-decay * (size + 1))
    drop = np.where(overloaded, likeliest, likeliest * np.exp(-decay * size))
    return 1 + ahead, np.where(utilization > 0, drop, 0.0)


def node_queues(tree: Tree, utilization: Floats, service: Floats, nodes: Ints | slice = ALL) -> Queues:
    """The one place where a node's load becomes its delay. The kernel's `delay` is its compiled twin.

    `service` is the time for a node's mean packet at its whole rate. Other nodes than `nodes` get 0.
    """
    delay, drop = np.zeros((2, tree.size + 1))
    waits, dropped = finite_queue(tree.reserved.added_to(utilization)[nodes], tree.buffer[nodes])
    delay[:-1][nodes] = waits * (service * tree.members * tree.reserved.part_left)[nodes]
    drop[:-1][nodes] = np.minimum(dropped, 1 - 1e-12)  # Never certain, so that sending again ends.
    return delay, drop


def _mean_of_truncated_geometric(decay: Floats, size: Floats) -> Floats:
    """The mean of 0 .. size - 1 under weights exp(-decay * k)."""
    span = decay * size
    # Both terms of the closed form approach 1/decay and cancel, so near there use its series.
    near = span < 1e-2
    safe = np.where(near, 1.0, decay)
    closed = np.exp(-safe) / -np.expm1(-safe) - size * np.exp(-safe * size) / -np.expm1(-safe * size)
    series = (size - 1) / 2 - (span * size - decay) / 12 + (span**3 * size - decay**3) / 720
    return np.where(near, series, closed)
