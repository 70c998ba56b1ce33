"""Real drivers that hang, a disk that is really full, and rules that an operator adds by hand."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.lab.wire import echoed, failures, instance_namespaces, metric, tables, wait_until_flowing
from topologies.lab import faults
from topologies.lab.errors import LabError, wait_for
from topologies.lab.handle import FABRIC
from topologies.lab.held import request


def server_of(lab, chain):
    return lab.get(f"chains/{chain}")["paths"][0]["servers"][0]


def state(lab, chain):
    return lab.get(f"chains/{chain}")["state"]


@pytest.mark.parametrize("cookie", ["0", "0xc000000000000007", "0x5555555555555555"])
def test_a_rule_added_by_hand_is_removed_and_reported(lab, cookie):
    lab.call("POST", "/v1/chains", request("c", "ids", 100, "udp", 5000))
    whole, removed = tables(lab), metric(lab, "foreign_rules_total")
    lab.ofctl("add-flow", "border", f"cookie={cookie},priority=60000,ip,actions=drop")
    wait_for(lambda: metric(lab, "foreign_rules_total") == removed + 1, "the rule to be found")
    assert "foreign rule from border: table 0 priority 60000" in failures(lab)[0]
    assert tables(lab) == whole
    wait_until_flowing(lab, 5000)


@pytest.mark.parametrize("edit", [("del-meters",), ("add-meter", "meter=77,pktps,band=type=drop,rate=1")])
def test_meters_changed_by_hand_are_put_right(lab, edit):
    def meters():
        return sorted(lab.ofctl("dump-meters", "tor0-0").split()[4:])

    whole, restored = meters(), metric(lab, "rule_restorations_total")
    lab.ofctl(edit[0], "tor0-0", *edit[1:])
    wait_for(lambda: metric(lab, "rule_restorations_total") > restored and meters() == whole, "the meters")


@pytest.mark.slow
def test_neither_a_hung_driver_nor_a_full_disk_stops_failover(new_lab):
    lab = new_lab("--topology=leaf-spine", "--k=6")
    marks, store = lab.directory / "hung", lab.directory / "state"
    marks.mkdir()
    with lab.editing_site() as site:
        hang = f'while [ -e {marks}/{{server}} ]; do sleep 0.1; done; exec "$@"'
        site["driver"] = {"command": ["sh", "-c", hang, "sh", *site["driver"]["command"]], "timeout": 600}
    lab.run(FABRIC, "sh", "-c", f"kill -HUP $(cat {lab.directory}/controller.pid)")
    wait_for(lambda: "Reloaded the site file" in lab.log.read_text(), "the reload")

    # Two racks, so that a cut link makes one take its detour to the other.
    steps = [{"servers": ["s5-0", "s4-0"]}]
    lab.call("POST", "/v1/chains", request("across", "monitor ids", 100, "udp", 5003, fixed_paths=steps))
    with faults.cut_link(lab, "leaf4", "spine0"):
        wait_for(lambda: "hrw" in lab.ofctl("dump-flows", "leaf5", "table=12"), "the detour")
        wait_until_flowing(lab, 5003)
        assert echoed(lab, 5003, flows=100, count=100) == 100
    lab.wait_until_whole()

    lab.call("POST", "/v1/chains", request("c", "firewall", 300, "udp", 5000))
    spare = min({"s3-0", "s3-1"} - {server_of(lab, "c")})
    slow = request("slow", "nat", 100, "udp", 5001, fixed_paths=[{"servers": [spare]}])
    (marks / spare).touch()
    with ThreadPoolExecutor() as pool:
        hanging = pool.submit(lab.call, "POST", "/v1/chains", slow)
        wait_for(lambda: any(s["starting_vnfs"] for s in lab.get("topology")["servers"]), "the start")
        with faults.dead_server(lab, server_of(lab, "c")):
            wait_until_flowing(lab, 5000)
            assert lab.call("POST", "/v1/chains", request("d", "ids", 100, "udp", 5002))["state"] == "active"
        assert not hanging.done()
        (marks / spare).unlink()
        assert hanging.result()["state"] == "active"

    lab.controller("kill")
    small = f"cp -a {store} {store}.old; mount -t tmpfs -o size=8m tmpfs {store}; cp -a {store}.old/. {store}"
    lab.run(FABRIC, "sh", "-ec", small)
    lab.controller("start")
    lab.run(FABRIC, "sh", "-c", f"cat /dev/zero > {store}/filler; true")
    with pytest.raises(LabError, match="disk is full"):
        for port in range(6000, 6100):
            lab.call("POST", "/v1/chains", request(f"c{port}", "ids", 1, "udp", port))
    with pytest.raises(LabError, match="disk is full"):
        lab.call("GET", "/readyz")
    with faults.dead_server(lab, lost := server_of(lab, "c")):
        wait_for(lambda: server_of(lab, "c") != lost and state(lab, "c") == "active", "the repair")
        wait_until_flowing(lab, 5000)
        lab.controller("kill")
        lab.controller("start")
        wait_for(lambda: state(lab, "c") == "active", "the repair after the crash")
        wait_until_flowing(lab, 5000)
    lab.run(FABRIC, "rm", f"{store}/filler")
    wait_for(lambda: metric(lab, "accepting_changes"), "the store")
    lab.call("PUT", "/v1/chains?prune=true", [])
    wait_for(lambda: not instance_namespaces(lab), "every instance to stop")
