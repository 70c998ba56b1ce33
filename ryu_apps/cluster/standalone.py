"""The node of a site without etcd."""

from ryu_apps.cluster.guard import RESTORE
from ryu_apps.cluster.node import Peer, Roster
from ryu_apps.model.site_file import Site
from ryu_apps.model.wiring import dpid_text
from ryu_apps.openflow.connection import SharedConnection
from ryu_apps.reconcile.controller import Controller
from ryu_apps.runtime.errors import NotLeader


class Standalone:
    """The only controller, which needs no election."""

    def __init__(self, controller: Controller, is_blank: bool = False) -> None:
        self.controller, self.journal, self.loops = controller, controller.journal, controller.loops
        self._own, self._is_blank = Peer.at(controller.site), is_blank
        self._objection: str | None = None

    @property
    def site(self) -> Site:
        return self.controller.site

    @property
    def obstacles(self) -> list[str]:
        return [self._objection] if self._objection else self.controller.snapshot().obstacles

    def leading(self, to_write: bool) -> Controller:
        if self._objection:
            raise NotLeader(self._objection)
        return self.controller

    def roster(self) -> Roster:
        own = self._own._replace(switches=len(self.controller.snapshot().rule_counts))
        if self._objection:
            return Roster(own, [], None, 0, None, [self._objection])
        return Roster(own, [], own, 0, None, [])

    def connected(self, switch: SharedConnection) -> None:
        """With no state, it would wipe the switches of controllers on etcd. Only they name a generation."""
        is_new = self._is_blank and not self.controller.snapshot().discovered
        if is_new and switch.count_rules().own and switch.generation() and not self._objection:
            self._objection = (
                f"this controller has no state, yet switch {dpid_text(switch.dpid)} has obeyed controllers "
                f"on etcd: name etcd in the site file, or run {RESTORE} on the latest backup"
            )
            self.journal.note("failure", f"No switch is taken, since {self._objection}")
        if not self._objection:
            self.controller.connected(switch)

    def disconnected(self, switch: SharedConnection) -> None:
        self.controller.disconnected(switch)

    def reload(self) -> None:
        self.controller.reload()

    def start(self) -> None:
        self.controller.start()

    def hand_over(self) -> None:
        """Nothing to wind down: the switches and VNFs carry on, and all that was acknowledged is stored."""
