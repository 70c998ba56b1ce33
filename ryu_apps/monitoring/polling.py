"""What the controller keeps asking each switch. Those of a large fabric are asked less often."""

import itertools
import math
import time
from collections.abc import Callable

from ryu_apps.chains.service import Instance
from ryu_apps.chains.state import State
from ryu_apps.config.wiring import dpid_text
from ryu_apps.dataplane.connection import Connection
from ryu_apps.dataplane.switches import Dataplane
from ryu_apps.instances.lifecycle import Instances
from ryu_apps.monitoring.pins import Pins
from ryu_apps.monitoring.probing import VnfProber
from ryu_apps.monitoring.telemetry import Telemetry
from ryu_apps.monitoring.watch import Watch
from ryu_apps.openflow.probes import canary
from ryu_apps.runtime.journal import Journal, listed
from ryu_apps.steering.addresses import Addressing
from ryu_apps.steering.rules import FIRST_TABLE

BEAT_SECONDS = 0.5
AUDIT_SECONDS = 3.0
# The most that is done in a second, over all switches.
LINKS_PROBED, VNFS_PROBED, PORTS_READ, SWITCHES_AUDITED, COUNTERS_READ = 150, 300, 3500, 50, 2000


class Poller:
    def __init__(
        self,
        watch: Watch,
        dataplane: Dataplane,
        instances: Instances,
        telemetry: Telemetry,
        pins: Pins,
        journal: Journal,
        addressing: Callable[[], Addressing],
    ) -> None:
        self._watch, self._dataplane, self._instances = watch, dataplane, instances
        self._telemetry, self._pins, self._journal, self._addressing = telemetry, pins, journal, addressing
        self.vnfs = VnfProber(instances, telemetry)
        self.foreign_rules = self.restorations = 0
        self._canaries = itertools.count()
        self._paths_due = 0.0

    def beat(self, switch: Connection, number: int) -> None:
        """One round for a switch, of which there are two a second."""
        watch, survey = self._watch, self._watch.fabric.survey

        def due(seconds: float, work: float, most: float) -> bool:
            beats = math.ceil(max(seconds, work / most) / BEAT_SECONDS)
            # The offset spreads the switches over the period.
            return (number + switch.dpid) % beats == 0

        every_port = number == 0 or due(1, len(survey.links), LINKS_PROBED)
        if every_port or not watch.discovered or due(1, 0, 1):
            watch.probe(switch, every_port)
        self.check_instances(switch, routine=due(BEAT_SECONDS, len(self._instances.running), VNFS_PROBED))
        if due(1, len(survey.live_ports), PORTS_READ):
            self._telemetry.poll_ports(switch, watch.fabric.site.largest_packet)
        others = 0 if switch.dpid == watch.fabric.site.border else len(survey.connected)
        if due(AUDIT_SECONDS, others, SWITCHES_AUDITED):
            self.audit(switch)

    def audit(self, switch: Connection) -> None:
        foreign, changed = self._dataplane.audit(switch)
        self.report_foreign(switch.dpid, foreign)
        if changed:
            self.restorations += 1
            self._journal.note("failure", f"The rules of {self._name(switch.dpid)} were changed from outside")

    def report_foreign(self, dpid: int, rules: list[str]) -> None:
        if rules:
            self.foreign_rules += len(rules)
            counted = "a foreign rule" if len(rules) == 1 else f"{len(rules):,} foreign rules"
            self._journal.note("failure", f"Removed {counted} from {self._name(dpid)}: {listed(rules)}")

    def paths_are_due(self) -> bool:
        return time.monotonic() >= self._paths_due

    def read_paths(self, border: Connection, state: Callable[[], State], clock: Callable[[], float]) -> None:
        """Take in the paths' counters, and open a connection that the border counts if it has room."""
        site, asked = self._watch.fabric.site, clock()
        counters = border.path_counters()
        self._paths_due = time.monotonic() + sum(map(len, counters.values())) / COUNTERS_READ
        current = state()
        self._telemetry.note_paths(counters, current.services, site.largest_packet)
        self._pins.note(counters, current, site.pins, asked)
        border.emit([(FIRST_TABLE, canary(next(self._canaries)))])

    def probe(self, instance: Instance) -> None:
        site = self._watch.fabric.site
        server = site.server.get(instance.server)
        if server and (rack := self._dataplane.switches.get(server.switch)):
            self.vnfs.send(rack, [instance], site, self._addressing())

    def check_instances(self, rack: Connection, routine: bool) -> None:
        """Until the fabric is known and the rack has its rules, a lost probe proves nothing."""
        fabric, counting = (
            self._watch.fabric,
            self._watch.discovered and not self._dataplane.is_unverified(rack.dpid),
        )
        servers = fabric.site.servers_on.get(rack.dpid, [])
        if counting:
            servers = [name for name in servers if name in fabric.reachable_servers]
        if instances := self.vnfs.due(servers, routine and counting):
            if counting:
                self.vnfs.note_traffic(rack, instances, fabric.site, self._addressing())
                self._instances.probed(instances)
            self.vnfs.send(rack, instances, fabric.site, self._addressing())

    def _name(self, dpid: int) -> str:
        fabric = self._watch.fabric
        return fabric.name.get(dpid, dpid_text(dpid)) if self._watch.discovered else dpid_text(dpid)
