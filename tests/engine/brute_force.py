"""The optimum of a tiny problem, by trying every placement and routing over an explicit list of paths."""

import math
from collections import defaultdict
from functools import cache
from itertools import combinations, product

import highspy

from tests.engine.oracle import Network

_NEGLIGIBLE = 1e-12


def lowest_peak(problem, budget):
    """Of any plan that deploys every chain on at most `budget` servers; infinite if there is none.

    It knows every rule but `max_latency`.
    """
    network = Network(problem)
    solve = cache(lambda options: _best_split(network, options))
    return min(
        (
            solve(options)
            for placement in _placements(network, budget)
            for options in _options(network, placement)
        ),
        default=math.inf,
    )


def _placements(network, budget):
    """An idle instance does no harm, so only those that fill every slot of `budget` servers."""
    wanted = sorted({vnf for chain in network.problem.chains for vnf in chain.vnfs})
    for servers in combinations(network.servers, min(budget, len(network.servers))):
        choices = []
        for server in servers:
            possible = [vnf for vnf in wanted if network.speed(server, vnf)]
            choices.append(combinations(possible, min(network.servers[server].slots, len(possible))))
        for vnfs in product(*choices):
            yield dict(zip(servers, vnfs, strict=True))


def _options(network, placement):
    """For each way to make the discrete choices, the paths that are open to each chain."""
    chains = network.problem.chains
    pairs = [(chain, other) for chain in chains for other in chain.apart_from]
    disputes = [
        [(loser, chain.apart_by, region) for loser in (chain.name, other)]
        for chain, other in pairs
        for region in {network.region(server, chain.apart_by) for server in placement}
    ]
    for bans in product(*disputes):
        choices = []
        for chain in chains:
            servers = [
                server
                for server in placement
                if not any(
                    (chain.name, kind, network.region(server, kind)) in bans for kind in ("rack", "pod")
                )
            ]
            paths = product(
                *([server for server in servers if vnf in placement[server]] for vnf in chain.vnfs)
            )
            paths = tuple(
                path for path in paths if len(network.walk(chain, path)) - 1 <= (chain.max_hops or math.inf)
            )
            if fixed := tuple(path.servers for path in chain.fixed_paths):
                paths = fixed if set(fixed) <= set(paths) and (chain.splittable or len(fixed) == 1) else ()
            choices.append([paths] if chain.splittable and paths else [(path,) for path in paths])
        yield from product(*choices)


def _best_split(network, options):
    solver = highspy.Highs()
    solver.silent()
    solver.setOptionValue("small_matrix_value", _NEGLIGIBLE)
    peak, utilization = solver.addVariable(0, 1), defaultdict(list)
    for chain, paths in zip(network.problem.chains, options, strict=True):
        limits = [(path.share, path.share) for path in chain.fixed_paths] or [(0, 1)] * len(paths)
        shares = [solver.addVariable(*limit) for limit in limits]
        solver.addConstr(solver.qsum(shares) == 1)
        for path, share in zip(paths, shares, strict=True):
            for resource, each in network.usage(chain, path).items():
                utilization[resource].append((share, each * chain.rate))
    for resource, terms in utilization.items():
        if seen := [share * load for share, load in terms if load > _NEGLIGIBLE]:
            solver.addConstr(solver.qsum(seen) <= (peak if network.counts_in_peak(resource) else 1))
    solver.minimize(peak)
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return math.inf
    # The peak that these shares really give: the solver's own figure may be lower by its tolerance.
    values = solver.getSolution().col_value
    counted = (terms for resource, terms in utilization.items() if network.counts_in_peak(resource))
    return max((sum(values[share.index] * load for share, load in terms) for terms in counted), default=0)
