"""An OpenFlow switch's tables, and what they do to a packet. It knows nothing of what the rules are for.

Its connection tracking keeps marks and labels, and calls every packet valid.
"""

import zlib
from collections import Counter, defaultdict

from ryu_apps.dataplane.connection import SwitchError
from ryu_apps.steering import rules, tables
from ryu_apps.steering.tables import Table
from ryu_apps.steering.tally import Reading
from ryu_apps.steering.writes import Installed

UNTRACKED = dict.fromkeys(("ct_state", "ct_zone", "ct_mark", "ct_label"), 0)
REGISTERS = {f"reg{number}": 0 for number in range(16)}
REPLY, TRACKED = 0x08, 0x20


class Switch:
    def __init__(self, dpid):
        self.dpid = dpid
        self.tables = defaultdict(dict)
        self.meters, self._by_masks = {}, {}
        self.connections, self.clients = {}, {}
        self.hits, self.written_at, self.now = Counter(), {}, 0.0

    @property
    def rules(self):
        return [rule for table in self.tables.values() for rule in table.values()]

    def read(self):
        launches = [(rule.subject, rule.priority) for rule in self.tables[Table.LAUNCHED].values()]
        return Installed({rule.cookie for rule in self.rules}, dict(self.meters), launches=launches)

    def write(self, batch):
        """As in OpenFlow, a rule replaces one with its match and priority, and goes when its meter goes."""
        self._by_masks = {}
        for meter in batch.new_meters + batch.changed_meters:
            assert (meter.id in self.meters) == (meter in batch.changed_meters)
            self.meters[meter.id] = meter
        for rule in batch.add:
            if rule.meter is not None and rule.meter not in self.meters:
                raise SwitchError(self.dpid, "has no such meter")
            self.tables[rule.table][rule.priority, frozenset(rule.match.items())] = rule
            self.hits[rule.cookie], self.written_at[rule.cookie] = 0, self.now
        for meter in batch.old_meters:
            del self.meters[meter]
        gone = set(batch.delete)
        for table in self.tables.values():
            for key in [k for k, r in table.items() if r.cookie in gone or r.meter in batch.old_meters]:
                del table[key]

    def path_counters(self):
        counters = defaultdict(dict)
        for rule in self.tables[Table.COUNT].values():
            hits, age = self.hits[rule.cookie], self.now - self.written_at[rule.cookie]
            counters[rule.subject][tables.Counter(rule.priority)] = Reading(hits, 100 * hits, age)
        return counters

    def forward(self, header, in_port, live_ports):
        """Each port that the packet leaves by, with its header then."""
        sent = []

        def run(table, packet):
            if table == Table.CLIENTS:
                if path := self.clients.get((packet[tables.CHAIN], packet[tables.CLIENT])):
                    _put(packet, tables.MARK, path, tables.PATH_BITS)
            elif rule := self._look_up(table, packet):
                self.hits[rule.cookie] += 1
                for action in rule.actions:
                    apply(action, packet)
                if rule.goto is not None:
                    run(rule.goto, packet)

        def apply(action, packet):
            match action:
                case rules.Set(field, value, bits, offset):
                    _put(packet, field, value, bits or 48, offset)
                case rules.Copy(source, target, bits, source_offset, target_offset):
                    _put(packet, target, packet[source] >> source_offset, bits, target_offset)
                case rules.Output(port):
                    if port != in_port:
                        sent.append(
                            (in_port if port == rules.IN_PORT else port, {f: packet[f] for f in header})
                        )
                case rules.OutputFirstLive(ports):
                    if live := [port for port in ports if port in live_ports]:
                        apply(rules.Output(live[0]), packet)
                case rules.OutputByTag(ports):
                    if live := [port for port in ports if port in live_ports]:
                        apply(
                            rules.Output(live[zlib.crc32(repr(packet["eth_src"]).encode()) % len(live)]),
                            packet,
                        )
                case rules.Hash(source, target, bits, offset):
                    value = packet[source] if source == "eth_src" else _end(packet, source[-3:])[0]
                    _put(
                        packet,
                        target,
                        zlib.crc32(repr(zlib.crc32(repr(value).encode())).encode()),
                        bits,
                        offset,
                    )
                case rules.Track(zone, commit, resume):
                    tracked = self._track(packet, packet.get(zone, zone) & 0xFFFF, commit, apply)
                    if resume:
                        run(Table.TRACKED, tracked)
                    packet.update(UNTRACKED)
                case rules.Singly() | rules.Report():
                    pass
                case rules.Clone(actions):
                    copy = dict(packet)
                    for step in actions:
                        apply(step, copy)
                case rules.Resubmit(table):
                    run(table, packet)
                case rules.KeepClient():
                    self.clients[packet[tables.CHAIN], packet[tables.CLIENT]] = packet[tables.MARK]
                case _:
                    raise NotImplementedError(action)

        run(Table.PORTS, {**header, **REGISTERS, **UNTRACKED, "in_port": in_port})
        return sent

    def _track(self, packet, zone, commit, apply):
        ends = _end(packet, "src"), _end(packet, "dst")
        key = zone, packet["ip_proto"], frozenset(ends)
        opener, mark, label = self.connections.get(key, (ends[0], 0, 0))
        state = TRACKED | REPLY * (opener != ends[0])
        tracked = {**packet, "ct_state": state, "ct_zone": zone, "ct_mark": mark, "ct_label": label}
        if commit is not None:
            for write in commit:
                apply(write, tracked)
            self.connections[key] = opener, tracked["ct_mark"], tracked["ct_label"]
        return tracked

    def _look_up(self, table, packet):
        if table not in self._by_masks:
            self._by_masks[table] = _grouped(self.tables[table].values())
        matching = []
        for masks, by_values in self._by_masks[table].items():
            matching += by_values.get(
                tuple([packet[f] & mask if f in packet else None for f, mask in masks]), ()
            )
        matching.sort(key=lambda rule: -rule.priority)
        for rule in matching[1:]:
            first = matching[0]
            alike = (rule.actions, rule.goto, rule.meter) == (first.actions, first.goto, first.meter)
            # No counter of CLASSIFY is read, so a chain's own classifiers may tie.
            assert rule.priority < first.priority or (alike and table == Table.CLASSIFY), (
                "OpenFlow may pick either"
            )
        return matching[0] if matching else None


def _grouped(table):
    """Rules by the bits that they read, and then by the values that they want there."""
    groups = defaultdict(lambda: defaultdict(list))
    for rule in table:
        wanted = {
            field: value if isinstance(value, tuple) else (value, -1) for field, value in rule.match.items()
        }
        masks = tuple((field, mask) for field, (_, mask) in wanted.items())
        groups[masks][tuple(value for value, _ in wanted.values())].append(rule)
    return groups


def _put(packet, field, value, bits, offset=0):
    mask = (1 << bits) - 1 << offset
    packet[field] = packet[field] & ~mask | value << offset & mask


def _end(packet, side):
    """An address and a port."""
    version, protocol = "ipv4" if "ipv4_src" in packet else "ipv6", "tcp" if "tcp_src" in packet else "udp"
    return packet[f"{version}_{side}"], packet[f"{protocol}_{side}"]
