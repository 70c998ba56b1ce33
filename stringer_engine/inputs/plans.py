"""The layout in a plan file."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import Field

from stringer_engine.errors import in_file
from stringer_engine.inputs import limits
from stringer_engine.inputs.chains import parse_table
from stringer_engine.inputs.documents import parse_document
from stringer_engine.inputs.schema import Name, StrictModel, validate
from stringer_engine.inputs.sheets.notices import Notices
from stringer_engine.inputs.sheets.plans import plan_in_table
from stringer_engine.inputs.specs import PathSpec
from stringer_engine.inputs.text import FilePath, read_bytes
from stringer_engine.model.plan import Layout


class _DeployedChain(StrictModel):
    paths: Annotated[tuple[PathSpec, ...], Field(min_length=1, max_length=limits.MAX_SERVERS)]
    latency: Any = None
    loss: Any = None
    bottleneck: Any = None


class _PlanSpec(StrictModel):
    """Only the decisions are read. The figures may be there, as `--json` prints them, and are recomputed."""

    placement: Annotated[dict[Name, tuple[Name, ...]], Field(max_length=limits.MAX_SERVERS)]
    chains: Annotated[dict[Name, _DeployedChain], Field(max_length=limits.MAX_CHAINS)]
    method: Any = None
    status: Any = None
    seconds: Any = None
    rejected: Any = None
    rejections_proven: Any = None
    utilization: Any = None
    link_utilization: Any = None
    max_utilization: Any = None
    lower_bound: Any = None
    servers_used: Any = None
    servers_lower_bound: Any = None
    violations: Any = None
    latency: Any = None


def read_layout(path: FilePath) -> Layout:
    """The placement and the paths of a plan in YAML or JSON, or in the table that `--csv` prints."""
    data, source, notices = read_bytes(path), str(path), Notices()
    with in_file(source):
        sheets = parse_table(data, source)
        spec = validate(
            _PlanSpec, parse_document(data, source) if sheets is None else plan_in_table(sheets, notices)
        )
    notices.give(source)
    paths = {name: tuple(path.to_path() for path in chain.paths) for name, chain in spec.chains.items()}
    return Layout(spec.placement, paths)
