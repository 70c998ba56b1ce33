"""The compact model. All traffic is scaled by the *headroom*, 1 / peak, so that capacity needs no big M."""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from stringer_engine.mip.algebra import Model, Terms, Variable, scaled
from stringer_engine.mip.sites import Site, define_sites
from stringer_engine.mip.traffic import Traffic
from stringer_engine.model.flows import Flow, Group, group_chains, rate_of, share_out, to_routing
from stringer_engine.model.plan import Routing
from stringer_engine.model.problem import Chain, Path
from stringer_engine.model.rules import may_take, partners
from stringer_engine.search.task import Task

_FEW_COUNTS = 50
_WIDEST_RANGE = 1000
"""Of the rates that share one flow. A much smaller one would be lost in the solver's rounding."""
_MARGIN = 1 + 2e-5
"""Around a range of peaks. HiGHS may call a model infeasible if its optimum is a tolerance from an end."""


class CompactModel(Model):
    """Every rule of a problem but `max_latency`, which is not linear."""

    def __init__(
        self, task: Task, budget: int, peaks: tuple[float, float] = (1.0, 1.0), *, optional: bool = False
    ) -> None:
        """`peaks` is the range in which the peak is sought."""
        super().__init__(task, optional=optional)
        margin = _MARGIN if peaks[0] != peaks[1] else 1.0
        self.most = margin / min(peaks)
        self.headroom = self.real(1 / peaks[1] / margin, self.most)
        self.sites = define_sites(self)
        self.single = {site.hosts[0]: site for site in self.sites if not site.pooled}
        self.servers: Terms = [term for site in self.sites for term in site.used]
        self.at_most(self.servers, budget)

        self._pools = {(site.rack, vnf) for site in self.sites for vnf in site.counts}
        self._down: dict[int, Terms] = defaultdict(list)
        """By switch, the traffic on the link from its parent; for the root, from the outside."""
        self._surplus: dict[int, Terms] = defaultdict(list)
        """How much more goes up that link: what comes in below it, less what leaves there."""
        self._arrivals: dict[int, Terms] = defaultdict(list)
        """What a switch takes from its servers and its endpoints."""
        self._pool_load: dict[tuple[int, int], Terms] = defaultdict(list)
        self._host_load: dict[tuple[int, int], Terms] = defaultdict(list)
        self._served: dict[tuple[int, int], Variable] = {}
        self._shares: dict[str, list[tuple[int, int, Variable]]] = defaultdict(list)
        self._traffic: list[Traffic] = []
        self._choices: dict[str, list[dict[int, Variable]]] = {}
        self._totals: list[tuple[Variable, list[Variable]]] = []
        self.switch_loads: list[Terms] = []
        self._carry_chains()
        self._limit_pools()
        self._limit_single_servers()
        self._limit_network()
        self._cover_demand()
        self.keep_apart(self._shares, self.most)

    def _scale(self, chain: Chain) -> Variable:
        return self.deployed.get(chain.name, self.headroom)

    def _carry_chains(self) -> None:
        chains, apart = self.task.chains, partners(self.task.chains)
        rules = [
            c.name if c.name in apart or c.fixed_paths or not c.splittable else c.max_hops for c in chains
        ]
        ends = [self.tree.ends(chain) for chain in chains]
        groups = group_chains(self.tree, chains, zip(rules, ends, strict=True))
        largest = max((group.rate for group in groups), default=1.0)
        unrestricted: dict[tuple[int, ...], list[Group]] = defaultdict(list)
        for group in groups:
            chain = chains[group.members[0]]
            if chain.fixed_paths:
                self._carry_fixed(chain)
            elif rules[group.members[0]] is None:
                size = int(math.log(largest / group.rate, _WIDEST_RANGE))
                unrestricted[(size, *ends[group.members[0]])].append(group)
            else:
                visits = self._carry([group], chain).visits
                self._shares[chain.name] = [(len(v.state.vnfs), v.state.switch, x) for v, x in visits.items()]
                if not chain.splittable:
                    self._keep_whole(chain, group)
        for alike in unrestricted.values():
            self._carry(alike, chains[alike[0].members[0]])
        for chain, (first, last) in zip(chains, ends, strict=True):
            scale = self._scale(chain)
            (self._arrivals if chain.ingress else self._down)[first].append((scale, chain.rate))
            for name, end, sign in ((chain.ingress, first, 1), (chain.egress, last, -1)):
                for switch in self.tree.lineage[end] if name else ():
                    self._surplus[switch].append((scale, sign * chain.rate))

    def _supply(self, group: Group) -> Terms:
        members = (self.task.chains[position] for position in group.members)
        return [(self._scale(chain), rate_of(chain) / group.rate) for chain in members]

    def _carry(self, groups: list[Group], chain: Chain) -> Traffic:
        """All of the groups have the ends and the restrictions of `chain`."""
        supplies = [(group, self._supply(group)) for group in groups]
        traffic = Traffic(self, supplies, self._pools, chain)
        for switch, flow in traffic.descents:
            self._down[switch].append((flow, traffic.unit))
        for visit, flow in traffic.visits.items():
            self._arrivals[visit.state.switch].append((flow, traffic.unit))
            if chain.splittable:
                self._pool_load[visit.pool].append((flow, traffic.unit))
        if chain.splittable:
            self._traffic.append(traffic)
        return traffic

    def _carry_fixed(self, chain: Chain) -> None:
        tree, scale, paths = self.tree, self._scale(chain), chain.fixed_paths
        if not may_take(tree, chain, paths):
            self.at_most([(scale, 1)])
            return
        for path in paths:
            hosts, load = [tree.host(server) for server in path.servers], (scale, chain.rate * path.share)
            racks = tree.rack[hosts].tolist()
            for node in tree.crossings(chain, hosts)[0]:
                self._down[node].append(load)
            for vnf, host, rack in zip(tree.steps(chain.vnfs), hosts, racks, strict=True):
                self._arrivals[rack].append(load)
                self._host_load[host, vnf].append(load)
                self._shares[chain.name].append((len(self._shares[chain.name]), rack, scale))
                self.at_most([(scale, 1), (self.single[host].counts[vnf], -self.most)])

    def _keep_whole(self, chain: Chain, group: Group) -> None:
        """Each step is served by one host."""
        in_rack: dict[tuple[int, int], Terms] = defaultdict(list)
        for step, rack, share in self._shares[chain.name]:
            in_rack[step, rack].append((share, -1))
        self._choices[chain.name] = []
        for step, vnf in enumerate(group.steps):
            choices = {host: self.integer() for host, site in self.single.items() if vnf in site.counts}
            self._choices[chain.name].append(choices)
            self.at_most([(chosen, 1) for chosen in choices.values()], 1)
            for host, chosen in choices.items():
                share, site = self.real(), self.single[host]
                self.at_most([(share, 1), (chosen, -self.most)])
                self.at_most([(chosen, 1), (site.counts[vnf], -1)])
                in_rack[step, site.rack].append((share, 1))
                self._host_load[host, vnf].append((share, group.rate))
        for terms in in_rack.values():
            self.equal(terms)

    def _limit_pools(self) -> None:
        """A rack's instances of a VNF serve all that may be split among them."""
        capacity: dict[tuple[int, int], Terms] = defaultdict(list)
        for site in self.sites:
            for vnf, rate in site.rates.items():
                busy = site.counts[vnf]
                if not site.pooled:
                    busy = self._served[site.hosts[0], vnf] = self.real(0, 1)
                    self._host_load[site.hosts[0], vnf].append((busy, rate))
                capacity[site.rack, vnf].append((busy, -rate))
        for pool, load in self._pool_load.items():
            self.at_most(scaled(load + capacity[pool], -1 / capacity[pool][0][1]))

    def _limit_single_servers(self) -> None:
        """A server's VNFs share its processor and its link."""
        for host, site in self.single.items():
            work = {vnf: scaled(self._host_load[host, vnf], 1 / rate) for vnf, rate in site.rates.items()}
            for vnf, terms in work.items():
                self.at_most([*terms, (site.counts[vnf], -1)])
            if self.tree.slots[host] > 1:
                self.at_most([term for terms in work.values() for term in terms] + scaled(site.used, -1))
            self._limit_link(
                self.tree.switch_count + host, [t for v in work for t in self._host_load[host, v]]
            )

    def _limit_network(self) -> None:
        """A switch takes what comes down to it, what comes up from each child, and its arrivals."""
        tree, down = self.tree, self._down
        for switch, rate in enumerate(tree.switch_rate.tolist()):
            up = [term for child in tree.children[switch] for term in down[child] + self._surplus[child]]
            self.switch_loads.append(scaled(down[switch] + up + self._arrivals[switch], 1 / rate))
            self.at_most(self.switch_loads[-1], 1)
            self._limit_link(switch, down[switch])
            if self._surplus[switch]:
                self._limit_link(switch, down[switch] + self._surplus[switch])

    def _limit_link(self, node: int, load: Terms) -> None:
        if np.isfinite(rate := self.tree.link_rate[node]):
            if self.tree.links_in_peak:
                self.at_most(scaled(load, 1 / rate), 1)
            else:
                self.at_most([*scaled(load, 1 / rate), (self.headroom, -1)])

    def _cover_demand(self) -> None:
        """Implied by the rest, but from these the solver sees that each VNF needs whole servers."""
        demand: dict[int, Terms] = defaultdict(list)
        for chain in self.task.chains:
            for vnf in self.tree.steps(chain.vnfs):
                demand[vnf].append((self._scale(chain), chain.rate))
        is_small = sum(len(site.counts) for site in self.sites) <= _FEW_COUNTS
        for vnf, load in demand.items():
            if is_small:
                counts = self._totals_by_rate(vnf)
            else:
                counts = [(site.counts[vnf], site.rates[vnf]) for site in self.sites if vnf in site.rates]
            fastest = max((rate for _, rate in counts), default=1.0)
            self.at_most(scaled(load + scaled(counts, -1), 1 / fastest))
            for scale in dict(load):
                self.at_most([(scale, 1 / self.most), *((count, -1) for count, _ in counts)])

    def _totals_by_rate(self, vnf: int) -> Terms:
        """Branching on how many instances there are shortens a proof, but slows the search for plans."""
        alike: dict[float, list[Site]] = defaultdict(list)
        for site in self.sites:
            if vnf in site.rates:
                alike[site.rates[vnf]].append(site)
        totals = []
        for rate, sites in alike.items():
            total = self.integer(sum(len(site.hosts) for site in sites))
            totals.append((total, rate))
            counts = [site.counts[vnf] for site in sites]
            self.equal([(total, -1), *((count, 1) for count in counts)])
            self._totals.append((total, counts))
        return totals

    def starts(self) -> Terms:
        """The instances that are not running already."""
        starts = []
        for site in self.sites:
            for vnf, count in site.counts.items():
                starts.append((self.real(), 1.0))
                self.at_most([(count, 1), (starts[-1][0], -1)], int(self.task.running[vnf, site.hosts].sum()))
        return starts

    def instances(self) -> Terms:
        return [(count, 1) for site in self.sites for count in site.counts.values()]

    def start_from(self, routing: Routing) -> None:
        super().start_from(routing)
        running = self.task.figures(routing).running
        for site in self.sites:
            for vnf, count in site.counts.items():
                count.varValue = float(running[vnf, site.hosts].sum())
        for total, counts in self._totals:
            total.varValue = sum(count.varValue for count in counts)
        for name, steps in self._choices.items():
            for step, choices in enumerate(steps):
                used = [self.tree.host(path.servers[step]) for path in routing.get(name, ())]
                for host, chosen in choices.items():
                    chosen.varValue = float(host in used)

    def routing(self) -> Routing:
        tree, chains = self.tree, self.task.chains
        pools: dict[tuple[int, int], list[int]] = defaultdict(list)
        quota = np.zeros(tree.shape)
        for site in self.sites:
            for vnf, host in site.chosen(self.task.running):
                pools[site.rack, vnf].append(host)
                quota[vnf, host] = self._quota(site, vnf)
        flows: list[Flow] = []
        for traffic in self._traffic:
            for group, routes in traffic.routes(pools).items():
                if members := [p for p in group.members if self.is_deployed(chains[p].name)]:
                    flows += share_out(chains, members, routes)
        routing = to_routing(tree, chains, flows, pools, quota)
        for chain in chains:
            if chain.fixed_paths and self.is_deployed(chain.name):
                routing[chain.name] = chain.fixed_paths
            elif chain.name in self._choices and self.is_deployed(chain.name):
                hosts = [
                    max(step, key=lambda host: step[host].varValue) for step in self._choices[chain.name]
                ]
                routing[chain.name] = (Path(tuple(tree.servers[host].name for host in hosts), 1.0),)
        return routing

    def _quota(self, site: Site, vnf: int) -> float:
        """The capacity of one of the site's instances for the chains that may be split."""
        busy = 1.0 if site.pooled else self._served[site.hosts[0], vnf].varValue or 0.0
        return site.rates[vnf] * (busy if busy > 1e-9 else 1e-15)
