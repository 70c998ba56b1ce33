"""The namespaces, interfaces, routes and rules that put a VNF of each mode on the server's link."""

import contextlib
import re
from collections.abc import Mapping
from pathlib import Path

from topologies.vnf.entries import BUILT_IN
from topologies.vnf.records import Instance
from topologies.vnf.system import (
    LaunchError,
    configure,
    entered,
    has_ipv6,
    ip,
    lacking,
    load_module,
    run,
)

SIDES = ("inside", "outside")
SIDES_GROUP = 53
LIBERAL_TCP = "netfilter/nf_conntrack_tcp_be_liberal"

SETTINGS = {
    # What it answers itself is not rationed, since one instance stands before many hosts.
    "ipv4/icmp_ratelimit": 0,
    "ipv6/icmp/ratelimit": 0,
    # A chain may visit an instance twice, and a connection may arrive from another one mid-stream.
    LIBERAL_TCP: 1,
}
NETDEV_FEATURES = {
    "nftables for the netdev family": "hook ingress device lo priority 0;",
    "the nft_fwd_netdev module": "hook ingress device lo priority 0; fwd to lo;",
    "the nft_dup_netdev module": "hook ingress device lo priority 0; dup to lo;",
}
EGRESS_HOOK = "hook egress device lo priority 0;"


def create(instance: Instance, interface: str, interface_in: str, wired: bool) -> None:
    """Make `vnf0`, a macvlan, so that instances share a link without seeing each other's traffic.

    In a wire namespace it stays down, and passes nothing until `open_wire`.
    """
    namespace = instance.wire if wired else instance.namespace
    ip(
        f"netns add {namespace}\n"
        f"link add link {interface} name vnf0 address {instance.address} netns {namespace} type macvlan\n"
        + f"netns add {instance.namespace}\n"
        * wired,
        interface_in,
    )
    if not wired:
        ip(_up("vnf0"), namespace)


def open_wire(instance: Instance) -> None:
    ip(_up("vnf0"), instance.wire)


def unplug(namespace: str) -> None:
    """The kernel frees a namespace lazily; removing the link first frees its address for a restart."""
    with contextlib.suppress(LaunchError):
        ip("link delete vnf0\n", namespace)


def transparent(instance: Instance, ruleset: Path, variables: Mapping[str, str]) -> None:
    # The VNF's own rules load with the ones that return its traffic, so nothing passes unfiltered.
    _load(instance.namespace, [ruleset, BUILT_IN / "transparent.nft"], variables)


def routed(instance: Instance, ruleset: Path, variables: Mapping[str, str]) -> None:
    namespace = instance.namespace
    # A namespace may inherit forwarding from the server, and would then route before its rules are loaded.
    configure(namespace, {"ipv4/ip_forward": 0, "ipv6/conf/all/forwarding": 0})
    _route(_own_routes("vnf0", holder="vnf0"), namespace)
    try:
        _load(namespace, [ruleset, BUILT_IN / "routed.nft"], variables)
    except LaunchError:
        if _nft_has(namespace, EGRESS_HOOK):
            raise
        # Linux before 5.16.
        _load(namespace, [ruleset], variables)
        _carry_tag(namespace, ("vnf0",), routing=True)
    # An answer takes the tag of the packet that it answers, and ARP is answered on the link that asked.
    one_armed = {"ipv4/fwmark_reflect": 1, "ipv6/fwmark_reflect": 1, "ipv4/conf/vnf0/proxy_arp_pvlan": 1}
    configure(namespace, one_armed | _router_settings(("vnf0",)))


def bridge(instance: Instance) -> list[str]:
    """Returns warnings."""
    warnings = []
    # With the address that frames are sent to, a port would take them for its own.
    _two_sides(instance, addressed=False)
    _route(_own_routes("inside", holder="lo"), instance.namespace)
    configure(instance.namespace, SETTINGS)
    with entered(instance.wire):
        for side in SIDES:
            _finish_offloads(side)
    try:
        _carry_tag(instance.namespace, SIDES, routing=False)
    except LaunchError as error:
        warnings.append(f"the bridge's own ICMP errors will be lost: {error}")
    return warnings


def router(instance: Instance) -> None:
    """It routes by the side that a packet came from, since any address may be on either."""
    _two_sides(instance, addressed=True)
    script, rules = _own_routes("inside", holder="lo") + _next_hop("outside"), ""
    for table, (near, far) in enumerate((SIDES, SIDES[::-1]), 101):
        script += f"address add 169.254.{table}.2/32 dev {near} scope link\n"
        script += f"address add fe80::2/64 dev {near} nodad\n"
        script += _default_routes(far, f"table {table}")
        # Of the VNF's own routes, those that refuse a packet or lead elsewhere still count.
        rules += f"rule add iif {near} priority 32000 table main suppress_ifgroup {SIDES_GROUP}\n"
        rules += f"rule add iif {near} priority 32001 table {table}\n"
    _route(script + rules, instance.namespace)
    if has_ipv6():
        run(["ip", "-6", "-batch", "-"], rules, instance.namespace)
    _carry_tag(instance.namespace, SIDES, routing=True)
    configure(instance.namespace, {"ipv4/conf/inside/proxy_arp": 1} | _router_settings(SIDES))


def return_frames(instance: Instance) -> None:
    """All that traffic needs of a tap's instance."""
    _load(instance.wire, [BUILT_IN / "transparent.nft"], {})


def tap(instance: Instance) -> None:
    _cable(instance, {"copy": "vnf0"}, addressed=True)
    _load(instance.wire, [BUILT_IN / "tap.nft"], {})


def _two_sides(instance: Instance, addressed: bool) -> None:
    load_module("nf_conntrack", LIBERAL_TCP)
    _cable(instance, {side: side for side in SIDES}, addressed)
    _load(instance.wire, [BUILT_IN / "two_sides.nft"], {})


def _cable(instance: Instance, ends: Mapping[str, str], addressed: bool) -> None:
    """A veth pair from each name in the wire namespace to one in the VNF's."""
    mtu = re.findall(r"mtu \d+", run(["ip", "link", "show", "vnf0"], namespace=instance.wire))[0]
    peer = (
        f"address {instance.address} " * addressed + f"{mtu} group {SIDES_GROUP} netns {instance.namespace}"
    )
    pairs = (f"link add {a} {mtu} type veth peer name {b} {peer}\n{_up(a)}" for a, b in ends.items())
    ip("".join(pairs), instance.wire)
    ip("link set lo up\n" + "".join(map(_up, ends.values())), instance.namespace)


def _up(interface: str) -> str:
    """With no link-local address, it sends no solicitations."""
    return f"link set {interface} addrgenmode none\n" * has_ipv6() + f"link set {interface} up\n"


def _own_routes(interface: str, holder: str) -> str:
    """The addresses are the source of its ICMP errors: RFC 7600's dummy, and one of RFC 6666's."""
    script = f"address add 192.0.0.8/32 dev {holder}\naddress add 100::8/128 dev {holder} nodad\n"
    return script + _next_hop(interface) + _default_routes(interface, "metric 4096")


def _next_hop(interface: str) -> str:
    """The rack switch ignores the destination of what an instance forwards, so the next hop is made up."""
    neighbour = f"lladdr 02:00:00:00:00:00 dev {interface}\n"
    return f"neighbor add 169.254.0.1 {neighbour}neighbor add fe80::1 {neighbour}"


def _default_routes(interface: str, options: str) -> str:
    return (
        f"route add 0.0.0.0/0 via 169.254.0.1 dev {interface} onlink {options}\n"
        f"route add ::/0 via fe80::1 dev {interface} {options}\n"
    )


def _route(script: str, namespace: str) -> None:
    ip(script if has_ipv6() else re.sub(r".*::.*\n", "", script), namespace)


def _router_settings(interfaces: tuple[str, ...]) -> dict[str, int]:
    settings = dict(SETTINGS)
    for interface in ("all", *interfaces):
        # Another instance's errors come from this one's own address, hence accept_local.
        for name, value in (("rp_filter", 0), ("send_redirects", 0), ("accept_local", 1)):
            settings[f"ipv4/conf/{interface}/{name}"] = value
    return settings | {"ipv4/ip_forward": 1, "ipv6/conf/all/forwarding": 1}


def _carry_tag(namespace: str, interfaces: tuple[str, ...], routing: bool) -> None:
    from topologies.vnf import tag_carrier  # here, to keep the other modes quick to start

    tag_carrier.install(namespace, interfaces, routing)


def _finish_offloads(interface: str) -> None:
    """A program that copies frames between the sides cannot pass on an unfinished checksum or segment."""
    import array
    import fcntl
    import socket
    import struct

    ethtool, set_transmit_checksum = 0x8946, 0x17
    request = array.array("I", [set_transmit_checksum, 0])
    with socket.socket(type=socket.SOCK_DGRAM) as handle:
        fcntl.ioctl(handle, ethtool, struct.pack("16sP16x", interface.encode(), request.buffer_info()[0]))


def _load(namespace: str, files: list[Path], variables: Mapping[str, str]) -> None:
    # A path that is meant for another VNF's command must not be a syntax error here.
    quoted = {name: f'"{value}"' for name, value in variables.items() if value.startswith(("/", "./", "../"))}
    definitions = [f"--define={name}={value}" for name, value in {**variables, **quoted}.items()]
    try:
        run(["nft", *definitions, "--file", "-"], "".join(f'include "{f}"\n' for f in files), namespace)
    except LaunchError as error:
        # nft says this much for a fault of the kernel's, and names no module.
        if "Could not process rule" in str(error) and f"{BUILT_IN}/" in str(error):
            for feature, chain in NETDEV_FEATURES.items():
                if not _nft_has(namespace, chain):
                    raise lacking(feature) from error
        if unknown := re.search(r"unknown identifier '(\w+)'", str(error)):
            raise LaunchError(f"{error}: define it, or give --set {unknown[1]}=VALUE") from error
        if "Protocol not supported" in str(error):
            raise lacking("the nf_tables module") from error
        raise


def _nft_has(namespace: str, chain: str) -> bool:
    script = f"table netdev trial {{ chain trial {{ type filter {chain} }}; }}\n"
    try:
        run(["nft", "--check", "--file", "-"], script, namespace)
    except LaunchError:
        return False
    return True
