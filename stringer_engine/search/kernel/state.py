"""A routing under search, as arrays of records. A *host* is a server's node number here."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

Record = Any
Array = Any

NONE = -1
TRIAL = 0
"""The path that holds the hosts being considered, and never any flow."""
STARTED, RUNNING = 1, 2
DUST = 1e-9
"""The fraction by which rounding may leave a load above its goal."""


def _record(**fields: str) -> np.dtype[np.void]:
    return np.dtype([(name, kind) for kind, names in fields.items() for name in names.split()], align=True)


NODE = _record(
    f8="load packets "  # Its utilization, and the packets that arrive in a second.
    "base_load base_packets "  # The part of each that is from chains outside the search.
    "goal "  # Load above this is a violation.
    "onset penalty base_penalty "  # Load above the onset, at or just under the goal, pays the penalty.
    "toll "  # All load pays this. It rises while the node is in demand.
    "limit "  # No path may take it above this.
    "weight "  # The cost of one packet in its queue; 0 for a link.
    "each members "  # Of a switch or link: the load of one packet a second.
    "calm "  # Below this load its buffer is as good as endless.
    "delay attempts "  # What a packet spends there, and how often it must be sent to get in.
    "expected "  # The load that it will probably have when all chains are in.
    "pending",  # The load of one packet a second on the trial path.
    i8="seen barred_rack barred_pod banned "  # Each holds the mark of the search that set it.
    "parent pod buffer kind slots instances first_visit first_host hosts place",
    b1="suspect",
)
"""The switches and hosts; after those, the link down to each of them, and the link up from each."""
CHAIN = _record(
    f8="rate max_latency latency penalty "
    "bearable "  # If not 0, the load to which it holds the hosts that it is admitted to.
    "capacity "  # The most that one path could carry.
    "missing",  # Packets a second that are wanted and have no path.
    i8="first_step length ingress egress first_partner partners first_path "
    "place similar "  # Its place in an order that puts like chains together, and the chain in this place.
    "descents",  # Its hop limit, as `Tree.most_descents` gives it, or NONE.
    b1="suspect splittable pinned from_outside to_outside",
)
PATH = _record(f8="flow transit", i8="chain next previous")
"""`transit` is its latency outside its hosts."""
VISIT = _record(i8="host vnf path next previous")
"""One step of a path, in the list of its host."""
PARTNER = _record(i8="chain", b1="by_pod")
CHANGE = _record(f8="flow", i8="path vnf host")
"""A path's earlier flow; or, with no path, an instance that was started or stopped."""
ITEM = _record(f8="amount", i8="number")
BRANCH = _record(f8="down up back cheapest", i8="node parent")
"""A switch in a search, with the costs of going down to it, up, back to it, and of its best host."""
CELL = _record(f8="cost", i8="host descents")
TERMS = _record(
    f8="latency_cost "  # Of one packet in any queue.
    "base_penalty "  # Of a chain.
    "opening_cost "  # For each unit of load on an instance that a path starts; infinite if none may start.
    "path_cost "
    "change_cost "  # Of starting an instance that is not running today, or stopping one that is.
    "move_cost "  # What a move must gain for each path that it touches.
    "latency_margin "  # How far under its limit a chain's penalty begins.
    "sliver "  # Room under a goal that is not worth a path, as a fraction of the goal.
    "step "  # How far beyond a goal one path may go, likewise.
    "noise "  # How much chance goes into the choice of a host.
    "cost lateness effort",  # Running totals.
    u8="random",
    i8="mark ban "
    "switches size longest budget servers violations free changes anchors scope suspects ruined reach",
    b1="has_links has_limits whole_tree "
    "strict "  # No chain may be made late.
    "learning",  # Penalties and tolls adapt.
)


class State(NamedTuple):
    terms: Record
    nodes: Array
    chains: Array
    steps: Array
    """The VNFs of all chains in a row."""
    partners: Array
    service: Array
    """By VNF and kind of server, the seconds for a packet; 0 where it cannot run."""
    placed: Array
    """By VNF and node, STARTED for an instance, plus RUNNING for one that runs today."""
    paths: Array
    visits: Array
    """`longest` for each path."""
    free: Array
    """The paths that are not in use."""
    journal: Array
    """The changes since the last commit."""
    suspects: Array
    """The nodes and, counting on from those, the chains that may be in violation."""
    walk: Array
    ruined: Array
    anchors: Array
    candidates: Array
    scope: Array
    table: Array
