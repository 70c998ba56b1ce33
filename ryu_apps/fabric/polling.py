"""The periodic probes, counter reads and audits of each switch. In a large fabric they are less frequent."""

import contextlib
import math
import time
from collections.abc import Callable, Mapping

import eventlet

from ryu_apps.fabric.instances import Instances
from ryu_apps.fabric.monitor import FabricMonitor
from ryu_apps.fabric.pins import Counters, Pins, merged
from ryu_apps.fabric.probing import NeighbourProber, VnfProber
from ryu_apps.fabric.telemetry import Telemetry
from ryu_apps.flows.addresses import Addressing
from ryu_apps.model.service import Instance
from ryu_apps.model.state import State
from ryu_apps.model.wiring import dpid_text
from ryu_apps.openflow.dataplane import Dataplane
from ryu_apps.openflow.session import Session, SwitchError
from ryu_apps.runtime.journal import Journal, listed

BEAT_SECONDS = 0.5
AUDIT_BEATS = 6
# These limit the work of one second, over all switches.
LINKS_PROBED, VNFS_PROBED, PORTS_READ, SWITCHES_AUDITED, COUNTERS_READ = 150, 300, 3500, 50, 2000
COUNTERS_A_SWITCH = 10
"""A request to one more switch costs as much as reading this many counters."""
ENTRIES_COMPARED = 1000
"""The limit for a second, over all switches. Each takes up to 60 microseconds, so this is 6% of a core."""
ENTRIES_AT_ONCE = 2000
"""A write to the switch waits for the reply, so a larger switch is read in parts. Each takes 20 ms."""
COMPARISON_PAUSE = 1.0
"""The pause between two rounds of all switches keeps a small fabric from using the whole limit."""


class Poller:
    def __init__(
        self,
        monitor: FabricMonitor,
        dataplane: Dataplane,
        instances: Instances,
        telemetry: Telemetry,
        pins: Pins,
        journal: Journal,
        addressing: Callable[[], Addressing],
    ) -> None:
        self._monitor, self._dataplane, self._instances = monitor, dataplane, instances
        self._telemetry, self._pins, self._journal = telemetry, pins, journal
        self.vnfs = VnfProber(instances, telemetry, addressing)
        self.endpoints = NeighbourProber(dataplane.switches, monitor.neighbours, telemetry)
        self._paths_due = 0.0
        dataplane.on_tampering = self._report_changed

    def beat(self, switch: Session, number: int) -> None:
        """One round for a switch, of which there are two a second."""
        monitor, site, survey = self._monitor, self._monitor.fabric.site, self._monitor.fabric.survey
        turn = number + switch.dpid  # The offset spreads the switches over each period.

        def is_due(least_beats: int, work: int, most_per_second: int) -> bool:
            """The period grows with the work, so that the whole fabric keeps within the limit."""
            return turn % max(least_beats, math.ceil(work / most_per_second / BEAT_SECONDS)) == 0

        every_port = number == 0 or is_due(2, len(survey.links), LINKS_PROBED)
        if every_port or turn % 2 == 0 or not monitor.discovered:
            monitor.probe(switch, every_port)
        if switch.dpid in site.servers_on:
            self.check_instances(switch, routine=is_due(1, len(self._instances.running), VNFS_PROBED))
        # Until the rules are right, the processor has more urgent work.
        is_unverified = site.endpoint and switch.dpid in self._dataplane.unverified
        if is_unverified or monitor.has_just_changed:
            return
        self.endpoints.ask(switch, site.endpoints_on.get(switch.dpid, ()), routine=turn % 2 == 0)
        if is_due(2, len(survey.live_ports), PORTS_READ):
            self._telemetry.poll_ports(switch, site.largest_packet)
        # All traffic crosses a sole edge switch, so its audits do not slow down in a large fabric.
        if is_due(
            AUDIT_BEATS, 1 if switch.dpid == site.sole_edge else len(survey.connected), SWITCHES_AUDITED
        ):
            self.audit(switch)

    def audit(self, switch: Session) -> None:
        self.report_foreign(switch.dpid, self._dataplane.audit(switch))

    def compare_entries(self) -> None:
        """Compare every switch's entries with its rules. `audit` only counts them, and misses an edit."""
        for switch in list(self._dataplane.switches.values()):
            entries = self._dataplane.rule_counts().get(switch.dpid, 0)
            parts = 1 << (entries // ENTRIES_AT_ONCE).bit_length()
            with contextlib.suppress(SwitchError):  # The switch's own loop deals with a failure.
                for part in range(parts):
                    while self._monitor.has_just_changed:
                        eventlet.sleep(BEAT_SECONDS)
                    self._dataplane.compare(switch, part, parts)
                    eventlet.sleep(entries / parts / ENTRIES_COMPARED)

    def report_foreign(self, dpid: int, rules: list[str]) -> None:
        if rules:
            self._journal.counts["foreign_rules"] += len(rules)
            counted = "a foreign rule" if len(rules) == 1 else f"{len(rules):,} foreign rules"
            self._journal.note("failure", f"Removed {counted} from {self._name(dpid)}: {listed(rules)}")

    def paths_are_due(self) -> bool:
        return time.monotonic() >= self._paths_due and not self._monitor.has_just_changed

    def read_paths(self, state: Callable[[], State], clock: Callable[[], float]) -> None:
        """Read the paths' counters, and send each edge switch a canary to see if its conntrack is full."""
        site, asked, dataplane = self._monitor.fabric.site, clock(), self._dataplane
        readings: dict[int, Mapping[int, Counters]] = {}

        def read(switch: Session) -> None:
            with contextlib.suppress(SwitchError):
                readings[switch.dpid] = switch.path_counters()
                self._pins.send_canary(switch)

        edges = (dataplane.switches.get(dpid) for dpid in site.endpoints_on if dpid not in dataplane.lagging)
        list(eventlet.GreenPool().imap(read, filter(None, edges)))
        counters = merged(readings.values())
        work = sum(map(len, counters.values())) + COUNTERS_A_SWITCH * len(readings)
        self._paths_due = time.monotonic() + work / COUNTERS_READ
        current = state()
        self._telemetry.note_paths(counters, current.services, site.largest_packet)
        self._pins.note(readings, current, site, asked, self._name)

    def probe(self, instance: Instance) -> None:
        site = self._monitor.fabric.site
        server = site.server.get(instance.server)
        if server and (rack := self._dataplane.switches.get(server.switch)):
            self.vnfs.send(rack, [instance], site)

    def check_instances(self, rack: Session, routine: bool) -> None:
        """Until the fabric is known and the rack has its rules, a lost probe proves nothing."""
        is_conclusive = self._monitor.discovered and rack.dpid not in self._dataplane.unverified
        self.vnfs.check(rack, self._monitor.fabric, routine, is_conclusive)

    def _report_changed(self, dpid: int) -> None:
        self._journal.counts["rule_restorations"] += 1
        self._journal.note("failure", f"The rules of {self._name(dpid)} were changed from outside")

    def _name(self, dpid: int) -> str:
        return self._monitor.fabric.name_of(dpid) if self._monitor.discovered else dpid_text(dpid)
