"""This process, as the switches and the API meet it. It has a `Controller` while it leads."""

from ryu_apps.cluster.member import Member
from ryu_apps.cluster.ownership import Ownership
from ryu_apps.cluster.roster import Peer, Roster
from ryu_apps.model.site_file import Site
from ryu_apps.openflow.session import Session
from ryu_apps.reconcile.controller import Controller
from ryu_apps.runtime.errors import NotLeader


class Standalone:
    """The only controller of a site without etcd. It has the methods of a `Member`, but no election."""

    def __init__(self, controller: Controller) -> None:
        self.controller, self.journal, self.loops = controller, controller.journal, controller.loops
        self._own = Peer.at(controller.site)
        self._ownership = Ownership(self, lambda: controller.stored)

    @property
    def site(self) -> Site:
        return self.controller.site

    @property
    def obstacles(self) -> list[str]:
        objection = self._ownership.objection
        return [objection] if objection else self.controller.snapshot().obstacles

    def leading(self, to_write: bool) -> Controller:
        if objection := self._ownership.objection:
            raise NotLeader(objection)
        return self.controller

    def roster(self) -> Roster:
        own = self._own._replace(switches=len(self.controller.snapshot().rule_counts))
        if objection := self._ownership.objection:
            return Roster(own, [], None, 0, None, [objection])
        return Roster(own, [], own, 0, None, self._ownership.faults)

    def connected(self, switch: Session) -> None:
        self._ownership.wait_until_ours(switch)
        self.controller.connected(switch)

    def disconnected(self, switch: Session) -> None:
        self.controller.disconnected(switch)

    def reload(self) -> None:
        self.controller.reload()

    def start(self) -> None:
        self.controller.start()


Node = Standalone | Member
