"""The pydantic base class and field types that every input is checked with."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Annotated, Any, TypeVar, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    RootModel,
    ValidationError,
    WithJsonSchema,
    model_validator,
)

from stringer_engine.errors import MOST_FAULTS, Fault, InputError, quoted, unknown
from stringer_engine.inputs.limits import MAX_LATENCY, MAX_NAME_LENGTH, MAX_RATE, MIN_RATE
from stringer_engine.inputs.quantities import parse_rate, parse_seconds, split_quantity

Model = TypeVar("Model", bound=BaseModel)

_MOST_KEYS = 64
"""No model has as many fields."""
_PLAIN_WORDS = {
    "missing": "is required",
    "model_type": "must be a mapping of keys to values",
    "dict_type": "must be a mapping of keys to values",
    "tuple_type": "must be a list",
    "list_type": "must be a list",
    "bool_parsing": "must be true or false",
}


class StrictModel(BaseModel):
    """Frozen input in which an unknown key, NaN and infinity are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _with_few_unknown_keys(cls, data: Any) -> Any:
        """pydantic would build an error for each of a million. The first few are enough to refuse it."""
        if not isinstance(data, dict) or len(data) <= _MOST_KEYS:
            return data
        known = (field.alias or name for name, field in cls.model_fields.items())
        return {key: data[key] for key in (*islice(data, _MOST_KEYS), *known) if key in data}


def _name(value: object) -> str:
    if isinstance(value, int) and not isinstance(value, bool):
        value = str(value)
    if not isinstance(value, str):
        hint = "; put it in quotes" if isinstance(value, bool | float) else ""
        raise ValueError(f"must be text, not {quoted(value)}{hint}")
    name = value.replace("\N{NO-BREAK SPACE}", " ").strip(" ")
    # Normalizing takes quadratic time on a long run of accents, and joins at most four characters into one.
    if len(name) <= 4 * MAX_NAME_LENGTH:
        name = unicodedata.normalize("NFC", name)
    if not 1 <= len(name) <= MAX_NAME_LENGTH:
        raise ValueError(f"must have 1 to {MAX_NAME_LENGTH} characters")
    # A name becomes part of a URL and an argument of a command.
    if not name.isprintable() or "/" in name or name[0] in "-.":
        raise ValueError(f"{quoted(name)} must be printable, hold no '/' and not start with '-' or '.'")
    return name


def _rate(value: Any) -> float | str:
    amount, _ = parse_rate(value)
    return value.strip() if isinstance(value, str) and split_quantity(value)[1] else amount


def _whole(value: object) -> int:
    if type(value) is int and abs(value) < 10**18:
        return value
    amount, unit = split_quantity(value)
    if unit or amount != amount.to_integral_value() or amount.adjusted() > 18:
        raise ValueError(f"must be a whole number of at most 18 digits, not {quoted(value)}")
    return int(amount)


def _number_or_text(description: str, **bounds: float) -> WithJsonSchema:
    text = {"type": "string", "maxLength": 64, "pattern": r"^\s*\+?[0-9.,]"}
    return WithJsonSchema({"description": description, "anyOf": [{"type": "number", **bounds}, text]})


Name = Annotated[
    str,
    BeforeValidator(_name),
    WithJsonSchema(
        {
            "type": "string",
            "minLength": 1,
            "maxLength": MAX_NAME_LENGTH,
            "pattern": r"^[^-./\x00-\x1f][^/\x00-\x1f]*$",
        }
    ),
]
Rate = Annotated[
    float | str,
    PlainValidator(_rate),
    _number_or_text(
        "Packets per second, or text with a unit, such as '200 kpps' or '1.5 Gbit/s'.",
        minimum=MIN_RATE,
        maximum=MAX_RATE,
    ),
]
Seconds = Annotated[
    float,
    BeforeValidator(parse_seconds),
    _number_or_text(
        "Seconds, or text with a unit, such as '20 ms'.", exclusiveMinimum=0, maximum=MAX_LATENCY
    ),
]
WHOLE = BeforeValidator(_whole)
"""Goes last in an integer's annotation: takes `3.0` and `"3"`, refuses `true`."""


def validate(model: type[Model], data: object, source: str = "") -> Model:
    """`data` as an instance of `model`, or an InputError that names each faulty field."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        details = error.errors(include_url=False)
        # An unknown key is often the misspelling that explains a missing one, so it goes first.
        details.sort(key=lambda detail: detail["type"] != "extra_forbidden")
        # pydantic also calls a list too short when its only items were faulty.
        details = [
            d for d in details if d["type"] != "too_short" or not d["input"] or len(details) == 1
        ] or details
        raise InputError([_fault(model, detail) for detail in details[:MOST_FAULTS]], source) from None


def validate_each(model: type[Model], items: Iterable[object]) -> Iterator[Model]:
    """The valid items, and then an InputError if there were others. It stops once it has enough to report."""
    faults: list[Fault] = []
    for position, item in enumerate(items):
        try:
            yield validate(model, item)
        except InputError as error:
            faults += (Fault(f"[{position}].{f.field}".removesuffix("."), f.message) for f in error.faults)
        if len(faults) >= MOST_FAULTS:
            break
    if faults:
        raise InputError(faults[:MOST_FAULTS])


def models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """The pydantic models that a type annotation mentions."""
    if get_args(annotation):
        for argument in get_args(annotation):
            yield from models_in(argument)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation


def _fault(model: type[BaseModel], detail: Mapping[str, Any]) -> Fault:
    location = [part for part in detail["loc"] if part != "[key]"]
    field = "".join(f"[{part}]" if isinstance(part, int) else f".{_printable(part)}" for part in location)
    kind = detail["type"]
    if kind == "extra_forbidden" and str(location[-1])[:1].isdigit() and detail["input"] is None:
        message = "a comma between { and } ends a value; write the number before this without one"
    elif kind == "extra_forbidden":
        message = unknown("key", location[-1], _keys_at(model, location[:-1]))
    elif kind == "value_error":
        message = str(detail["ctx"]["error"])
    elif kind == "too_long":
        message = f"has more than the limit of {detail['ctx']['max_length']:,} items"
    elif kind == "too_short" and not detail["input"]:
        message = "must not be empty"
    else:
        message = _PLAIN_WORDS.get(kind) or detail["msg"].replace("Input should", "must")
        if kind != "missing" and not isinstance(detail["input"], dict | list):
            message += f", not {quoted(detail['input'])}"
    return Fault(field.removeprefix("."), message)


def _printable(key: str) -> str:
    return key if key.isprintable() and len(key) <= MAX_NAME_LENGTH else quoted(key)


def _keys_at(model: type[BaseModel], location: list[Any]) -> list[str]:
    if issubclass(model, RootModel):
        location = ["root", *location]
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    for position, part in enumerate(location):
        for inner in models_in(fields[part].annotation) if part in fields else ():
            return _keys_at(inner, location[position + 1 :])
    return list(fields)
