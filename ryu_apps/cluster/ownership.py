"""Keeps a controller off the switches of another store, whose chains it would undo.

Every store has a random id, which its leader writes into each switch as an entry. A controller that finds
another id there leaves the switch alone, and knocks: it adds a foreign entry of its own. A running owner
removes the knock and reports it. So both sides learn of each other, and the newcomer learns whether the
owner is alive. Only a store that was just restored takes a switch over, and only if nobody answers.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import eventlet

from ryu_apps.flows.notes import owner_rule
from ryu_apps.flows.rules import OWNER_MASK, RULE_COOKIE
from ryu_apps.model.wiring import dpid_text
from ryu_apps.openflow.session import Session
from ryu_apps.store.records import Stored

if TYPE_CHECKING:
    from ryu_apps.cluster.node import Node

RESTORE_SECONDS = 3600.0
"""For this long after a restore, the operator is taken to mean that the switches change hands."""
KNOCK_SECONDS = 7.0
"""A running owner removes foreign entries every 3 s."""
RECHECK_SECONDS = 1.0
STANDING_BACK = (
    "most switches belong to another store, whose chains this controller would undo: check state_directory, "
    "etcd.endpoints and etcd.prefix. To take the switches over, stop all their controllers, and run "
    "stringer-controller --restore with the latest backup, or with /dev/null to start afresh"
)


class Ownership:
    def __init__(self, node: "Node", stored: Callable[[], Stored]) -> None:
        self._node, self._stored = node, stored
        self._refused: dict[int, Session] = {}
        self._taken: dict[int, Session] = {}
        self._owner_is_alive = False

    @property
    def objection(self) -> str | None:
        """Why this controller must not act at all. One stray switch among many is never a reason."""
        site = self._node.site
        named = site.servers_on.keys() | site.endpoints_on.keys()
        return STANDING_BACK if 2 * len(named & self._refused.keys()) > len(named) else None

    @property
    def faults(self) -> list[str]:
        return [] if self.objection else [_refusal(dpid) for dpid, s in self._refused.items() if s.alive]

    def wait_until_ours(self, switch: Session) -> None:
        """Returns once this controller may use the switch. Raises SwitchError if the connection ends."""
        knocked_at = None
        while True:
            entries, stored = switch.owner_entries(), self._stored()
            owners = {cookie for cookie in entries if cookie & RULE_COOKIE}
            if self._is_ours(switch, owners, stored):
                break
            if knocked_at and owners and self._knock not in entries:
                self._owner_is_alive = True
            may_take_over = time.time() < stored.restored_at + RESTORE_SECONDS and not self._owner_is_alive
            if may_take_over and knocked_at and time.monotonic() > knocked_at + KNOCK_SECONDS:
                break
            # A standby's copy may still lack the id, and after a restore its leader decides for both.
            is_undecided = not stored.addressing.store_id or (may_take_over and not self._node.controller)
            if not is_undecided and not may_take_over:
                self._refuse(switch)
            if not is_undecided and not knocked_at:
                switch.knock(self._knock)
                knocked_at = time.monotonic()
            eventlet.sleep(RECHECK_SECONDS)
        self._refused.pop(switch.dpid, None)
        self._taken[switch.dpid] = switch
        switch.on_owner_entry = partial(self._found, switch, owners - {self._own})

    @property
    def _own(self) -> int:
        return owner_rule(self._stored().addressing).cookie

    @property
    def _knock(self) -> int:
        return self._own & ~OWNER_MASK

    def _is_ours(self, switch: Session, owners: set[int], stored: Stored) -> bool:
        if owners:
            # Two new stores may write to an empty switch at once, and must agree on which of them keeps it.
            return min(owners) == self._own
        if switch.has_routes():
            # Earlier releases wrote no id, so their switches are ours if the store has seen them.
            return switch.dpid in stored.survey.labels
        # A switch that has restarted is empty, and still belongs with the rest of its fabric.
        return not self.objection

    def _refuse(self, switch: Session) -> None:
        if self._refused.get(switch.dpid) is not switch:
            self._refused[switch.dpid] = switch
            self._node.journal.note_once(self.objection or _refusal(switch.dpid))
            while self.objection and self._taken:
                self._taken.popitem()[1].hang_up()

    def _found(self, switch: Session, earlier_owners: set[int], cookie: int) -> None:
        """Called with each owner's entry or knock that turns up in a switch that is in use."""
        if cookie in (self._own, self._knock, *earlier_owners):
            return
        if cookie & RULE_COOKIE:
            switch.hang_up()  # Another store has claimed it. It will call again, and be judged afresh.
        else:
            self._node.journal.note_once(
                "a controller with another store has called these switches, and stands back: "
                "ovs-vsctl get-controller on a switch gives its address"
            )


def _refusal(dpid: int) -> str:
    return f"switch {dpid_text(dpid)} belongs to another store, and is left alone"
