"""Plans and problems in the form of their JSON files."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

from stringer_engine.model.arguments import names_wrong_arguments
from stringer_engine.model.plan import Plan
from stringer_engine.model.problem import Chain, Problem, Spread
from stringer_engine.model.reservations import extra_hops, extra_latency


@names_wrong_arguments
def plan_to_json(plan: Plan) -> dict[str, Any]:
    """A plan as `--json` prints it."""
    return {
        "method": plan.method,
        "status": plan.status,
        "seconds": plan.seconds,
        "placement": _plain(plan.layout.placement),
        "chains": _plain(plan.chains),
        "rejected": {name: why.reason for name, why in plan.rejected.items()},
        **({"rejections_proven": plan.rejections_proven} if plan.rejected else {}),
        "utilization": dict(plan.utilization),
        **({"link_utilization": dict(plan.link_utilization)} if plan.link_utilization else {}),
        "max_utilization": plan.max_utilization,
        "lower_bound": plan.lower_bound,
        "servers_used": plan.servers_used,
        **({} if plan.servers_lower_bound is None else {"servers_lower_bound": plan.servers_lower_bound}),
        "latency": plan.latency,
        "violations": list(plan.violations),
    }


def planned_chains(problem: Problem, plan: Plan) -> list[dict[str, Any]]:
    """Each chain's request, with what the plan makes of it."""
    spreads = _spreads(problem)
    return [
        {**_as_asked(chain, spreads), "state": "deployed", **_plain(plan.chains[chain.name])}
        if chain.name in plan.chains
        else {**_as_asked(chain, spreads), "state": "rejected", "reason": plan.rejected[chain.name].reason}
        for chain in problem.chains
    ]


@names_wrong_arguments
def problem_to_json(problem: Problem) -> dict[str, Any]:
    """A problem file, with rates in packets per second and without the fields that are at their defaults."""
    # A file has no reservations. They are worked out again from its chains when it is read.
    equipment = replace(
        problem,
        switches=tuple(replace(s, reserved=0.0, link_reserved=0.0, ceiling=1.0) for s in problem.switches),
        endpoints=tuple(end for end in problem.endpoints if not end.spread),
        chains=(),
    )
    spreads = _spreads(problem)
    document = {"buffer": problem.buffer, "packet_size": problem.packet_size, **_plain(equipment)}
    document["chains"] = [_as_asked(chain, spreads) for chain in problem.chains]
    document["vnfs"] = {vnf.name: {"rate": _plain(vnf.rate)} for vnf in problem.vnfs}
    # A file may only name the chains that it holds; one that is absent constrains nothing.
    names = {chain.name for chain in problem.chains}
    for chain in document["chains"]:
        if "apart_from" in chain:
            chain["apart_from"] = [other for other in chain["apart_from"] if other in names]
    return document


def problem_to_text(problem: Problem) -> str:
    """A problem file as JSON, with a line for each switch, server and chain."""

    def entry(value: object) -> str:
        if isinstance(value, list) and value:
            return "[\n" + ",\n".join(f"    {json.dumps(item)}" for item in value) + "\n  ]"
        return json.dumps(value)

    entries = (f'  "{key}": {entry(value)}' for key, value in problem_to_json(problem).items())
    return "{\n" + ",\n".join(entries) + "\n}"


def _spreads(problem: Problem) -> dict[str | None, Spread]:
    return {end.name: end.spread for end in problem.endpoints if end.spread}


def _as_asked(chain: Chain, spreads: Mapping[str | None, Spread]) -> dict[str, Any]:
    """A chain of many endpoints gets its lists and its whole limits back."""
    record: dict[str, Any] = _plain(chain)
    own = {field: spreads[record[field]] for field in ("ingress", "egress") if record.get(field) in spreads}
    record |= {field: list(spread.members) for field, spread in own.items()}
    if own and chain.max_hops is not None:
        record["max_hops"] += extra_hops([*own.values()])
    if own and chain.max_latency is not None:
        # Twelve digits undo the rounding of the subtraction.
        record["max_latency"] = float(f"{chain.max_latency + extra_latency([*own.values()]):.12g}")
    return record


def _plain(value: Any) -> Any:
    if isinstance(value, str | float | int):
        return value
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if is_dataclass(value):
        value = {f.name: item for f in fields(value) if (item := getattr(value, f.name)) != f.default}
    return {key: _plain(item) for key, item in value.items()} if isinstance(value, Mapping) else value
