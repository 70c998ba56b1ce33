"""The parts of a plan in force that a problem has no place for."""

from __future__ import annotations

from stringer_engine.errors import quoted, unknown, warn
from stringer_engine.model.plan import Layout
from stringer_engine.model.problem import Problem


def warn_of_strangers(problem: Problem, current: Layout) -> None:
    """They may be gone on purpose. But a misspelt name would move what was meant to stay."""
    types = {server.name: server.type for server in problem.servers}
    vnfs, chains = {vnf.name: vnf for vnf in problem.vnfs}, {chain.name: chain for chain in problem.chains}
    on_paths = (server for paths in current.paths.values() for path in paths for server in path.servers)
    instances = [(server, vnf) for server, own in current.placement.items() for vnf in own]
    for kind, names, known in (
        ("server", [*current.placement, *on_paths], types),
        ("VNF", [vnf for _, vnf in instances], vnfs),
        ("chain", current.paths, chains),
    ):
        if strangers := [name for name in dict.fromkeys(names) if name not in known]:
            _ignoring(len(strangers), unknown(kind, strangers[0], map(str, known)))
    if unfit := [(s, v) for s, v in instances if s in types and v in vnfs and not vnfs[v].rate_on(types[s])]:
        _ignoring(len(unfit), f"the server {quoted(unfit[0][0])} cannot host {quoted(unfit[0][1])}")
    if misfits := [
        name
        for name, paths in current.paths.items()
        if name in chains and any(len(path.servers) != len(chains[name].vnfs) for path in paths)
    ]:
        _ignoring(len(misfits), f"a path of {quoted(misfits[0])} does not have one server for each VNF")


def _ignoring(count: int, first: str) -> None:
    warn("current", f"ignoring {f'{count:,} entries, such as' if count > 1 else 'an entry'}: {first}")
