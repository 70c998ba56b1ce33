"""Taking in an edited site file: new servers, endpoints, VNF types, rates or driver."""

from collections.abc import Iterable
from dataclasses import replace

from eventlet import tpool

from ryu_apps.fabric.monitor import fabric_from
from ryu_apps.flows.desired import Network, RuleBook
from ryu_apps.model import paths
from ryu_apps.model.edits import beyond_routing_appliances, rescoped, with_new_addresses
from ryu_apps.model.fabric import Fabric
from ryu_apps.model.service import Instance
from ryu_apps.model.site_file import Site
from ryu_apps.model.state import State
from ryu_apps.reconcile.reconciler import Reconciler
from ryu_apps.runtime.errors import Conflict
from ryu_apps.runtime.journal import listed, log

NEEDS_RESTART = ("api", "openflow", "state_directory", "packet_size", "etcd")


def refuse_restart(old: Site, site: Site) -> None:
    for part in NEEDS_RESTART:
        if getattr(site, part) != getattr(old, part):
            raise Conflict(f"a change to {part} takes a restart of the controller", part)


def use_site(site: Site, reconciler: Reconciler) -> None:
    """Repairs go on under the old site file until all the rules for the new one have been made."""
    writer, store, scheduler = reconciler.writer, reconciler.store, reconciler.scheduler
    monitor, instances, writes = writer.monitor, writer.instances, writer.dataplane.writes
    with scheduler.turn():
        reconciler.inventory.require_fabric()
        book, state = RuleBook(site, writer.book.addressing.covering(site)), None
        try:
            while state is not writer.state:
                state, fabric = writer.state, monitor.fabric
                wanted = tpool.execute(_reloaded, state, fabric, site, reconciler.clock())
                store.save(addressing=book.addressing)
                store.wait()
                book.fill(Network(fabric_from(fabric.survey, site), monitor.neighbours.macs), wanted)
                scheduler.wait_until(lambda: not (writes or scheduler.repairs))
        except Exception:
            store.save(addressing=writer.book.addressing)
            raise
        moved = _moved(fabric.site, site, instances.launched)
        instances.forget(moved)
        instances.adopt_leftovers(instances.beyond_site | moved, site.hosts)
        for server, vnf in sorted(moved & instances.beyond_site):
            reconciler.journal.note("failure", f"{vnf} on {server} has left the site file, and may still run")
        instances.end_quarantine()
        writer.unrecorded -= moved
        monitor.use(site)
        reconciler.journal.note("fabric", f"Reloaded the site file: {len(site.server)} servers")
        log_doubts(site)
        with reconciler.changing_site(wanted):
            writer.use(book, wanted)


def _moved(old: Site, site: Site, instances: Iterable[Instance]) -> set[Instance]:
    """Those whose server or VNF has left the site file, or is on another port now."""
    known = (instance for instance in instances if old.hosts(*instance))
    return {i for i in known if not site.hosts(*i) or site.server[i.server].at != old.server[i.server].at}


def _reloaded(state: State, fabric: Fabric, site: Site, now: float) -> State:
    """The state under the new site file. Raises Conflict if that would break a chain."""
    old = fabric.site
    refuse_restart(old, site)
    for vnf in old.vnf.keys() - site.vnf.keys():
        if users := [name for name, s in state.services.items() if vnf in s.request.vnfs]:
            raise Conflict(f"the VNF {vnf} is used by {listed(users)}", "vnfs")
    for server, vnf in sorted(_moved(old, site, state.instances)):
        raise Conflict(f"{vnf} on {server} is in use: drain the server first", "servers")
    if site.endpoints_on.keys().isdisjoint(fabric.survey.connected):
        raise Conflict("none of its endpoints is on a switch that is connected", "endpoints")
    wanted = within(state, site)
    if stranded := sorted(wanted.index.stranded - state.index.stranded):
        first = stranded[0]
        gone = listed(sorted(old.endpoint.keys() - site.endpoint.keys()))
        raise Conflict(
            f"change or delete {listed(stranded)} first: {f'without {gone}, ' if gone else ''}"
            f"the chain {first} could not run: {wanted.services[first].waiting}",
            "endpoints",
        )
    for name, service in state.services.items() if site.appliances != old.appliances else ():
        for fault in beyond_routing_appliances(service.request, site):
            raise Conflict(f"change the chain {name} first: {fault.field} {fault.message}", "appliances")
    return paths.following(with_new_addresses(wanted, old, site), state, {}, site, now)


def log_doubts(site: Site) -> None:
    for doubt in site.doubts:
        log.warning("The site file: %s", ": ".join(filter(None, (doubt.field, doubt.message))))


def within(state: State, site: Site) -> State:
    """The state as it stands in that site. A server that leaves the site file does not come back drained."""
    drained = state.drained.intersection(site.server)
    state = state if drained == state.drained else replace(state, drained=drained)
    return rescoped(state, site) if site.endpoint else state
