"""The real controller, less its sockets and timers, in charge of a model network."""

import itertools

import eventlet

from ryu_apps.chains.request import ChainRequest
from ryu_apps.control import operations
from ryu_apps.control.controller import Controller
from ryu_apps.control.driver import DriverError
from ryu_apps.control.errors import SwitchError
from ryu_apps.control.store import StoreError
from ryu_apps.fabric.fabric import Fabric
from ryu_apps.policy import Policy
from ryu_apps.site_file import parse_site
from ryu_apps.steering.rules import CONTROLLER
from tests.controller.model.network import Network, datagram
from tests.controller.model.switch import Switch
from topologies.blueprints import SHAPES, cable
from topologies.lab.site_file import describe


def site_document(cabling):
    return describe(cabling, dict.fromkeys(cabling.hosts, 1), api_port=8080)


class Process(Controller):
    """One life of the controller. Once it is dead, nothing that it does has any effect."""

    def __init__(self, rig):
        self.rig, self.dead = rig, False
        super().__init__(rig.site, None, self, lambda: rig.now)

    def load(self):
        return dict(self.rig.records)

    def commit(self, changes):
        if not self.rig.allows_write(self):
            raise StoreError("the disk is full")
        self.rig.records = {k: v for k, v in {**self.rig.records, **changes}.items() if v is not None}

    def drive(self, action, instance):
        if self.dead or (action == "start" and instance.vnf in self.rig.broken_vnfs):
            raise DriverError("no such program")
        address = self.pipeline.addressing.of_instance(self.rig.site.server[instance.server].at, instance.vnf)
        running = self.rig.network.running[instance.server]
        running.pop(address, None)
        if action == "start":
            running[address] = instance.vnf

    def probe(self, instance):
        running = instance.vnf in self.rig.network.running[instance.server].values()
        if running and instance.server in self.pipeline.fabric.reachable_servers:
            self.instances.heard(instance)


class Connection:
    alive = True

    def __init__(self, process, switch):
        self.process, self.switch, self.dpid, self.read = process, switch, switch.dpid, switch.read

    def write(self, batch):
        if not self.process.rig.allows_write(self.process):
            raise SwitchError(self.dpid, "refused a write")
        self.switch.now = self.process.rig.now
        self.switch.write(batch)
        self.process.rig.after_write()

    def emit(self, frames):
        for _, frame in frames:
            canary = datagram(0, 9) | {"udp_src": int.from_bytes(frame[34:36], "big")}
            if not self.process.rig.table_is_full:
                self.switch.forward(canary, CONTROLLER, ())

    def path_counters(self):
        self.switch.now = self.process.rig.now
        return self.switch.path_counters()


class Rig:
    def __init__(self, shape="fat-tree", k=4, shuffle=1, **site):
        self.network = Network(cable(SHAPES[shape](k), shuffle))
        self.site = parse_site(site_document(self.network.cabling) | site)
        self.records, self.now, self.broken_vnfs = {}, 1000.0, set()
        self.table_is_full = False
        self.after_write = lambda: None
        self._writes, self._fault = itertools.count(), (None, False)
        self.restart()

    @property
    def pipeline(self):
        return self.controller.pipeline

    @property
    def services(self):
        return self.pipeline.state.services

    @property
    def border(self):
        return self.network.switches[self.network.cabling.blueprint.switches[0]]

    def restart(self):
        self.controller = Process(self)
        self.notice()

    def fail_write(self, number, fatally=False):
        """Counted from now, over the switches and the store. None takes the fault away."""
        self._writes, self._fault = itertools.count(), (number, fatally)

    def allows_write(self, process):
        failing = next(self._writes) == self._fault[0]
        process.dead |= failing and self._fault[1]
        return not failing and not process.dead

    def notice(self):
        """What discovery does when something has changed."""
        dataplane = self.controller.dataplane
        for name, switch in self.network.switches.items():
            if name in self.network.down:
                dataplane.detach(switch.dpid)
            elif switch.dpid not in dataplane.switches:
                dataplane.attach(Connection(self.controller, switch))
        self.pipeline.fabric = Fabric(self.site, self.network.survey())
        self.pipeline.ready = self.pipeline.stale = True
        self.pipeline.sync()
        for instance in list(self.controller.instances.absent):
            self.controller.probe(instance)
        self.pipeline.catch_up()

    def set_down(self, part, down=True, link_only=False):
        """A switch or a server comes back empty, unless only its link has failed."""
        (self.network.down.add if down else self.network.down.discard)(part)
        if down and part in self.network.switches:
            self.network.switches[part] = Switch(self.network.cabling.dpids[part])
        if down and not link_only:
            self.network.running.pop(part, None)
        self.notice()

    def wait(self, seconds):
        self.now += seconds
        controller = self.controller
        self.pipeline.stale |= controller.instances.quarantine.expire() | controller.instances.review()
        self.pipeline.catch_up()
        controller.watch.prober.canary(border := controller.dataplane.switches[self.border.dpid])
        controller.read_paths(border)
        self.controller.tidy()
        eventlet.sleep()  # instances are stopped in the background

    def put(self, *chains, **options):
        requests = [ChainRequest.model_validate(chain) for chain in chains]
        return operations.put_chains(self.pipeline, requests, replacing=True, **options)

    def set_policy(self, **fields):
        return operations.amend_policy(self.pipeline, Policy(**fields), (), dry_run=False)
