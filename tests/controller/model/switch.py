"""An OpenFlow switch's tables, and what they do to a packet. It knows nothing of what the rules are for."""

import zlib
from collections import Counter, defaultdict

from ryu_apps.flows import actions, fields, rules
from ryu_apps.flows.counters import Reading
from ryu_apps.flows.tables import Table
from ryu_apps.flows.writes import Installed
from ryu_apps.openflow.session import SwitchError
from tests.controller.model.conntrack import PORT_FIELDS, UNTRACKED, Conntrack, end_of

REGISTERS = {f"reg{number}": 0 for number in range(16)}
FRAGMENT, LATER = 1, 3


class Switch:
    def __init__(self, dpid):
        self.dpid = dpid
        self.tables = defaultdict(dict)
        self.meters, self._by_masks = {}, {}
        self.connections, self.clients = Conntrack(), {}
        self.hits, self.written_at, self.now = Counter(), {}, 0.0

    @property
    def rules(self):
        return [rule for table in self.tables.values() for rule in table.values()]

    def read(self):
        launches = [(rule.subject, rule.priority) for rule in self.tables[Table.LAUNCHED].values()]
        return Installed({rule.cookie for rule in self.rules}, dict(self.meters), launches=launches)

    def differences(self, wanted, cookies, mask):
        def content(rule):
            return rule and (rule.table, rule.priority, repr(rule.match), rule.actions, rule.goto, rule.meter)

        held = (rule for rule in self.rules if rule.cookie & mask in cookies)
        differing = (rule for rule in held if content(rule) != content(wanted.get(rule.cookie)))
        return {rule.cookie: content(rule) if rule.cookie in wanted else None for rule in differing}

    def write(self, batch):
        """As in OpenFlow, a rule replaces one with its match and priority, and goes when its meter goes."""
        self._by_masks = {}
        for meter in batch.new_meters + batch.changed_meters:
            assert (meter.id in self.meters) == (meter in batch.changed_meters)
            self.meters[meter.id] = meter
        deletes_first = batch.atomic and not batch.replaces_all
        if deletes_first:
            self._delete(set(batch.delete), ())
        for rule in batch.add:
            if rule.meter is not None and rule.meter not in self.meters:
                raise SwitchError(self.dpid, "has no such meter")
            table, key = self.tables[rule.table], (rule.priority, frozenset(rule.match.items()))
            kept = (self.hits[old.cookie], self.written_at[old.cookie]) if (old := table.get(key)) else None
            self.hits[rule.cookie], self.written_at[rule.cookie] = kept or (0, self.now)
            table[key] = rule
        for meter in batch.old_meters:
            del self.meters[meter]
        self._delete(() if deletes_first else set(batch.delete), batch.old_meters)

    def _delete(self, cookies, meters):
        for table in self.tables.values():
            for key in [k for k, r in table.items() if r.cookie in cookies or r.meter in meters]:
                del table[key]

    def path_counters(self):
        counters = defaultdict(dict)
        for rule in self.tables[Table.COUNT].values():
            hits, age = self.hits[rule.cookie], self.now - self.written_at[rule.cookie]
            counters[rule.subject][rule.priority] = Reading(hits, 100 * hits, age)
        return counters

    def forward(self, header, in_port, live_ports):
        """Each port that the packet leaves by, with its header then."""
        sent, stack = [], []

        def run(table, packet):
            if table == Table.CLIENTS:
                if path := self.clients.get(_client(packet)):
                    _put(packet, fields.PATH_AND_NONCE, path)
            elif rule := self._look_up(table, packet):
                self.hits[rule.cookie] += 1
                for action in rule.actions:
                    apply(action, packet)
                if rule.goto is not None:
                    run(rule.goto, packet)

        def apply(action, packet):
            match action:
                case actions.Set(target, value):
                    _put(packet, target, value)
                case actions.Copy(source, target):
                    _put(packet, target, _get(packet, source))
                case actions.Push(source):
                    stack.append(_get(packet, source))
                case actions.Pop(target):
                    _put(packet, target, stack.pop())
                case actions.Output(port):
                    if port != packet["in_port"]:
                        sent.append(
                            (in_port if port == rules.IN_PORT else port, {f: packet[f] for f in header})
                        )
                case actions.OutputFirstLive(ports):
                    if live := [port for port in ports if port in live_ports]:
                        apply(actions.Output(live[0]), packet)
                case actions.OutputByTag(ports):
                    if live := [port for port in ports if port in live_ports]:
                        apply(
                            actions.Output(live[zlib.crc32(repr(packet["eth_src"]).encode()) % len(live)]),
                            packet,
                        )
                case actions.Hash(source, target):
                    addresses = {"ip_src": ["src"], "ip_dst": ["dst"], "ip_both": ["src", "dst"]}.get(source)
                    value = (
                        sorted(end_of(packet, end)[0] for end in addresses) if addresses else packet[source]
                    )
                    digest = zlib.crc32(repr(zlib.crc32(repr(value).encode())).encode())
                    _put(packet, target, digest % 2**target.bits)
                case actions.Track(zone, commit, resume, force):
                    number = zone if isinstance(zone, int) else _get(packet, zone)
                    tracked = packet | self.connections.look_up(packet, number, self.now, force)
                    if commit is not None:
                        for write in commit:
                            apply(write, tracked)
                        self.connections.commit(tracked, self.now)
                    if resume:
                        run(Table.TRACKED, tracked)
                    packet.update(UNTRACKED)
                case actions.Report():
                    pass
                case actions.Clone(steps):
                    copy = dict(packet)
                    for step in steps:
                        apply(step, copy)
                case actions.Resubmit(table):
                    run(table, packet)
                case actions.KeepClient():
                    self.clients[_client(packet)] = _get(packet, fields.PATH_AND_NONCE)
                case _:
                    raise NotImplementedError(action)

        run(Table.PORTS, {**header, **REGISTERS, **UNTRACKED, "in_port": in_port})
        return sent

    def _look_up(self, table, packet):
        if table not in self._by_masks:
            self._by_masks[table] = _grouped(self.tables[table].values())
        if packet.get("ip_frag", 0) & FRAGMENT:
            packet = packet | {name: 0 for name in packet if name in PORT_FIELDS}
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
                f"OpenFlow may pick either of {first} and {rule}"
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


def _get(packet, field):
    """A later fragment has its ports only for connection tracking, which sees the whole datagram."""
    is_hidden = field.name in PORT_FIELDS and packet["ip_frag"] == LATER
    return 0 if is_hidden else field.read(packet[field.name])


def _put(packet, field, value):
    assert 0 <= value < 1 << field.bits
    name, mask = field.name.removesuffix("_nxm"), (1 << field.bits) - 1 << field.offset
    packet[name] = packet[name] & ~mask | value << field.offset


def _client(packet):
    return _get(packet, fields.CHAIN), _get(packet, fields.CLIENT)
