"""What one switch holds, and how it answers the controller."""

from __future__ import annotations

import struct
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from standins import wire
from standins.connection import Connection
from standins.tables import FlowTables, Selection
from standins.traffic import PACKET_BYTES, Traffic

WRITES_AT_A_TIME = 1000


@dataclass(slots=True, eq=False)
class Port:
    switch: Switch
    number: int
    leads_to: str
    peer: Port | None = None
    """None if a server or a gateway is at the other end."""
    cut: bool = False
    probes_sent: int = 0
    probes_received: int = 0

    @property
    def live(self) -> bool:
        return not (self.cut or self.switch.crashed or (self.peer and self.peer.switch.crashed))

    @property
    def description(self) -> bytes:
        return wire.port_description(self.number, f"eth{self.number}", self.live)


class Switch:
    def __init__(
        self, name: str, dpid: int, traffic: Traffic, transmit: Callable[[Port, bytes], None]
    ) -> None:
        self.name, self.dpid = name, dpid
        self._traffic, self._transmit = traffic, transmit
        self.ports: dict[int, Port] = {}
        self.tables = FlowTables(traffic)
        self.connection: Connection | None = None
        self.crashed = self.silent = False
        self.flow_mods = self.meter_mods = 0
        self.last_flow_mod = self.last_addition = 0.0
        self._meters: dict[int, bytes] = {}
        self._bundles: dict[int, list[bytes]] = {}
        self._introduced = False

    def new_connection(self) -> Connection:
        self._bundles, self._introduced = {}, False
        self.connection = Connection(self._answer)
        # It may have failed since it began to call.
        self.connection.set_stalled(self.silent)
        if self.crashed:
            self.connection.abort()
        return self.connection

    def crash(self) -> None:
        if self.connection:
            self.connection.abort()
        self.crashed, self.silent = True, False
        self.tables, self._meters = FlowTables(self._traffic), {}

    def set_silent(self, silent: bool) -> None:
        self.silent = silent
        if self.connection:
            self.connection.set_stalled(silent)

    def announce(self, port: Port) -> None:
        if self.connection and self._introduced:
            self.connection.send(wire.port_status(port.description))

    def report(self, port: Port, frame: bytes) -> None:
        if self.connection and self._introduced and not self.silent:
            self.connection.send(wire.packet_in(port.number, frame))

    def _answer(self, kind: int, xid: int, request: bytes) -> bytes | Iterator[bytes] | None:
        match kind:
            case wire.FLOW_MOD:
                return self._modify_flows(request)
            case wire.PACKET_OUT:
                self._send_packet(request)
            case wire.BARRIER_REQUEST:
                return wire.message(wire.BARRIER_REPLY, xid)
            case wire.EXPERIMENTER:
                return self._bundle(xid, request)
            case wire.MULTIPART_REQUEST:
                return self._statistics(xid, request)
            case wire.METER_MOD:
                return self._modify_meter(request)
            case wire.ECHO_REQUEST:
                return wire.message(wire.ECHO_REPLY, xid, request[8:])
            case wire.FEATURES_REQUEST:
                return wire.message(wire.FEATURES_REPLY, xid, struct.pack("!QIB3xI4x", self.dpid, 0, 254, 7))
            case wire.HELLO | wire.SET_CONFIG | wire.ECHO_REPLY:
                pass
            case _:
                return wire.error(wire.BAD_TYPE, request)
        return None

    def _modify_flows(self, request: bytes) -> bytes | None:
        cookie, mask, table, command, priority, length = wire.FLOW_MOD_FIELDS.unpack_from(request)
        end = wire.MATCH_IN_FLOW_MOD + (length + 7 & ~7)
        match = request[wire.MATCH_IN_FLOW_MOD : end]
        self.flow_mods += 1
        self.last_flow_mod = now = time.monotonic()
        if command == wire.FLOW_ADD:
            self.last_addition = now
            self.tables.add(table, priority, match, request[end:], cookie, now)
        elif command == wire.FLOW_DELETE:
            self.tables.delete(Selection(table, cookie, mask, match))
        else:
            return wire.error(wire.BAD_FLOW_COMMAND, request)
        return None

    def _modify_meter(self, request: bytes) -> bytes | None:
        command, meter = struct.unpack_from("!H2xI", request, 8)
        self.meter_mods += 1
        if command == wire.METER_DELETE:
            self._meters.pop(meter, None)
        elif command == wire.METER_ADD and meter in self._meters:
            return wire.error(wire.METER_EXISTS, request)
        elif command == wire.METER_MODIFY and meter not in self._meters:
            return wire.error(wire.UNKNOWN_METER, request)
        else:
            self._meters[meter] = struct.pack("!H", len(request) - 8) + request[10:]
        return None

    def _bundle(self, xid: int, request: bytes) -> bytes | Iterator[bytes] | None:
        vendor, kind = struct.unpack_from("!II", request, 8)
        if vendor != wire.ONF or kind not in (wire.BUNDLE_ADD, wire.BUNDLE_CONTROL):
            return wire.error(wire.BAD_EXPERIMENTER, request)
        bundle, step, flags = struct.unpack_from("!IHH", request, 16)
        if kind == wire.BUNDLE_ADD:
            # As in Open vSwitch, which takes no meter in a bundle.
            if request[25] != wire.FLOW_MOD:
                return wire.error(wire.BAD_TYPE, request)
            length = request[26] << 8 | request[27]
            self._bundles.setdefault(bundle, []).append(request[24 : 24 + length])
            return None
        reply = wire.message(wire.EXPERIMENTER, xid, request[8:20] + struct.pack("!HH", step + 1, flags))
        if step == wire.BUNDLE_COMMIT:
            return self._commit(self._bundles.pop(bundle, []), reply)
        if step in (wire.BUNDLE_OPEN, wire.BUNDLE_DISCARD):
            self._bundles.pop(bundle, None)
        return reply

    def _commit(self, writes: list[bytes], reply: bytes) -> Iterator[bytes]:
        for first in range(0, len(writes), WRITES_AT_A_TIME):
            yield b"".join(filter(None, map(self._modify_flows, writes[first : first + WRITES_AT_A_TIME])))
        yield reply

    def _send_packet(self, request: bytes) -> None:
        length, number = struct.unpack_from("!H10xI", request, 16)
        if number == wire.TABLE_PORT:
            self.tables.canaries += 1
        elif (port := self.ports.get(number)) and port.live:
            self._transmit(port, request[24 + length :])

    def _statistics(self, xid: int, request: bytes) -> bytes | Iterator[bytes]:
        entries: Iterable[bytes]
        match kind := request[8] << 8 | request[9]:
            case wire.FLOW_STATS:
                return wire.multipart(kind, xid, self.tables.statistics(_selection(request)))
            case wire.AGGREGATE_STATS:
                # No packets: the controller asks for those only to see whether a silent VNF still forwards.
                entries = [struct.pack("!16xI4x", self.tables.count(_selection(request)))]
            case wire.PORT_STATS:
                entries = self._port_counters()
            case wire.METER_CONFIG:
                entries = self._meters.values()
            case wire.PORT_DESCRIPTION:
                self._introduced = True
                entries = [port.description for port in self.ports.values()]
                entries.append(wire.port_description(wire.LOCAL_PORT, self.name, live=False))
            case _:
                return wire.error(wire.BAD_MULTIPART, request)
        return b"".join(wire.multipart(kind, xid, entries))

    def _port_counters(self) -> Iterator[bytes]:
        packets = int(self._traffic.packets(time.monotonic()))
        for port in self.ports.values():
            received, sent = packets + port.probes_received, packets + port.probes_sent
            yield wire.PORT_ENTRY.pack(
                port.number, received, sent, received * PACKET_BYTES, sent * PACKET_BYTES, 0, 0
            )


def _selection(request: bytes) -> Selection:
    table, cookie, mask = wire.FLOW_QUERY.unpack_from(request)
    return Selection(table, cookie, mask, request[wire.FLOW_QUERY.size :])
