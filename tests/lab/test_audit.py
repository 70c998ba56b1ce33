"""Flow entries that someone else modifies are put right, and those that are right are left alone."""

import re

import pytest

from ryu_apps.flows.tables import Table
from tests.lab.test_appliances import appliance
from tests.lab.test_endpoints import A, B, address, set_site
from tests.lab.wire import echoed, failures, metric, tables
from topologies.lab import faults
from topologies.lab.errors import wait_for
from topologies.lab.held import request

REPORT = "The rules of border were changed from outside"
EDITS = {
    "other actions": "modify_strict {match} actions=drop",
    "replaced": "add cookie={cookie},{match} actions=drop",
    "a timeout": "add cookie={cookie},hard_timeout=999,{match} actions={actions}",
    "another match": "delete_strict {match}\nadd cookie={cookie},{match},pkt_mark=1 actions={actions}",
    "another priority": "delete_strict {match}\nadd cookie={cookie},{match},priority=7 actions={actions}",
    "another cookie": "add cookie=0x8000000000000001,{match} actions=drop",
    "a second entry": "add cookie={cookie},{match},pkt_mark=1 actions=drop",
}


def edit(lab, switch, table, template, having=""):
    """Make one atomic change to the first of the table's entries that has this text."""
    lines = lab.ofctl("dump-flows", switch, "--no-stats", f"table={table}").splitlines()
    line = next(line for line in lines if having in line)
    entry = re.fullmatch(r" *cookie=(?P<cookie>\w+), (?P<match>.*) actions=(?P<actions>.*)", line)
    command = "ovs-ofctl", "-OOpenFlow13", "--bundle", "add-flows", switch, "-"
    lab.run("fabric", *command, script=template.format(**entry.groupdict()))


def edit_classifier(lab, template):
    edit(lab, "border", Table.CLASSIFY, template, having="reg2=0x13880011")


@pytest.mark.parametrize("template", EDITS.values(), ids=EDITS)
def test_a_modified_entry_is_restored_and_reported(lab, template):
    lab.call("POST", "/v1/chains", request("c", "monitor", 100, "udp", 5000))
    whole, restorations = tables(lab), metric(lab, "rule_restorations_total")
    edit_classifier(lab, template)
    wait_for(lambda: metric(lab, "rule_restorations_total") > restorations, "the report", seconds=10)
    wait_for(lambda: tables(lab) == whole, "the entry to be put right", seconds=10)
    assert failures(lab)[0] == REPORT
    assert echoed(lab, 5000) == 20


def test_an_entry_modified_while_the_controller_was_down_is_the_only_one_rewritten(lab):
    lab.call("POST", "/v1/chains", request("c", "monitor", 100, "udp", 5000))
    whole = tables(lab)
    lab.controller("kill")
    edit_classifier(lab, EDITS["other actions"])
    lab.controller("start")
    wait_for(lambda: REPORT in failures(lab), "the report", seconds=10)
    assert tables(lab) == whole
    assert metric(lab, "rule_restorations_total") == 1
    assert metric(lab, "rule_writes_total") == 2  # a deletion and an addition


def assert_that_no_right_entry_is_rewritten(lab):
    """One entry of each switch is modified, so that its repair shows that the switch has been compared."""
    switches = [switch["name"] for switch in lab.get("topology")["switches"]]
    writes, restorations = metric(lab, "rule_writes_total"), metric(lab, "rule_restorations_total")
    for switch in switches:
        edit(lab, switch, Table.PORTS, "modify_strict {match} actions=note:00,{actions}", having="goto_table")
    wait_for(lambda: metric(lab, "rule_restorations_total") == restorations + len(switches), "the reports")
    assert "otherwise than they were sent" not in lab.log.read_text()
    assert metric(lab, "rule_writes_total") == writes + 2 * len(switches)


@pytest.mark.slow
def test_every_kind_of_entry_reads_back_as_it_was_sent(new_lab):
    lab = new_lab("--hosts=2")
    with (
        appliance(lab, "router", "router", 2, "tor1-0") as router,
        appliance(lab, "bridge", "bridge", 1, "tor2-0") as bridge,
    ):
        set_site(lab, appliances=[router, bridge])
        lab.call("PUT", "/v1/policy", {"police": True})
        ranges = {"protocol": "sctp", "source_port_range_min": 1000, "source_port_range_max": 2999}
        chains = [
            request("web", "nat firewall", 1500, "tcp", 80, affinity="client"),
            request("ranges", "monitor", 10, "udp", 1, match=ranges),
            request("ping", "monitor", 10, "udp", 1, match={"protocol": "icmpv6", "ethertype": "IPv6"}),
        ]
        for version in (4, 6):
            ends = {"source_ip_prefix": address(lab, A, version)}
            ends["destination_ip_prefix"] = address(lab, B, version)
            chains.append(
                request(
                    f"v{version}",
                    "monitor box",
                    1200 if version == 4 else 10,
                    "udp",
                    1,
                    match=ends,
                    ingress=A,
                    egress=B,
                )
            )
        lab.call("POST", "/v1/chains", chains)
        assert_that_no_right_entry_is_rewritten(lab)

        # An upgrade of Open vSwitch saves the entries as text, and restores them from that.
        lab.call("PUT", "/v1/policy", {"police": False})
        whole = tables(lab)
        lab.controller("kill")
        faults.restart_open_vswitch(lab)
        lab.controller("start")
        wait_for(lambda: tables(lab) == whole, "the meters to be back")
        assert metric(lab, "rule_restorations_total") == 0
        assert_that_no_right_entry_is_rewritten(lab)
