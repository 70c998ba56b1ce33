"""The real controller, less its sockets, in charge of a model network. Its clock moves when the test says."""

import itertools
import time
from dataclasses import replace
from unittest import mock

import eventlet
from eventlet.event import Event

from ryu_apps.fabric.census import Listing
from ryu_apps.flows.rules import CONTROLLER, FIRST_TABLE
from ryu_apps.model.policy import Policy
from ryu_apps.model.request import ChainRequest
from ryu_apps.model.site_file import parse_site
from ryu_apps.model.wiring import Port
from ryu_apps.openflow.session import RuleCounts, SwitchError
from ryu_apps.reconcile import operations
from ryu_apps.reconcile.controller import Controller
from ryu_apps.reconcile.health import Health
from ryu_apps.runtime.clock import Reading
from ryu_apps.runtime.commands import CommandError
from ryu_apps.runtime.errors import Refused
from ryu_apps.store.store import StoreError
from tests.controller.model.network import Network, datagram
from tests.controller.model.switch import Switch
from topologies.blueprints import GATEWAYS, SHAPES, cable
from topologies.lab.site_file import describe

RIGS = []
"""Those whose controller is running. They are stopped after each test."""


def site_document(cabling):
    return describe(cabling, dict.fromkeys(cabling.hosts, 1), api_port=8080)


def without_border(shape, k, racks, shuffle=1):
    """The client and the internet host are routers on these two racks, with the prefixes of `datagram`."""
    plan = replace(SHAPES[shape](k, border=False), endpoints=dict(zip(GATEWAYS, racks, strict=True)))
    cabling = cable(plan, shuffle)
    prefixes = (["11.0.0.0/8", "::b00:0/104"], ["10.2.0.0/16", "::a02:0/112"])
    endpoints = [
        {**entry, "name": name, "prefixes": own, "mac": f"0a:00:00:00:00:0{number}"}
        for number, (entry, name, own) in enumerate(
            zip(site_document(cabling)["endpoints"], ("inside", "outside"), prefixes, strict=True), 1
        )
    ]
    return {"cabling": cabling, "endpoints": endpoints, "vnf_prefixes": []}


def until(condition, what):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, f"still waiting for {what}"
        eventlet.sleep(0.0003)


def is_storing(store):
    return store._began is not None


def is_idle(writer):
    return not (writer.dataplane.writes or writer._writing or writer._stale or writer._routes_are_due())


class Clock:
    def __init__(self, rig):
        self.rig = rig

    def __call__(self):
        return self.rig.now

    def read(self):
        return Reading(self.rig.now, 0, 0, "")

    def resume(self, _last):
        pass


class Discovery:
    """It knows the network without probes."""

    def __init__(self, network):
        self.survey = network.survey

    def is_complete(self, *_):
        return True

    is_back = is_complete

    def __getattr__(self, _name):
        return lambda *_: ()


class Process(Controller):
    """One life of the controller. Once it is dead, nothing that it does has any effect."""

    check_seconds = 5.0

    def __init__(self, rig):
        self.rig, self.dead = rig, False
        self.is_probing = False
        super().__init__(rig.site, None, self, rig.new_clock())
        self.monitor.discovery = Discovery(rig.network)
        for name in ("fabric", "counters", "census", "entries", "draining", "load", "optimizer"):
            self.loops.remove(name)
        self.census.list_connections = self.list_connections

    def connected(self, switch):
        super().connected(switch)
        self.loops.remove(f"switch {switch.dpid:016x}")

    def probe(self, instance):
        self.is_probing = True
        super().probe(instance)

    def list_connections(self, _command, switches):
        if not self.rig.lists_connections:
            raise CommandError("cannot run ovs-appctl: No such file or directory")
        asked = (switch for switch in self.rig.network.switches.values() if switch.dpid in switches)
        return Listing(line for switch in asked for line in switch.connections.dump(self.rig.now))

    def load(self):
        return dict(self.rig.records)

    def commit(self, changes):
        if self.rig.store_stall:
            self.rig.store_stall.wait()
        if (
            self.rig.disk_is_full
            or self.dead
            or (changes.keys() != {"clock"} and not self.rig.allows_write(self))
        ):
            raise StoreError("the disk is full")
        self.rig.records = {k: v for k, v in {**self.rig.records, **changes}.items() if v is not None}

    def drive(self, action, instance):
        rig = self.rig
        rig.driven.append((action, instance))
        if (hang := rig.hung.get(instance.server)) and not hang.wait():
            raise CommandError("the driver took more than 30 s")
        if (
            self.dead
            or instance.server in rig.failing
            or (action == "start" and instance.vnf in rig.broken_vnfs)
        ):
            raise CommandError("no such program")
        address = self.writer.book.addressing.of_instance(rig.site.server[instance.server].at, instance.vnf)
        running = rig.network.running[instance.server]
        running.pop(address, None)
        if action == "start":
            running[address] = instance.vnf


class Connection:
    alive, label, live_ports, answers = True, "", (), 0

    def __init__(self, process, switch):
        self.process, self.rig, self.switch, self.dpid = process, process.rig, switch, switch.dpid

    def read(self):
        return self.switch.read()

    def differences(self, rules, cookies, mask):
        return self.switch.differences(rules, set(cookies), mask)

    def write(self, batch):
        if stall := self.rig.stalled.get(self.dpid):
            stall.wait()
        if self.dpid in self.rig.refusing or not self.rig.allows_write(self.process):
            raise SwitchError(self.dpid, "refused a write")
        self.switch.now = self.rig.now
        self.switch.write(batch)
        self.rig.after_write()

    def emit(self, frames, confirm=True):
        network = self.rig.network
        for port, frame in frames:
            if port == FIRST_TABLE:
                canary = datagram(0, 9) | {"udp_src": int.from_bytes(frame[34:36], "big")}
                canary["ipv4_src"] = int.from_bytes(frame[26:30], "big")
                if not self.rig.table_is_full:
                    self.switch.forward(canary, CONTROLLER, ())
            elif server := self.rig.site.server_at.get(Port(self.dpid, port)):
                running = int.from_bytes(frame[:6], "big") in network.running[server]
                if running and network.works(server, network.cabling.hosts[server]):
                    self.process.packet_in(Port(self.dpid, port), frame)

    def path_counters(self):
        self.switch.now = self.rig.now
        return self.switch.path_counters()

    def count_rules(self):
        return RuleCounts(len(self.switch.rules), 0)

    def meters(self):
        return dict(self.switch.meters)

    def count_forwarded(self, _port, _vnf):
        return 0

    def port_counters(self):
        return {}

    def remove_foreign_rules(self):
        return []


class Rig:
    def __init__(self, shape="fat-tree", k=4, shuffle=1, clock=None, cabling=None, **site):
        self.new_clock = clock or (lambda: Clock(self))
        self.network = Network(cabling or cable(SHAPES[shape](k), shuffle))
        self.site = parse_site(site_document(self.network.cabling) | site)
        self.records, self.now, self.table_is_full = {}, 1000.0, False
        self.broken_vnfs, self.failing, self.hung, self.driven = set(), set(), {}, []
        self.disk_is_full, self.store_stall, self.stalled, self.refusing = False, None, {}, set()
        self.after_write, self.lists_connections = lambda: None, True
        self._writes, self._fault = itertools.count(), (None, False)
        self.controller = None
        RIGS.append(self)
        self.restart()

    @property
    def state(self):
        return self.controller.reconciler.state

    @property
    def deployment(self):
        return self.controller.reconciler.deployment

    @property
    def services(self):
        return self.state.services

    @property
    def reported(self):
        health = Health(self.controller.snapshot())
        return {name: health.of(service).state for name, service in self.services.items()}

    @property
    def border(self):
        return self.network.switches[self.network.cabling.hosts["client"]]

    def stop(self):
        if self.controller:
            self.controller.dead = True
            self.controller.stop()

    def restart(self):
        self.stop()
        self.controller = Process(self)
        self.controller.start()
        self.notice()

    def fail_write(self, number, fatally=False):
        """Counted from now, over the switches and the store. None takes the fault away."""
        self._writes, self._fault = itertools.count(), (number, fatally)

    def allows_write(self, process):
        failing = next(self._writes) == self._fault[0]
        process.dead |= failing and self._fault[1]
        return not failing and not process.dead

    def hang_driver(self, *servers):
        self.hung |= {server: Event() for server in servers if server not in self.hung}

    def free_driver(self, server, succeeds=True):
        """The calls that hung on the server end late, or at their time limit."""
        self.hung.pop(server).send(succeeds)
        self.settle()

    def settle(self):
        """Returns once the controller has nothing to do but wait for what the test holds up."""
        controller = self.controller
        store = controller.store_writer

        def at_rest():
            news = controller.scheduler.notifications
            for _ in range(
                4
            ):  # Each green thread that was woken gets to act, and so does each that it wakes.
                eventlet.sleep()
            probing, controller.is_probing = controller.is_probing, False
            if probing or controller.scheduler.notifications != news:
                return False
            if not controller.loops.started:
                return True
            if self.store_stall and not controller.scheduler.repairs:
                return is_idle(controller.writer)
            storing = is_storing(store) or (store.stored is not store._wanted and not store.fault)
            is_planned = not controller.monitor.discovered or (
                controller.reconciler.deployment and not controller.repairs.hides_damage
            )
            return (
                not controller.scheduler.changes and is_idle(controller.writer) and is_planned and not storing
            )

        controller.scheduler.notify()
        until(at_rest, "the controller to come to rest")

    def notice(self, settle=True):
        """What discovery and the probes do when something has changed."""
        controller = self.controller
        for name, switch in self.network.switches.items():
            if name in self.network.down:
                controller.dataplane.detach(switch.dpid)
            elif switch.dpid not in controller.dataplane.switches:
                controller.connected(Connection(controller, switch))
        self.probe()
        controller.monitor.update(news=True)
        controller.monitor.last_change = 0  # no more events will follow
        if settle:
            self.settle()
            self.probe()
            self.settle()

    def probe(self):
        for switch in list(self.controller.dataplane.switches.values()):
            self.controller.poller.check_instances(switch, routine=True)

    def set_down(self, part, down=True, link_only=False, settle=True):
        """A switch or a server comes back empty, unless only its link has failed."""
        (self.network.down.add if down else self.network.down.discard)(part)
        if down and part in self.network.switches:
            self.network.switches[part] = Switch(self.network.cabling.dpids[part])
        if down and not link_only:
            self.network.running.pop(part, None)
        self.notice(settle)

    def wait(self, seconds):
        self.now += seconds
        for switch in self.network.switches.values():
            switch.now = self.now
        controller = self.controller
        controller.store_again()
        self.settle()
        controller.read_counters()
        controller.take_census()
        controller.retire_paths()
        self.settle()

    def submit(self, edit, dry_run=False):
        return self.ask(lambda: self.controller.submit(edit, dry_run))

    def ask(self, request):
        try:
            return request()
        finally:
            self.settle()

    def begin(self, edit):
        """Ask from another client, and return its green thread. That ends with the outcome or the refusal."""

        def client(reconciler=self.controller.reconciler):
            try:
                return reconciler.submit(edit)
            except Refused as refusal:
                return refusal

        thread = eventlet.spawn(client)
        eventlet.sleep()
        return thread

    def put(self, *chains, dry_run=False, **options):
        return self.submit(putting(*chains, **options), dry_run)

    def delete(self, name):
        return self.submit(operations.delete_chain(name))

    def set_drained(self, server, drained=True):
        return self.ask(lambda: self.controller.set_drained(server, drained))

    def reload(self, **keys):
        site = parse_site(site_document(self.network.cabling) | keys)
        with mock.patch("ryu_apps.reconcile.controller.read_site", return_value=site):
            self.ask(self.controller.reload)
        self.site = site

    def set_policy(self, **fields):
        return self.submit(operations.amend_policy(Policy(**fields)))


def to_ports(protocol, low, high=None, **more):
    ports = {"destination_port_range_min": low, "destination_port_range_max": high or low}
    return {"protocol": protocol, **ports, **more}


def putting(*chains, **options):
    return operations.put_chains(list(map(ChainRequest.model_validate, chains)), replacing=True, **options)
