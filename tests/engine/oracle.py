"""A plain, slow statement of the model that shares no code with the engine: the judge of every plan."""

from collections import Counter
from itertools import pairwise

from pytest import approx

SLACK = 1 + 1e-6


class Network:
    """Walks packets through a problem's tree, one link at a time."""

    def __init__(self, problem):
        self.problem = problem
        self.switches = {switch.name: switch for switch in problem.switches}
        self.servers = {server.name: server for server in problem.servers}
        self.nodes = self.switches | self.servers
        self.root = next(switch.name for switch in problem.switches if switch.parent is None)
        self.attached = {None: self.root} | {end.name: end.parent for end in problem.endpoints}

    def line(self, name):
        """From the root down to a node."""
        return [] if name is None else [*self.line(self.nodes[name].parent), name]

    def walk(self, chain, servers):
        """The nodes that a packet enters, from the switch of its ingress to that of its egress."""
        here = self.attached[chain.ingress]
        entered = [here]
        for goal in [*servers, self.attached[chain.egress]]:
            line, moved = self.line(goal), False
            while here != goal or not moved:
                going_down = here in line and here != goal
                here, moved = line[line.index(here) + 1] if going_down else self.nodes[here].parent, True
                entered.append(here)
        return entered

    def speed(self, server, vnf):
        rate = next(known.rate for known in self.problem.vnfs if known.name == vnf)
        return rate.get(self.servers[server].type, 0) if isinstance(rate, dict) else rate

    def region(self, server, kind):
        return (
            self.servers[server].parent if kind == "rack" else self.line(self.servers[server].parent)[:2][-1]
        )

    def usage(self, chain, servers):
        """What one packet a second adds to the utilization of each node and each (direction, link)."""
        walk, used = self.walk(chain, servers), Counter()
        for server, vnf in zip(servers, chain.vnfs, strict=True):
            used[server] += 1 / self.speed(server, vnf)
        for node in walk:
            if node in self.switches:
                used[node] += 1 / self.switches[node].rate
        # None is the outside, which is the root's parent.
        for here, there in pairwise([None] * (not chain.ingress) + walk + [None] * (not chain.egress)):
            direction, link = ("down", there) if there and self.nodes[there].parent == here else ("up", here)
            if self.nodes[link].link_rate:
                used[direction, link] += 1 / self.nodes[link].link_rate
        return used

    def counts_in_peak(self, resource):
        return self.problem.links_in_peak or resource in self.nodes


def stationary_queue(utilization, size):
    """The mean stay of an admitted packet in service times, and the chance of a drop, state by state."""
    states = [1.0]
    for _ in range(size):
        states.append(states[-1] * utilization)
        if states[-1] > 1e100:
            states = [weight / 1e100 for weight in states]
    admitted = sum(states[:-1])
    return sum(ahead * weight for ahead, weight in enumerate(states[:-1], 1)) / admitted, states[-1] / sum(
        states
    )


def check(problem, plan, budget=None):
    """Fails unless the plan keeps every rule of the problem and reports its true figures."""
    network = Network(problem)
    deployed = [chain for chain in problem.chains if chain.name in plan.chains]
    assert sorted([*plan.chains, *plan.rejected]) == sorted(chain.name for chain in problem.chains)
    assert all(why.reason and hasattr(problem.chains[0], why.field) for why in plan.rejected.values())
    assert (
        plan.servers_used
        == len(plan.layout.placement)
        <= (len(network.servers) if budget is None else budget)
    )
    for server, vnfs in plan.layout.placement.items():
        assert 1 <= len(set(vnfs)) == len(vnfs) <= network.servers[server].slots
    for chain in deployed:
        _check_paths(network, chain, plan)
    if problem.strict_priority:
        blocking = [chain.priority for chain in problem.chains if chain.name in plan.rejected]
        assert all(chain.priority >= max(blocking, default=0) for chain in deployed)

    utilization, arrivals = Counter(), Counter()
    for chain in deployed:
        for path in plan.chains[chain.name].paths:
            for resource, each in network.usage(chain, path.servers).items():
                utilization[resource] += each * chain.rate * path.share
            for node in network.walk(chain, path.servers):
                arrivals[node] += chain.rate * path.share
    assert max(utilization.values(), default=0) <= SLACK
    for resource, value in utilization.items():
        if resource in network.nodes:
            assert plan.utilization[resource] == approx(value)
    for link, reported in plan.link_utilization.items():
        assert reported == approx(max(utilization["down", link], utilization["up", link]))
    assert set(plan.link_utilization) == {name for name, node in network.nodes.items() if node.link_rate}
    peak = max((value for key, value in utilization.items() if network.counts_in_peak(key)), default=0)
    assert plan.max_utilization == approx(peak)
    assert 0 <= plan.lower_bound <= peak * SLACK
    assert plan.status == "feasible" or peak <= plan.lower_bound * 1.0001 * SLACK
    _check_latencies(network, deployed, plan, utilization, arrivals)


def _check_paths(network, chain, plan):
    paths = plan.chains[chain.name].paths
    assert paths == plan.layout.paths[chain.name]
    assert sum(path.share for path in paths) == approx(1)
    assert chain.splittable or len(paths) == 1
    assert not chain.fixed_paths or paths == chain.fixed_paths
    for path in paths:
        assert path.share > 0
        for server, vnf in zip(path.servers, chain.vnfs, strict=True):
            assert vnf in plan.layout.placement[server]
        assert chain.max_hops is None or len(network.walk(chain, path.servers)) - 1 <= chain.max_hops

    def regions(name):
        own = plan.layout.paths.get(name, ())
        return {network.region(server, chain.apart_by) for path in own for server in path.servers}

    for other in chain.apart_from:
        assert regions(chain.name).isdisjoint(regions(other))


def _check_latencies(network, deployed, plan, utilization, arrivals):
    queues = {}
    for name, load in arrivals.items():
        node = network.nodes[name]
        stay, drop = stationary_queue(utilization[name], node.buffer or network.problem.buffer)
        if name in network.switches:
            service = node.members / node.rate
        elif load:
            service = utilization[name] / load
        else:
            # An idle server has no mix of work to take the mean of.
            service = 1 / network.speed(name, plan.layout.placement[name][0])
        queues[name] = stay * service, drop
    total = 0.0
    for chain in deployed:
        reported, latency, loss, passed = plan.chains[chain.name], 0.0, 0.0, set()
        for path in reported.paths:
            seconds, survives = 0.0, 1.0
            for node in network.walk(chain, path.servers):
                seconds = seconds / (1 - queues[node][1]) + queues[node][0]
                survives *= 1 - queues[node][1]
                passed.add(node)
            latency, loss = latency + path.share * seconds, loss + path.share * (1 - survives)
        if any(not arrivals[node] and len(plan.layout.placement.get(node, ())) > 1 for node in passed):
            latency = reported.latency  # The model does not say which VNF times an idle server of several.
        assert (reported.latency, reported.loss) == (approx(latency), approx(loss, abs=1e-9))
        assert reported.bottleneck in passed
        assert utilization[reported.bottleneck] == approx(max(utilization[node] for node in passed))
        assert chain.max_latency is None or latency <= chain.max_latency * SLACK
        total += chain.rate * latency
    assert plan.latency == approx(total / sum(chain.rate for chain in deployed) if total else 0)
