"""Attach Stringer to a Mininet network that another program has started."""

import atexit
import contextlib
import ipaddress
import os
import socket
import subprocess
import urllib.parse
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from topologies.lab.bring_up import describe_network, ping_only_endpoints, start_stringer
from topologies.lab.conntrack import listing_command
from topologies.lab.errors import LabError, require_prerequisites
from topologies.lab.handle import Lab, new_lab
from topologies.lab.inventory import take_inventory
from topologies.lab.janitor import Janitor
from topologies.lab.site_file import Settings
from topologies.lab.switches import take_over

__all__ = ["Stringer", "attach"]


def attach(
    net: Any,
    servers: str | Sequence[str],
    *,
    catalog: str | os.PathLike[str] | None = None,
    rates: Mapping[str, float] | None = None,
    unmatched: str = "pass",
    site: Mapping[str, Any] | None = None,
) -> "Stringer":
    """Put the switches of a started `Mininet` under a new controller, and wait until it knows the fabric.

        stringer = attach(net, servers="srv*")
        stringer.add_chain("web", ["firewall"], 100, source="h1", destination="h5")

    Hosts that match a shell pattern in `servers` run the VNFs, and the others are endpoints. `catalog` adds a
    folder of VNFs to the shipped ones, and `rates` gives their packets per second. `site` is merged into the
    site file. It lasts until `close()`, `net.stop()` or the end of this process.
    """
    settings = Settings(servers, Path(catalog) if catalog else None, rates or {}, unmatched, site or {})
    require_prerequisites()
    with contextlib.ExitStack() as stack:
        stack.enter_context(_sole_attachment())
        lab = stack.enter_context(new_lab())
        lab.record_first_process(os.getpid())
        started: list[subprocess.Popen[bytes]] = []
        stack.callback(lambda: [process.wait() for process in started])  # once the janitor has ended it
        janitor = stack.enter_context(Janitor(lab))
        datapath = take_over(net, janitor.undo)
        inventory = take_inventory(net, settings.servers)
        document = describe_network(lab, inventory, settings, *_free_ports())
        document["pins"] = {"command": listing_command(datapath), **document.get("pins", {})}
        janitor.watch_instances(document)
        started.extend(start_stringer(lab, net, inventory, [document], datapath, janitor.undo))
        stack.enter_context(ping_only_endpoints(net, inventory))
        return Stringer(net, lab, stack.pop_all())


class Stringer:
    """A controller on a Mininet network, from `attach`. A request that it refuses raises `Refusal`."""

    def __init__(self, net: Any, lab: Lab, teardown: contextlib.ExitStack) -> None:
        self.net = net
        self.url, self.token = lab.url, lab.token
        self.dashboard = f"{self.url}/#token={self.token}"
        self.site_file, self.log = lab.site_file, lab.log
        self._lab, self._teardown = lab, teardown
        stop = net.stop

        def close_and_stop() -> None:
            self.close()
            stop()

        net.stop = close_and_stop
        teardown.callback(setattr, net, "stop", stop)
        atexit.register(self.close)
        teardown.callback(atexit.unregister, self.close)

    def add_chain(
        self,
        name: str,
        vnfs: Sequence[str],
        rate: float | str | None = None,
        *,
        source: object = None,
        destination: object = None,
        match: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
        **fields: Any,
    ) -> dict[str, Any]:
        """Add a chain, and return it once it carries traffic. `match` and `fields` are those of the REST API.

        `source` and `destination` are each a host or its name, for all its addresses; a list of hosts; or one
        prefix. They hold for each classifier of a list.
        """
        many = isinstance(match, Sequence)
        classifiers = list(map(dict, match)) if isinstance(match, Sequence) else [dict(match or {})]
        for side, end, given in (("source", "ingress", source), ("destination", "egress", destination)):
            if given is None:
                continue
            value = _hosts(side, given) if isinstance(given, list | tuple | set | frozenset) else str(given)
            is_prefix = isinstance(value, str) and _is_prefix(value)
            parts, key = (classifiers, f"{side}_ip_prefix") if is_prefix else ([fields], end)
            for part in parts:
                if part.setdefault(key, value) != value:
                    raise LabError(f"{side}={value} contradicts {key}={part[key]}: give one of them")
        request = {"name": name, "vnfs": vnfs, "match": classifiers if many else classifiers[0], **fields}
        chain = self.call("POST", "/v1/chains", request if rate is None else {**request, "rate": rate})
        self._lab.wait_for_flow_caches()
        return dict(chain)

    def chain(self, name: str) -> dict[str, Any]:
        """Its state, paths, predicted latency and measured rate."""
        return dict(self.call("GET", _chain_route(name)))

    def delete_chain(self, name: str) -> None:
        self.call("DELETE", _chain_route(name))
        self._lab.wait_for_flow_caches()

    def call(self, method: str, route: str, body: object = None) -> Any:
        """Any request of the REST API, such as `call("GET", "/v1/nodes")`. Returns the decoded reply."""
        if not self._lab.is_running():
            raise LabError("Stringer is no longer attached to this network")
        try:
            return self._lab.call(method, route, body)
        except OSError as error:
            raise LabError(f"the controller does not answer ({error}): see {self.log}") from error

    def close(self) -> None:
        """End the controller and the VNFs, and hand the switches back. It may be called again."""
        self._teardown.close()

    def __enter__(self) -> "Stringer":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _hosts(side: str, hosts: Iterable[object]) -> list[str]:
    names = list(map(str, hosts))
    if not names:
        raise LabError(f"{side} is an empty list: name a host, or leave it out")
    if prefix := next(filter(_is_prefix, names), None):
        raise LabError(f"{side} lists {prefix}, which is no host: for several prefixes, make match a list")
    return names


def _is_prefix(text: str) -> bool:
    try:
        ipaddress.ip_network(text, strict=False)
    except ValueError:
        return False
    return True


def _chain_route(name: str) -> str:
    return f"/v1/chains/{urllib.parse.quote(name, safe='')}"


def _sole_attachment() -> socket.socket:
    """Two controllers on one Open vSwitch would share conntrack zones. Closing the socket frees the name."""
    claim = socket.socket(socket.AF_UNIX)
    try:
        claim.bind("\0stringer-attach")
    except OSError:
        claim.close()
        raise LabError(
            "Stringer is already attached to a network on this machine: close that first"
        ) from None
    return claim


def _free_ports() -> tuple[int, int]:
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        return one.getsockname()[1], other.getsockname()[1]
