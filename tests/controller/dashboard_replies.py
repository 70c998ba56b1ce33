"""What the API would tell the dashboard about a fabric of any size, without a controller."""

import re

from topologies.blueprints import blueprint

LAYERS = {"border": 0, "core": 1, "spine": 1, "agg": 2, "leaf": 2, "tor": 3}


def topology(shape, k, hosts=0):
    plan = blueprint(shape, k, hosts)

    def end(switch):
        return {"switch": switch, "dpid": switch, "port": 1}

    def switch(name):
        kind, place = re.match(r"([a-z]+)(\d*)", name).groups()
        node = {"core": "core", "spine": "core", "agg": f"pod{place}"}.get(kind, name)
        return {"dpid": name, "name": name, "layer": kind, "depth": LAYERS[kind], "node": node, "state": "up"}

    idle = {"state": "up", "reason": None, "vnfs": [], "starting_vnfs": [], "draining_vnfs": []}
    endpoints = dict.fromkeys(("inside", "outside"), plan.switches[0]) | plan.endpoints
    return {
        "ready": True,
        "switches": list(map(switch, plan.switches)),
        "links": [{"a": end(a), "b": end(b), "state": "up"} for a, b in plan.links],
        "servers": [{**end(rack), "name": name, **idle} for name, rack in plan.servers.items()],
        "endpoints": [
            {**end(s), "name": name, "state": "up", "prefixes": []} for name, s in endpoints.items()
        ],
        "faults": [],
        "vnfs": ["nat"],
    }


def load(server, planned, measured):
    rates = {"planned_rate": 1000 * planned, "measured_rate": 1000 * measured}
    ratios = {"planned_utilization": planned, "measured_utilization": measured}
    return {"kind": "server", "name": server, **rates, **ratios}


def chain(name, *servers, **changes):
    return {
        "name": name,
        "description": None,
        "match": {"protocol": "tcp"},
        "vnfs": ["nat"] * len(servers),
        "ingress": "inside",
        "egress": "outside",
        "state": "active",
        "reason": None,
        "paths": [{"share": 1, "servers": servers}],
        "draining": [],
        "latency": 0.002,
        "loss": 0,
        "bottleneck": None,
        "planned_rate": 100,
        "measured_rate": 90,
        "over_rate": False,
        "rules": 10,
        **changes,
    }


def controllers(own, leader, faults=(), **urls):
    """Without `urls`, it is the only one and has no etcd."""
    peers = [
        {"name": name, "url": url, "role": "leader" if name == leader else "standby", "version": "1.2"}
        for name, url in (urls or {own: "http://127.0.0.1:8080"}).items()
    ]
    return {
        "name": own,
        "role": "leader" if own == leader else "standby",
        "leader": next((peer["url"] for peer in peers if peer["name"] == leader), None),
        "generation": 7 * bool(urls),
        "controllers": [{**peer, "switches": 21, "site_differs": []} for peer in peers],
        "faults": faults,
    }


def fat_tree_in_trouble():
    """At k=8. The chain `web` visits pods 1 and 6; pod 2 has lost a server, and pod 3 a link."""
    fabric = topology("fat-tree", 8)
    servers = {server["name"]: server for server in fabric["servers"]}
    servers["s1-0-0"]["vnfs"] = servers["s6-2-1"]["vnfs"] = ["firewall", "monitor"]
    servers["s2-1-3"]["state"] = "down"
    servers["s1-3-3"] |= {"name": "firewall-appliance-07.row-b.ams1.example.net", "appliance": True}
    next(k for k in fabric["links"] if (k["a"]["dpid"], k["b"]["dpid"]) == ("agg3-0", "tor3-1"))["state"] = (
        "down"
    )
    return {
        "/readyz": {"ready": True, "phase": "steady", "reasons": []},
        "/v1/controllers": controllers("only", "only"),
        "/v1/topology": fabric,
        "/v1/nodes": [load("s1-0-0", 0.6, 1.0), load("s1-0-1", 0.3, 0.2)],
        "/v1/chains": [chain("web", "s1-0-0", "s6-2-1")],
        "/v1/events": [],
        "/v1/plan": {"servers_used": 2, "max_utilization": 0.6, "latency": 0.002, "lower_bound": 0.5},
    }
