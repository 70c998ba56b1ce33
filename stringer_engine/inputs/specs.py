"""The parts of a problem file, as it is written."""

from __future__ import annotations

import json
import re
from typing import Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationInfo,
    WithJsonSchema,
    WrapValidator,
    field_validator,
    model_validator,
)

from stringer_engine.errors import quoted
from stringer_engine.inputs import limits
from stringer_engine.inputs.quantities import packets_per_second
from stringer_engine.inputs.schema import WHOLE, Name, Rate, Seconds, StrictModel
from stringer_engine.model.problem import Chain, Path, Server, Switch, Vnf
from stringer_engine.model.reservations import GATEWAYS

_ONE_RATE: TypeAdapter[float | str] = TypeAdapter(Rate)
_RATE_BY_TYPE: TypeAdapter[dict[str, float | str]] = TypeAdapter(
    Annotated[dict[Name, Rate], Field(min_length=1, max_length=limits.MAX_SERVER_TYPES)]
)


def split_names(text: str) -> list[str]:
    """Text such as `nat -> firewall` as a list."""
    parts = re.split(r"[-=\N{EN DASH}]{0,2}>|[,;|\n\N{RIGHTWARDS ARROW}]", text.strip())
    return [word for part in parts for word in part.split() or [""]] if text.strip() else []


def json_list(text: str) -> list[object] | None:
    """Text that holds a list as JSON, which is how names that have separators in them are written."""
    try:
        listed = json.loads(text) if text.startswith("[") and text.count("[") <= 8192 else None
    except (ValueError, RecursionError):
        return None
    return listed if isinstance(listed, list) else None


def read_endpoints(text: str) -> object:
    """One name, or a list. A name may hold spaces, so only commas, semicolons and lines separate them."""
    if (listed := json_list(text.strip())) is not None:
        return listed
    parts = filter(None, map(str.strip, re.split(r"[,;\n]", text)))
    names = [name.lower() if name.lower() in GATEWAYS else name for name in parts]
    if not names:
        raise ValueError(f"{quoted(text)} names no endpoint")
    return names if len(names) > 1 else names[0]


def _short_list(text: str) -> str:
    if len(text) > limits.MAX_LIST_TEXT:
        raise ValueError(f"has more than the limit of {limits.MAX_LIST_TEXT:,} characters")
    return text


def _split_names(value: object) -> object:
    return split_names(_short_list(value)) if isinstance(value, str) else value


def _split_unless_blank(value: object) -> object:
    """Only a list says that there are to be none. Blank text is more likely a slip."""
    if (names := _split_names(value)) == [] and isinstance(value, str):
        raise ValueError("must not be empty; [] means none")
    return names


def _split_chain_names(value: object) -> object:
    """A chain's name may hold spaces, so only commas and semicolons separate them."""
    if not isinstance(value, str):
        return value
    return [part for part in re.split("[,;]", _short_list(value)) if part.strip()]


def _vnf_rate(value: object) -> Any:
    return (_RATE_BY_TYPE if isinstance(value, dict) else _ONE_RATE).validate_python(value)


def _free_text(value: object) -> object:
    """A ticket's number is text too. Half a surrogate pair is not, since it could not be stored."""
    if isinstance(value, str) and re.search("[\ud800-\udfff]", value):
        raise ValueError("must be valid Unicode text")
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


def lower_case(value: object) -> object:
    return value.lower() if isinstance(value, str) else value


def _optional_rate(rate: float | str | None, packet_size: int) -> float | None:
    return None if rate is None else packets_per_second(rate, packet_size)


Buffer = Annotated[int, Field(ge=1, le=limits.MAX_BUFFER), WHOLE]
PacketSize = Annotated[int, Field(ge=1, le=limits.MAX_PACKET_SIZE), WHOLE]
Description = Annotated[str, Field(max_length=limits.MAX_DESCRIPTION_LENGTH), BeforeValidator(_free_text)]


class VnfSpec(StrictModel):
    """A VNF type's rate: one for every server, or one for each server type that can host it."""

    rate: Annotated[
        float | str | dict[str, float | str],
        PlainValidator(_vnf_rate),
        WithJsonSchema({"anyOf": [_ONE_RATE.json_schema(), _RATE_BY_TYPE.json_schema()]}),
    ]

    def to_vnf(self, name: str, packet_size: int) -> Vnf:
        if isinstance(self.rate, dict):
            return Vnf(
                name, {kind: packets_per_second(rate, packet_size) for kind, rate in self.rate.items()}
            )
        return Vnf(name, packets_per_second(self.rate, packet_size))


class PathSpec(StrictModel):
    """The server for each step of a chain, and the share of its traffic that goes this way."""

    servers: Annotated[
        tuple[Name, ...], Field(min_length=1, max_length=limits.MAX_CHAIN_LENGTH, fail_fast=True)
    ]
    share: Annotated[float, Field(gt=0, le=1 + 1e-6)] = 1.0

    def to_path(self) -> Path:
        return Path(self.servers, self.share)


_NAME: TypeAdapter[str] = TypeAdapter(Name)
_Names = Annotated[tuple[Name, ...], Field(min_length=1, max_length=4096, fail_fast=True)]
_NAMES: TypeAdapter[tuple[str, ...]] = TypeAdapter(_Names)


def _one_or_several_names(value: object, _union: object) -> str | tuple[str, ...]:
    if not isinstance(value, list | tuple):
        return _NAME.validate_python(value)
    names = tuple(dict.fromkeys(_NAMES.validate_python(value)))
    return names[0] if len(names) == 1 else names


Ends = Annotated[Name | _Names, WrapValidator(_one_or_several_names)]


class RequestSpec(StrictModel):
    """A request for a service function chain: between endpoints, and perhaps through no VNF."""

    name: Name
    vnfs: Annotated[
        tuple[Name, ...],
        Field(max_length=limits.MAX_CHAIN_LENGTH, fail_fast=True),
        BeforeValidator(_split_unless_blank),
    ] = Field(description="The VNF types that its traffic visits, in order. [] exempts it.")
    rate: Rate | None = Field(
        default_factory=lambda: ..., validate_default=True, description="Optional if vnfs is []."
    )
    priority: Annotated[int, Field(ge=0, le=limits.MAX_PRIORITY), WHOLE] = Field(
        default=0, description="The higher priority is deployed first."
    )
    max_latency: Seconds | None = Field(default=None, description="The most predicted mean latency.")
    max_hops: Annotated[int, Field(ge=2, le=10_000), WHOLE] | None = Field(
        default=None, description="The most links that a path may cross, from its first switch to its last."
    )
    splittable: bool = Field(default=True, description="Whether it may be spread over several paths.")
    apart_from: Annotated[
        tuple[Name, ...], Field(max_length=256, fail_fast=True), BeforeValidator(_split_chain_names)
    ] = Field(default=(), description="Chains with which it may share no rack, or no pod.")
    apart_by: Annotated[Literal["rack", "pod"], BeforeValidator(lower_case)] = "rack"
    fixed_paths: Annotated[tuple[PathSpec, ...], Field(max_length=4096, fail_fast=True)] = Field(
        default=(), description="Deploy it on exactly these paths, or not at all."
    )
    ingress: Ends | None = Field(
        default=None, description="One endpoint or a list. By default, all that own part of the source."
    )
    egress: Ends | None = Field(
        default=None, description="One endpoint or a list. By default, all that own part of the destination."
    )
    description: Description | None = Field(default=None, description="Free text, kept and shown.")

    @field_validator("rate", mode="before")
    @classmethod
    def _rate_to_plan_for(cls, rate: object, info: ValidationInfo) -> object:
        """An ellipsis stands for one that was left out."""
        if info.data.get("vnfs") == ():
            return None if rate is ... else rate
        if rate is ... or rate is None:
            raise ValueError("is required" if rate else "must be a number, not empty")
        return rate

    @model_validator(mode="after")
    def _consistent(self) -> RequestSpec:
        if self.name in self.apart_from:
            raise ValueError("apart_from must not name the chain itself")
        if any(len(path.servers) != len(self.vnfs) for path in self.fixed_paths):
            raise ValueError("each of fixed_paths must name one server for each VNF")
        if self.fixed_paths and abs(sum(path.share for path in self.fixed_paths) - 1) > 1e-6:
            raise ValueError("the shares of fixed_paths must add up to 1")
        return self

    def to_chain(self, packet_size: int) -> Chain:
        """Without its ends, since it takes the network to tell which of them are the outside."""
        if self.rate is None:
            return Chain(self.name, (), 0.0)
        return Chain(
            name=self.name,
            vnfs=self.vnfs,
            rate=packets_per_second(self.rate, packet_size),
            priority=self.priority,
            max_latency=self.max_latency,
            max_hops=self.max_hops,
            splittable=self.splittable,
            apart_from=self.apart_from,
            apart_by=self.apart_by,
            fixed_paths=tuple(path.to_path() for path in self.fixed_paths),
        )


class SwitchSpec(StrictModel):
    name: Name
    rate: Rate
    parent: Name | None = None
    members: Annotated[int, Field(ge=1, le=limits.MAX_SWITCHES), WHOLE] = 1
    buffer: Buffer | None = None
    link_rate: Rate | None = None

    def to_switch(self, packet_size: int) -> Switch:
        rate, link_rate = (
            packets_per_second(self.rate, packet_size),
            _optional_rate(self.link_rate, packet_size),
        )
        return Switch(self.name, rate, self.parent, self.members, self.buffer, link_rate)


class ServerSpec(StrictModel):
    name: Name
    parent: Name
    type: Name | None = None
    buffer: Buffer | None = None
    slots: Annotated[int, Field(ge=1, le=limits.MAX_VNFS), WHOLE] = 1
    link_rate: Rate | None = None
    running: Annotated[
        tuple[Name, ...], Field(max_length=limits.MAX_VNFS), BeforeValidator(_split_names)
    ] = ()

    def to_server(self, packet_size: int) -> Server:
        link_rate = _optional_rate(self.link_rate, packet_size)
        return Server(self.name, self.parent, self.type, self.buffer, self.slots, link_rate, self.running)
