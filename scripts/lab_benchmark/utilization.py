"""The controller's measured utilization beside the load that was offered."""

import time
from collections.abc import Iterator

from topologies.flows import Traffic
from topologies.lab.held import held_lab, request
from topologies.lab.site_file import VNF_RATE


def measure() -> Iterator[dict[str, object]]:
    with held_lab() as lab:
        chain = lab.call("POST", "/v1/chains", request("c", "monitor", 600, "udp", 5000, symmetric=False))
        (server,) = chain["paths"][0]["servers"]
        for rate in (100, 500, 900):
            with Traffic(lab, "client", "udp", port=5000, flows=100, rate=rate, one_way=True) as stream:
                time.sleep(8)
                node = next(node for node in lab.get("nodes") if node["name"] == server)
                chain_rate = lab.get("chains/c")["measured_rate"]
                report = stream.stop()
            offered = report["sent"] / report["seconds"]
            yield {
                "Offered": f"{offered:.0f} pkt/s",
                "Server's utilization": f"{node['measured_utilization']:.1%}",
                "Error of utilization": f"{node['measured_utilization'] * VNF_RATE / offered - 1:+.1%}",
                "Chain's rate": f"{chain_rate:.0f} pkt/s",
                "Error of rate": f"{chain_rate / offered - 1:+.1%}",
            }
