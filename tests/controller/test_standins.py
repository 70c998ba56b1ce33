"""The real controller process, on stand-in switches."""

from standins.network import standin_network


def test_a_cut_link_is_routed_round_only_while_the_controller_runs():
    with standin_network(k=4) as net:
        chain = {"name": "web", "vnfs": ["firewall", "nat"], "rate": 10, "match": {"protocol": "tcp"}}
        reply = net.call("POST", "/v1/chains", chain)
        (path,) = reply["paths"]
        assert net.servers.running() == set(zip(path["servers"], chain["vnfs"], strict=True))
        assert net.switches.path_ids() == {path["id"]}
        assert net.switches.route_faults() == []

        cut = net.switches.cut_link("agg0-0", "tor0-0")
        net.wait_for(lambda: not net.switches.route_faults(), "routes round the link", 10)
        assert net.switches.writes().last_addition > cut
        assert net.metric("openflow_errors_total") == 0

        net.kill_controller()
        net.switches.cut_link("agg1-0", "tor1-0")
        assert net.switches.route_faults("tor1-0") == [
            "towards tor1-0: agg1-0 sends over the dead link to tor1-0"
        ]


def test_a_border_switch_that_stalls_is_waited_for_and_its_chains_keep_their_plan():
    with standin_network(k=4) as net:
        net.call("POST", "/v1/chains", {"name": "web", "vnfs": ["ids"], "rate": 10, "match": {"protocol": 6}})
        net.switches.silence("border")
        net.wait_for(lambda: not net.get("/healthz")["ready"], "its connection to be dropped")
        net.switches.mend("border")
        net.wait_for(lambda: net.get("chains/web")["state"] == "active", "the chain to be active")
        events = [event["message"] for event in net.get("events")]
        assert not [event for event in events if event.startswith(("Lost", "Re-planned"))]
