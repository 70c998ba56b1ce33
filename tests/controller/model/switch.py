"""An OpenFlow switch's tables, and what they do to a packet. It knows nothing of what the rules are for."""

import zlib
from collections import defaultdict

from ryu_apps.control.errors import SwitchError
from ryu_apps.steering import rules
from ryu_apps.steering.rules import Table
from ryu_apps.steering.writes import Installed

REGISTERS = {f"reg{number}": 0 for number in range(8)}


class Switch:
    def __init__(self, dpid):
        self.dpid = dpid
        self.tables = defaultdict(dict)
        self.meters = {}
        self.pins = {}

    @property
    def rules(self):
        return [rule for table in self.tables.values() for rule in table.values()]

    def read(self):
        return Installed({rule.cookie for rule in self.rules}, dict(self.meters))

    def write(self, batch):
        """As in OpenFlow, a rule replaces one with its match and priority, and goes when its meter goes."""
        for meter in batch.new_meters + batch.changed_meters:
            assert (meter.id in self.meters) == (meter in batch.changed_meters)
            self.meters[meter.id] = meter
        for rule in batch.add:
            if rule.meter is not None and rule.meter not in self.meters:
                raise SwitchError(self.dpid, "has no such meter")
            self.tables[rule.table][rule.priority, frozenset(rule.match.items())] = rule
        for meter in batch.old_meters:
            del self.meters[meter]
        gone = set(batch.delete)
        for table in self.tables.values():
            for key in [k for k, r in table.items() if r.cookie in gone or r.meter in batch.old_meters]:
                del table[key]
        self.pins = {key: path for key, path in self.pins.items() if path not in batch.unpin}

    def forward(self, header, in_port, live_ports):
        """Each port that the packet leaves by, with its header then."""
        packet, sent = {**header, **REGISTERS, "in_port": in_port}, []

        def output(port):
            if port != in_port:
                sent.append((in_port if port == rules.IN_PORT else port, {f: packet[f] for f in header}))

        def run(table):
            if table == Table.PINS:
                key = _connection(packet, packet[rules.DIRECTION], mirrored=False)
                packet[rules.PATH] = self.pins.get(key, packet[rules.PATH])
            elif rule := self._look_up(table, packet):
                for action in rule.actions:
                    apply(action)
                if rule.goto is not None:
                    assert rule.goto > table
                    run(rule.goto)

        def apply(action):
            match action:
                case rules.Set(field, value):
                    packet[field] = value
                case rules.Copy(source, target):
                    packet[target] = packet[source]
                case rules.Output(port):
                    output(port)
                case rules.Spread(ports, basis):
                    if live := [port for port in ports if port in live_ports]:
                        output(max(live, key=lambda port: _digest(packet, basis, port)))
                case rules.HashFlow():
                    packet[rules.BUCKET] = _digest(packet) % 2**rules.BUCKET_BITS
                case rules.Resubmit(table):
                    run(table)
                case rules.Pin(_, direction, mirrored):
                    self.pins[_connection(packet, direction, mirrored)] = packet[rules.PATH]
                case _:
                    raise NotImplementedError(action)

        run(Table.PORTS)
        return sent

    def _look_up(self, table, packet):
        matching = sorted(
            (rule for rule in self.tables[table].values() if _matches(rule.match, packet)),
            key=lambda rule: -rule.priority,
        )
        assert len(matching) < 2 or matching[0].priority > matching[1].priority, "OpenFlow may pick either"
        return matching[0] if matching else None


def _matches(match, packet):
    for field, wanted in match.items():
        value, mask = wanted if isinstance(wanted, tuple) else (wanted, -1)
        if field not in packet or packet[field] & mask != value:
            return False
    return True


def _addresses(packet):
    version = "ipv4" if "ipv4_src" in packet else "ipv6"
    return packet[f"{version}_src"], packet[f"{version}_dst"]


def _connection(packet, direction, mirrored):
    ports = packet[rules.SOURCE_PORT], packet[rules.DESTINATION_PORT]
    ends = tuple(zip(_addresses(packet), ports, strict=True))
    return packet["eth_type"], direction, packet[rules.PROTOCOL], ends[::-1] if mirrored else ends


def _digest(packet, *salt):
    ends = sorted(zip(_addresses(packet), (packet["udp_src"], packet["udp_dst"]), strict=True))
    return zlib.crc32(repr(zlib.crc32(repr((ends, salt)).encode())).encode())
