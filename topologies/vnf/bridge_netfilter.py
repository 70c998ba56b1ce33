"""Without the br_netfilter module, a Linux bridge passes packets that iptables rules would drop."""

from pathlib import Path

from topologies.vnf.system import LaunchError, configure, entered, lacking, load_module, run

SETTINGS = {
    "bridge/bridge-nf-call-iptables": 1,
    "bridge/bridge-nf-call-ip6tables": 1,
    "bridge/bridge-nf-call-arptables": 1,
    # By default, a packet with a VLAN tag or a PPPoE header skips the rules.
    "bridge/bridge-nf-filter-vlan-tagged": 1,
    "bridge/bridge-nf-filter-pppoe-tagged": 1,
}
INDEPENDENT_FAMILIES = ("bridge", "netdev")
"""The nftables families whose chains see bridged packets without the module."""
LEGACY_TABLE_LISTS = ("ip_tables_names", "ip6_tables_names", "arp_tables_names")


def enable(namespace: str) -> bool:
    """Whether the kernel has the module."""
    if not load_module("br_netfilter", "bridge/bridge-nf-call-iptables"):
        return False
    configure(namespace, SETTINGS)
    return True


def require_independence(vnf: str, namespace: str, set_up_has_ended: bool) -> None:
    """For a kernel without the module. Raises unless the VNF, which is ready, is known not to need it."""
    if not run(["ip", "link", "show", "type", "bridge"], namespace=namespace).strip():
        return
    if tables := _dependent_tables(namespace):
        reason = f"so the table {tables[0]} of {vnf} would not see bridged packets"
    elif not set_up_has_ended:
        reason = f"and {vnf} keeps running, so it may yet add rules that would not see bridged packets"
    else:
        return
    raise LaunchError(f"{lacking('the br_netfilter module')}, {reason}: install the module")


def _dependent_tables(namespace: str) -> list[str]:
    listing = run(["nft", "list", "tables"], namespace=namespace).splitlines()
    tables = [line.removeprefix("table ") for line in listing if line.startswith("table ")]
    dependent = [table for table in tables if table.split()[0] not in INDEPENDENT_FAMILIES]
    with entered(namespace):
        for name in LEGACY_TABLE_LISTS:
            if (names := Path("/proc/thread-self/net", name)).exists():
                dependent += names.read_text().split()
    return dependent
