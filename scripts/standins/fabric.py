"""The switches of a cabling plan, the probes that pass between them, and their faults."""

import time
from collections.abc import Iterable

from standins import wire
from standins.servers import Servers
from standins.switch import Port, Switch
from standins.tables import PORTS
from standins.traffic import Traffic
from topologies.blueprints import Cabling

LLDP = b"\x88\xcc"
ECHO_PREFIX, PLAIN_SOURCE = bytes.fromhex("0201"), bytes.fromhex("020000000000")


class Fabric:
    def __init__(self, cabling: Cabling, servers: Servers) -> None:
        self._servers = servers
        self.traffic = Traffic()
        self.switches = {
            name: Switch(name, dpid, self.traffic, self._transmit) for name, dpid in cabling.dpids.items()
        }
        self._ports = {
            (name, other): Port(self.switches[name], number, other)
            for (name, other), number in cabling.ports.items()
        }
        for (name, other), port in self._ports.items():
            port.peer = self._ports.get((other, name))
            port.switch.ports[port.number] = port

    def set_cut(self, one: str, other: str, cut: bool) -> float:
        """Returns when the switches told the controller."""
        port = self._ports.get((one, other)) or self._ports[other, one]
        ends, was_live = list(filter(None, (port, port.peer))), port.live
        for end in ends:
            end.cut = cut
        return _announce(ends if port.live != was_live else ())

    def crash_switch(self, name: str) -> float:
        switch = self.switches[name]
        lost = _live_peers(switch)
        switch.crash()
        return _announce(lost)

    def silence_switch(self, name: str) -> None:
        self.switches[name].set_silent(True)

    def mend_switch(self, name: str) -> None:
        switch = self.switches[name]
        switch.set_silent(False)
        if switch.crashed:
            switch.crashed = False
            _announce(_live_peers(switch))

    def mend_all(self) -> None:
        for (one, other), port in self._ports.items():
            if port.cut:
                self.set_cut(one, other, cut=False)
        for name in self.switches:
            self.mend_switch(name)

    def _transmit(self, port: Port, frame: bytes) -> None:
        port.probes_sent += 1
        if not (peer := port.peer):
            if self._servers.forwards(port.leads_to, frame[:6]):
                _receive(port, frame)
        elif frame[12:14] == LLDP:
            if frame[6:8] == ECHO_PREFIX and _is_admitted(peer):
                _receive(port, frame[:6] + PLAIN_SOURCE + frame[12:])
            else:
                _receive(peer, frame)


def _receive(port: Port, frame: bytes) -> None:
    port.probes_received += 1
    # An empty switch drops everything.
    if port.switch.tables.rules[PORTS]:
        port.switch.report(port, frame)


def _is_admitted(port: Port) -> bool:
    """Whether its switch has the rules of a known link, of which one sends an echo back."""
    matches = (wire.match_fields(match) for _, match in port.switch.tables.rules[PORTS])
    return any(fields.get(wire.IN_PORT) == (port.number, wire.ANY) for fields in matches)


def _live_peers(switch: Switch) -> list[Port]:
    return [port.peer for port in switch.ports.values() if port.peer and port.live]


def _announce(ports: Iterable[Port]) -> float:
    for port in ports:
        port.switch.announce(port)
    return time.monotonic()
