"""Ask each edge switch's connection tracking what it holds. OpenFlow cannot, so a command does."""

import contextlib
import re
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from functools import partial

import eventlet

from ryu_apps.fabric.monitor import FabricMonitor
from ryu_apps.fabric.pins import Census, Pins
from ryu_apps.flows.addresses import Addressing
from ryu_apps.flows.fields import ARRIVED, CHOSEN, OPENER, PATH
from ryu_apps.flows.tracking import CANARY
from ryu_apps.model.site_file import Site
from ryu_apps.model.state import State
from ryu_apps.model.wiring import dpid_text
from ryu_apps.openflow.dataplane import Dataplane
from ryu_apps.openflow.session import SwitchError
from ryu_apps.runtime.commands import CommandError, output_of
from ryu_apps.runtime.journal import Journal, listed
from ryu_apps.runtime.loops import paced

DRAINING_SECONDS, ROUTINE_SECONDS = 1.0, 5.0
"""The least time between two rounds, while some path drains and otherwise."""
REST = 20
"""A round keeps the switches busy, so the pause after it is this many times as long as it took."""
TIMEOUT_SECONDS, AT_ONCE = 60.0, 8

_ENTRY = re.compile(rb"orig=\(src=([^,]+).*?,zone=(\d+)(?:.*?,mark=(\d+))?(?:.*?,labels=(0x[0-9a-f]+))?")
_CLOSED = re.compile(rb"state=(?:TIME_WAIT|CLOSED?|CLOSING|LAST_ACK)\)")


class Listing:
    """What `ovs-appctl dpctl/dump-conntrack` printed, by zone."""

    def __init__(self, lines: Iterable[bytes]) -> None:
        self.canaries: set[str] = set()
        self.paths: dict[int, set[int]] = defaultdict(set)
        self.answered: dict[int, Counter[int]] = defaultdict(Counter)
        for line in paced(lines):
            if not (entry := _ENTRY.search(line)):
                continue
            zone, mark, label = int(entry[2]), int(entry[3] or 0), int(entry[4] or "0", 16)
            if zone == CANARY:
                self.canaries.add(entry[1].decode(errors="replace"))
            chosen = PATH.read(CHOSEN.read(label))
            self.paths[zone].update((PATH.read(mark), chosen))
            if OPENER.read(label) and ARRIVED.read(label) and not _CLOSED.search(line):
                self.answered[zone][chosen] += 1

    def census(self, zones: list[int], asked: float) -> Census:
        answered = sum((self.answered[zone] for zone in zones), Counter[int]())
        return Census(asked, set().union(*(self.paths[zone] for zone in zones)), answered)


def _command_for(dpid: int, site: Site) -> tuple[str, ...]:
    """The name that a switch gives itself is not trusted in a command."""
    number = dpid_text(dpid)
    name = next((switch.name for switch in site.switches if switch.dpid == dpid), None) or number
    return tuple(word.replace("{switch}", name).replace("{dpid}", number) for word in site.pins.command)


class CensusTaker:
    def __init__(
        self,
        monitor: FabricMonitor,
        dataplane: Dataplane,
        pins: Pins,
        journal: Journal,
        clock: Callable[[], float],
    ) -> None:
        self._monitor, self._dataplane, self._pins = monitor, dataplane, pins
        self._journal, self._clock = journal, clock
        self._ended, self._took = 0.0, 0.0
        self._failing: set[int] = set()

    def is_due(self, state: State) -> bool:
        pause = DRAINING_SECONDS if state.index.retiring and not self._failing else ROUTINE_SECONDS
        is_rested = time.monotonic() - self._ended >= max(pause, REST * self._took)
        return is_rested and bool(state.services) and not self._monitor.has_just_changed

    def take(self, addressing: Addressing) -> None:
        began, site, dataplane = time.monotonic(), self._monitor.fabric.site, self._dataplane
        # The switches of a lab share one datapath, and so one command.
        by_command: dict[tuple[str, ...], list[int]] = defaultdict(list)
        for dpid in site.endpoints_on if site.pins.command else ():
            if (switch := dataplane.switches.get(dpid)) and dpid not in dataplane.unverified:
                with contextlib.suppress(SwitchError):
                    self._pins.send_canary(switch)
                    by_command[_command_for(dpid, site)].append(dpid)
        answers = eventlet.GreenPool(AT_ONCE).starmap(
            partial(self._ask, site, addressing), by_command.items()
        )
        self._report({dpid: fault for faults in answers for dpid, fault in faults.items()})
        self._ended, self._took = time.monotonic(), time.monotonic() - began

    def _ask(
        self, site: Site, addressing: Addressing, command: tuple[str, ...], switches: list[int]
    ) -> dict[int, str]:
        """Take the census of these switches. Returns the reason for each that is left without one."""
        asked = self._clock()
        try:
            listing = self.list_connections(command, switches)
        except CommandError as error:
            return dict.fromkeys(switches, str(error))
        # The listing of another machine would show every path as empty.
        own = [dpid for dpid in switches if self._pins.is_own_listing(dpid, listing.canaries)]
        for dpid in own:
            zones = [addressing.zone(endpoint.name) for endpoint in site.endpoints_on[dpid]]
            self._pins.note_census(dpid, listing.census(zones, asked))
        return dict.fromkeys(set(switches) - set(own), "pins.command did not list the test connection there")

    def list_connections(self, command: tuple[str, ...], switches: list[int]) -> Listing:
        with output_of(list(command), TIMEOUT_SECONDS, "pins.command") as output:
            return Listing(output)

    def _report(self, faults: dict[int, str]) -> None:
        for dpid in faults:
            self._pins.note_census(dpid, None)
        if news := sorted(faults.keys() - self._failing):
            names = listed([self._monitor.fabric.name_of(dpid) for dpid in news])
            self._journal.note(
                "fabric",
                f"The connections of {names} cannot be listed: {faults[news[0]]}. Until they can, "
                "they are not counted or limited, and a retired path closes only after a long silence",
            )
        self._failing = set(faults)
