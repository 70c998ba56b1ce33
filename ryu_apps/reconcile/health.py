"""Each chain's state, from what has been observed and what the switches have confirmed. Nothing is kept."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

from ryu_apps.fabric.instances import Status
from ryu_apps.model.service import Instance, Service, ServicePath
from ryu_apps.reconcile.snapshot import Snapshot

ChainState = Literal["active", "degraded", "down", "waiting"]


class Verdict(NamedTuple):
    state: ChainState
    reason: str | None = None


@dataclass(frozen=True)
class Health:
    now: Snapshot

    def of(self, service: Service) -> Verdict:
        if not service.active:
            return Verdict("waiting", service.waiting)
        if self._of_all and not self._is_known:
            return self._of_all
        if cut_off := self._cut_off(service):
            return Verdict("down", cut_off)
        wanted, *written = (chains.get(service.request.name) for chains in self.now.versions)
        if not wanted or not wanted.active:
            return Verdict("degraded", "a change that takes its paths away is being written")
        in_use = wanted.active_instances.union(*(version.active_instances for version in written if version))
        faults = {i: fault for i in sorted(service.instances | in_use) if (fault := self._fault(i))}
        if cut := [path for path in service.active if not faults.keys().isdisjoint(path.steps)]:
            reason = next(faults[step] for step in cut[0].steps if step in faults)
            return Verdict("down" if len(cut) == len(service.active) else "degraded", reason)
        for instance in faults.keys() & in_use:
            return Verdict("degraded", faults[instance])
        if not all(version and version.active for version in written):
            return Verdict("degraded", "its paths have yet to be written")
        # Connections wait for an instance for as long as the switches keep their path.
        for path in (path for version in written if version and faults for path in version.paths):
            waited_for = [step for step in path.steps if step in faults]
            if waited_for and path.phase != "closed" and self.now.pins.may_have_tcp(path, service):
                return Verdict("degraded", f"older TCP connections may be stalled: {faults[waited_for[0]]}")
        for instance in sorted(service.active_instances):
            if self.now.instances.statuses.get(instance) is Status.ASSUMED:
                return Verdict("degraded", f"{instance.vnf} on {instance.server} has yet to return a probe")
        for dpid in sorted(self.now.missed and self.now.missed & self._switches_of(service)):
            return Verdict("degraded", f"the rules of {self.now.fabric.name[dpid]} have yet to be confirmed")
        for end in _named_ends(service):
            if fault := self.now.fabric.fault_of(end):
                return Verdict("degraded", fault)
            if self.now.routed and self.now.routed.fault_of(end):
                return Verdict("degraded", f"the routes to {end} have yet to be confirmed")
            if end not in self.now.written_macs:
                return Verdict("degraded", f"{end} has yet to be heard, so its MAC address is not known")
        if service.full:
            return Verdict(
                "degraded",
                "it has as many connections as the site file's pins allows, so new ones are refused",
            )
        return self._of_all or Verdict("active")

    def open_paths(self, service: Service) -> list[ServicePath]:
        """The paths that a new connection may take, as far as is known."""
        if (self._of_all and self._of_all.state == "down") or (self._is_known and self._cut_off(service)):
            return []
        return [
            path for path in service.active if not (self.now.discovered and any(map(self._fault, path.steps)))
        ]

    @property
    def _is_known(self) -> bool:
        return self.now.discovered and self.now.routed is not None

    def _cut_off(self, service: Service) -> str | None:
        """If every endpoint at one end of the chain is out of reach, the reason."""
        fault_of = self.now.fabric.fault_of
        ends = service.scope.ends if service.scope else ()
        return next((fault_of(min(names)) for names in ends if all(map(fault_of, names))), None)

    def _switches_of(self, service: Service) -> set[int]:
        """Those in reach that hold rules of its own."""
        site = self.now.fabric.site
        racks = {site.server[instance.server].switch for instance in service.active_instances}
        edges = site.switches_of(service.scope.endpoints if service.scope else ())
        return self.now.fabric.graph.keys() & racks.union(edges)

    def _fault(self, instance: Instance) -> str | None:
        server, vnf = instance
        if server not in self.now.fabric.reachable_servers:
            return f"{server} cannot be reached"
        return None if instance in self.now.instances.running else f"{vnf} on {server} does not forward"

    @cached_property
    def _of_all(self) -> Verdict | None:
        """A verdict that applies to every chain, since any of them may cross any switch."""
        fabric, routed = self.now.fabric, self.now.routed
        if not self.now.discovered or not routed:
            towards_border = fabric.ports_facing_sole_edge()
            if towards_border and fabric.survey.live_ports.isdisjoint(towards_border):
                return Verdict("down", "every link of the border switch is down")
            return Verdict("degraded", "nothing is known until the fabric has been discovered")
        if routed is not fabric and not routed.survey.live_links <= fabric.survey.live_links:
            return Verdict("degraded", "the routes round a failure have yet to be confirmed")
        for dpid in sorted(self.now.unverified.intersection(routed.graph)):
            return Verdict("degraded", f"the rules of {routed.name[dpid]} have yet to be confirmed")
        return None


def _named_ends(service: Service) -> list[str]:
    """The endpoints whose faults degrade the chain. One that covers whole racks ignores single hosts."""
    sides = zip(
        (service.request.ingress, service.request.egress),
        service.scope.ends if service.scope else (),
        strict=False,
    )
    return [name for named, names in sides if named or len(names) == 1 for name in sorted(names)]
