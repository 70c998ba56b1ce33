"""A task as the kernel's arrays."""

from __future__ import annotations

import math

import numpy as np

from stringer_engine.model.flows import rate_of
from stringer_engine.model.rules import partners
from stringer_engine.model.tree import Tree
from stringer_engine.search.kernel import state
from stringer_engine.search.kernel.state import NONE, RUNNING, Array, State
from stringer_engine.search.task import Task

_MOST_RUINED = 256
_MOST_ANCHORS = 72
_PATH_MEMORY = 150_000_000
_MOST_DESCENTS = 40
"""More than the longest way between two endpoints; a hop limit above this is narrowed to it."""


def encode(task: Task, paths: int) -> State:
    """The state with no path and no instance, and room for at least that many paths."""
    tree, (chains, steps, apart) = task.tree, _chains(task)
    nodes, longest = _nodes(tree), int(chains["length"].max(initial=1))
    paths = _room_for_paths(task, paths, longest)
    terms = np.zeros(1, state.TERMS)
    values = {
        "switches": tree.switch_count,
        "size": tree.size,
        "longest": longest,
        "free": paths - 1,
        "has_links": tree.has_links,
        "has_limits": np.isfinite(chains["max_latency"]).any(),
        "random": np.random.default_rng(task.seed).integers(2**63),
    }
    for name, value in values.items():
        terms[name] = value
    placed = np.zeros((len(tree.vnf_names), tree.size), dtype=np.uint8)
    placed[:, tree.switch_count :] = task.running * np.uint8(RUNNING)
    width = int(chains["descents"].max(initial=0)) + 1
    return State(
        terms=terms[0],
        nodes=nodes,
        chains=chains,
        steps=steps,
        partners=apart,
        service=np.divide(1, tree.kind_rate, np.zeros(tree.kind_rate.shape), where=tree.kind_rate > 0),
        placed=placed,
        paths=np.zeros(paths, state.PATH),
        visits=np.zeros(paths * longest, state.VISIT),
        free=np.arange(paths - 1, 0, -1),
        journal=np.empty(4 * paths + 4 * _MOST_RUINED * longest, state.CHANGE),
        suspects=np.empty(len(nodes) + len(chains), np.int64),
        walk=np.empty((longest + 1) * (4 * len(tree.levels) + 3) + 3, state.ITEM),
        ruined=np.empty(_MOST_RUINED, state.ITEM),
        anchors=np.empty(longest + _MOST_ANCHORS, np.int64),
        candidates=np.empty((longest, tree.server_count + 1), np.int64),
        scope=np.empty(tree.switch_count, state.BRANCH),
        table=np.empty((longest + 1) * tree.switch_count * width, state.CELL),
    )


def memory_needs(task: Task) -> dict[str, float]:
    """The bytes of a state's largest arrays, by the product of sizes that decides each."""
    tree, longest = task.tree, max((len(chain.vnfs) for chain in task.chains), default=1)
    descents = min(max([0, *filter(None, map(tree.most_descents, task.chains))]), _MOST_DESCENTS)
    paths = _room_for_paths(task, len(task.chains), longest)
    table = f"{tree.switch_count:,} switches x {longest} VNFs in a chain" + " x max_hops" * bool(descents)
    return {
        f"{len(task.chains) + tree.server_count:,} chains and servers x {longest} VNFs in a chain": (
            paths * _path_bytes(longest)
        ),
        table: (longest + 1) * tree.switch_count * (descents + 1) * state.CELL.itemsize,
    }


def _room_for_paths(task: Task, loaded: int, longest: int) -> int:
    """Ample, unless that takes much memory. A routing needs about one for each chain and each server."""
    chains, servers = len(task.chains), task.tree.server_count
    ample, tight = loaded + 3 * chains + 8 * servers, max(loaded, chains) * 5 // 4 + servers
    fixed = sum(len(chain.fixed_paths) for chain in task.chains)
    return min(ample, max(tight, _PATH_MEMORY // _path_bytes(longest))) + fixed + 512


def _path_bytes(longest: int) -> int:
    return longest * state.VISIT.itemsize + state.PATH.itemsize + 4 * state.CHANGE.itemsize + 8


def _nodes(tree: Tree) -> Array:
    records = np.zeros(tree.size * (3 if tree.has_links else 1), state.NODE)
    records["attempts"], records["first_visit"] = 1, NONE
    nodes = records[: tree.size]
    switches = records[: tree.switch_count]
    hosts = records[tree.switch_count : tree.size]
    nodes["parent"], nodes["members"], nodes["buffer"] = tree.parent, tree.members, tree.buffer
    nodes["calm"] = (1e-9 / tree.buffer) ** (1 / tree.buffer)
    switches["each"] = 1 / tree.switch_rate
    switches["first_host"] = [tree.switch_count + under.start for under in tree.hosts_under]
    switches["hosts"] = [under.stop - under.start for under in tree.hosts_under]
    switches["first_host"][switches["hosts"] == 0] = 0
    hosts["first_host"], hosts["hosts"] = np.arange(tree.switch_count, tree.size), 1
    hosts["pod"], hosts["kind"], hosts["slots"] = tree.pod, tree.kind, tree.slots
    if tree.has_links:
        records["each"][tree.size :] = np.tile(1 / tree.link_rate, 2)
    return records


def _chains(task: Task) -> tuple[Array, Array, Array]:
    tree, chains, apart = task.tree, task.chains, partners(task.chains)
    records = np.zeros(len(chains), state.CHAIN)
    steps = np.array([tree.vnf_index[vnf] for chain in chains for vnf in chain.vnfs], dtype=np.int64)
    descents = [tree.most_descents(chain) for chain in chains]
    records["rate"] = [rate_of(chain) for chain in chains]
    # The margin covers the rounding between the kernel's sums and those of the plan's figures.
    records["max_latency"] = [(chain.max_latency or math.inf) * (1 - 1e-6) for chain in chains]
    records["length"] = [len(chain.vnfs) for chain in chains]
    records["first_step"] = np.cumsum(records["length"]) - records["length"]
    records["ingress"], records["egress"] = np.reshape([tree.ends(chain) for chain in chains], (-1, 2)).T
    records["from_outside"] = [chain.ingress is None for chain in chains]
    records["to_outside"] = [chain.egress is None for chain in chains]
    records["descents"] = [NONE if most is None else min(max(most, 0), _MOST_DESCENTS) for most in descents]
    records["splittable"] = [chain.splittable and not chain.fixed_paths for chain in chains]
    records["pinned"] = [bool(chain.fixed_paths) for chain in chains]
    records["partners"] = [len(apart.get(chain.name, ())) for chain in chains]
    records["first_partner"] = np.cumsum(records["partners"]) - records["partners"]
    records["first_path"] = NONE
    if chains:
        fastest = tree.kind_rate.max(axis=1, initial=1e-9)
        records["capacity"] = np.minimum.reduceat(fastest[steps], records["first_step"])
    kinds: dict[object, int] = {}
    kind = [kinds.setdefault((*sorted(c.vnfs), c.ingress, c.egress), len(kinds)) for c in chains]
    records["similar"] = np.lexsort((records["rate"], np.array(kind)))
    records["place"] = np.argsort(records["similar"])
    position = {chain.name: number for number, chain in enumerate(chains)} if apart else {}
    pairs = [(position[other], by == "pod") for chain in chains for other, by in apart.get(chain.name, ())]
    return records, steps, np.array(pairs, dtype=state.PARTNER)
