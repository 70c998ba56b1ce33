"""Taking in an edited site file: new servers, endpoints, VNF types, rates or driver."""

from collections.abc import Iterable
from dataclasses import replace

from ryu_apps.model import paths
from ryu_apps.model.edits import beyond_routing_appliances, rescoped, with_new_addresses
from ryu_apps.model.fabric import Fabric
from ryu_apps.model.service import Instance
from ryu_apps.model.site_file import Site
from ryu_apps.model.state import State
from ryu_apps.runtime.errors import Conflict
from ryu_apps.runtime.journal import listed, log

NEEDS_RESTART = ("api", "openflow", "state_directory", "packet_size", "etcd")


def refuse_restart(old: Site, site: Site) -> None:
    for part in NEEDS_RESTART:
        if getattr(site, part) != getattr(old, part):
            raise Conflict(f"a change to {part} takes a restart of the controller", part)


def moved_instances(old: Site, site: Site, instances: Iterable[Instance]) -> set[Instance]:
    """Those whose server or VNF has left the site file, or is on another port now."""
    known = (instance for instance in instances if old.hosts(*instance))
    return {i for i in known if not site.hosts(*i) or site.server[i.server].at != old.server[i.server].at}


def reloaded(state: State, fabric: Fabric, site: Site, now: float) -> State:
    """The state under the new site file. Raises Conflict if that would break a chain."""
    old = fabric.site
    refuse_restart(old, site)
    for vnf in old.vnf.keys() - site.vnf.keys():
        if users := [name for name, s in state.services.items() if vnf in s.request.vnfs]:
            raise Conflict(f"the VNF {vnf} is used by {listed(users)}", "vnfs")
    for server, vnf in sorted(moved_instances(old, site, state.instances)):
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
