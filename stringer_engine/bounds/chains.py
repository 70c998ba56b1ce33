"""Proofs that no plan deploys more chains."""

from __future__ import annotations

import time
from collections.abc import Container, Sequence
from itertools import groupby

import numpy as np

from stringer_engine.bounds.peak import PeakBound
from stringer_engine.model.plan import TOLERANCE
from stringer_engine.model.problem import Chain
from stringer_engine.model.tree import ROOT, Tree

_FULL = 1 + 10 * TOLERANCE


def proven_rejections(
    tree: Tree, chains: Sequence[Chain], deployed: Container[str], budget: int, deadline: float
) -> set[str]:
    """The chains whose priority is proven to have no room for more, unless a higher one deploys fewer."""
    certain: list[Chain] = []  # Any plan that does as well at the priorities so far deploys these.
    proven, spent = set[str](), np.zeros(2)
    fastest = dict(zip(tree.vnf_names, tree.kind_rate.max(axis=1, initial=1e-100).tolist(), strict=True))

    def is_too_much(more: Sequence[Chain]) -> bool:
        return time.monotonic() < deadline and PeakBound(tree, [*certain, *more]).at(budget) > _FULL

    def shares(chain: Chain) -> tuple[float, float]:
        """The least that it takes of all the servers, and of the root."""
        servers = sum(chain.rate / fastest[vnf] for vnf in chain.vnfs) / max(budget, 1e-100)
        return servers, chain.rate * tree.ends(chain).count(ROOT) / tree.switch_rate[ROOT]

    for _, group in groupby(sorted(chains, key=lambda c: (-c.priority, -c.rate)), lambda c: c.priority):
        level = list(group)
        waiting = [chain for chain in level if chain.name not in deployed]
        count = len(level) - len(waiting)
        proven |= {chain.name for chain in waiting if is_too_much([chain])}
        level = [chain for chain in level if chain.name not in proven]
        least = np.sort(np.reshape([shares(chain) for chain in level], (-1, 2)), axis=0)
        if count == len(level):
            certain += level
        elif (spent + least[: count + 1].sum(axis=0) > _FULL).any() or (
            count + 1 == len(level) and is_too_much(level)
        ):
            proven |= {chain.name for chain in waiting}
        else:
            break
        spent += least[:count].sum(axis=0)
    return proven
