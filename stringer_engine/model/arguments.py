"""Naming the wrong argument of a public function, from its annotations."""

from __future__ import annotations

import inspect
import reprlib
import typing
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import cache, wraps
from numbers import Real
from types import NoneType, UnionType
from typing import Any, Literal, ParamSpec, TypeVar, get_args, get_origin

import numpy as np

from stringer_engine.errors import InputError, MethodError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SYMPTOMS = (ArithmeticError, AssertionError, AttributeError, LookupError, TypeError, ValueError)
_WORDS = {str: "a string", int: "an int", float: "a number", bool: "True or False", NoneType: "None"}
_HINTS = {
    ("Problem", "str"): "read_problem reads one from a file",
    ("Problem", "PosixPath"): "read_problem reads one from a file",
    ("Layout", "Plan"): "give the plan's .layout",
    ("Objective", "float"): "write Objective(target_utilization=...) or Objective(beta=...)",
    ("Objective", "int"): "write Objective(max_servers=...)",
}
_hints: Callable[[Any], dict[str, Any]] = cache(typing.get_type_hints)


class ArgumentError(TypeError, ValueError):
    """It names an argument whose type or value is wrong."""


def names_wrong_arguments(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """If the call fails and an argument is not what its annotation says, the error names that argument.

    Nothing is checked before a failure, so a correct call costs nothing, and whatever works is allowed.
    """

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        try:
            return function(*args, **kwargs)
        except (ArgumentError, InputError, MethodError):
            raise
        except _SYMPTOMS as error:
            for fault in _argument_faults(function, args, kwargs):
                raise ArgumentError(fault) from error.with_traceback(None)
            raise

    return call


def _argument_faults(function: Callable[..., Any], args: Any, kwargs: Any) -> Iterator[str]:
    try:
        given = inspect.signature(function).bind(*args, **kwargs).arguments
    except TypeError:
        return
    for name, value in given.items():
        if name in _hints(function):
            yield from wrong_parts(name, value, _hints(function)[name])
        elif is_dataclass(value):
            yield from _field_faults("", value)


def wrong_parts(where: str, value: Any, annotation: Any) -> Iterator[str]:
    """Each part of a value that is not what its annotation says, in words."""
    choices = get_args(annotation) if get_origin(annotation) in (UnionType, typing.Union) else (annotation,)
    choice = next((choice for choice in choices if _is_a(value, choice)), None)
    if choice is None:
        hint = _HINTS.get((getattr(choices[0], "__name__", ""), type(value).__name__))
        shown = f"a {type(value).__name__}" if is_dataclass(value) else reprlib.repr(value)
        yield f"{where} must be {' or '.join(map(_described, choices))}, not {shown}" + f"; {hint}" * bool(
            hint
        )
    elif is_dataclass(choice):
        yield from _field_faults(f"{where}.", value)
    elif get_origin(choice) is Mapping:
        for key, item in value.items():
            yield from wrong_parts(f"each key of {where}", key, get_args(choice)[0])
            yield from wrong_parts(f"{where}[{key!r}]", item, get_args(choice)[1])
    elif _is_collection(choice):
        for position, item in enumerate(value):
            yield from wrong_parts(f"{where}[{position}]", item, get_args(choice)[0])


def _field_faults(prefix: str, value: Any) -> Iterator[str]:
    for field in fields(value):
        yield from wrong_parts(
            prefix + field.name, getattr(value, field.name), _hints(type(value))[field.name]
        )


def _is_collection(annotation: Any) -> bool:
    origin = get_origin(annotation)
    return isinstance(origin, type) and issubclass(origin, Collection) and origin is not Mapping


def _is_a(value: Any, annotation: Any) -> bool:
    """Leniently, so that a list in place of a tuple is not blamed for some other failure."""
    if get_origin(annotation) is Literal:
        return isinstance(value, str) and value in get_args(annotation)
    if _is_collection(annotation):
        return isinstance(value, Collection) and not isinstance(value, str | bytes | Mapping)
    kinds: dict[Any, Any] = {float: Real, int: (int, np.integer), bool: (int, np.bool_)}
    return annotation is Any or isinstance(value, kinds.get(annotation, get_origin(annotation) or annotation))


def _described(annotation: Any) -> str:
    if get_origin(annotation) is Literal:
        return " or ".join(map(repr, get_args(annotation)))
    if _is_collection(annotation):
        return f"a tuple of {getattr(get_args(annotation)[0], '__name__', 'values')}"
    name = (get_origin(annotation) or annotation).__name__
    return _WORDS.get(annotation) or f"{'an' if name[0] in 'AEIOU' else 'a'} {name}"
