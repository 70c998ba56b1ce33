"""Taking in an edited site file: new servers, VNF types, rates or driver."""

from dataclasses import replace

from ryu_apps.chains.state import State
from ryu_apps.config.site_file import Site
from ryu_apps.control.pipeline import Hurry, Pipeline
from ryu_apps.runtime.errors import Conflict
from ryu_apps.runtime.journal import listed

NEEDS_RESTART = ("api", "openflow", "state_directory", "gateways", "packet_size")


def use_site(site: Site, pipeline: Pipeline, hurry: Hurry) -> None:
    old, state, instances = pipeline.watch.fabric.site, pipeline.state, pipeline.instances
    for part in NEEDS_RESTART:
        if getattr(site, part) != getattr(old, part):
            raise Conflict(f"a change to {part} takes a restart of the controller", part)
    for vnf in old.vnfs.keys() - site.vnfs.keys():
        if users := [name for name, s in state.services.items() if vnf in s.request.vnfs]:
            raise Conflict(f"the VNF {vnf} is used by {listed(users)}", "vnfs")
    moved = {
        instance
        for instance in instances.launched
        if not site.hosts(*instance) or site.server[instance.server].at != old.server[instance.server].at
    }
    for server, vnf in sorted(moved & state.instances):
        raise Conflict(f"{vnf} on {server} is in use: drain the server first", "servers")

    addressing = pipeline.enforcer.addressing.covering(site)
    pipeline.keeper.save(addressing=addressing)
    try:
        pipeline.flush(hurry)
    except Exception:
        pipeline.keeper.save(addressing=pipeline.enforcer.addressing)
        raise
    instances.forget(moved)
    pipeline.enforcer.addressing = addressing
    pipeline.enforcer.unrecorded -= moved
    pipeline.watch.use(site)
    instances.pardon()
    pipeline.journal.note("fabric", f"Reloaded the site file: {len(site.servers)} servers")
    pipeline.reroute(hurry)
    pipeline.adjust(within(state, site), hurry)


def within(state: State, site: Site) -> State:
    """A server that leaves the site file does not come back drained."""
    drained = state.drained.intersection(site.server)
    return state if drained == state.drained else replace(state, drained=drained)
