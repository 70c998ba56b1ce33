"""YAML and JSON as plain lists, dictionaries and scalars."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any

import yaml

from stringer_engine.errors import Fault, InputError, in_file, quoted
from stringer_engine.inputs.limits import MAX_ALIAS_VALUES, MAX_NESTING
from stringer_engine.inputs.text import FilePath, decode, read_bytes

_TOO_DEEP = f"is nested more than {MAX_NESTING} levels deep"
_STRETCH_BYTES, _STRETCH_KEYS = 2**18, 2000
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9]{0,29})")
_DECIMAL = re.compile(r"[-+]?((0|[1-9][0-9]*)\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


class _Numeral(float):
    """A number that prints as it was written, so that `1.10` can still be used as text."""

    __slots__ = ("text",)
    text: str

    def __repr__(self) -> str:
        return self.text


def as_text(value: object) -> object:
    """A document's number or truth value as the text that it was, for a field that takes text."""
    if isinstance(value, bool):
        return json.dumps(value)
    return str(value) if isinstance(value, int | float) else value


def read_document(path: FilePath, verbatim: Collection[str] = ()) -> Any:
    """The content of a YAML or JSON file."""
    return parse_document(read_bytes(path), str(path), verbatim)


def parse_document(data: bytes, source: str, verbatim: Collection[str] = ()) -> Any:
    """YAML or JSON, within the limits. Only what looks like a JSON number or word stops being text.

    In YAML, the items of a list or mapping under a `verbatim` key keep spellings such as `True` and `+5`.

    >>> parse_document(b"{name: no, dpid: 0010, rate: 2.5}", "example")
    {'name': 'no', 'dpid': '0010', 'rate': 2.5}
    """
    with in_file(source):
        document = _parse(decode(data), source.lower().endswith(".json"), verbatim)
    level = [document]
    for _ in range(MAX_NESTING + 1):
        containers = [value for value in level if type(value) in (dict, list)]
        if not containers:
            return document
        level = [value for c in containers for value in (c.values() if isinstance(c, dict) else c)]
    raise InputError.at("", _TOO_DEEP, source)


def parse_request(data: bytes, max_values: int) -> Any:
    """The JSON body of a request. Its keys and values are counted before any is built.

    A separator comes before each of them, and before each further name in a list that is written as text.
    """
    if sum(map(data.count, b"[{,:;")) > max_values:
        raise InputError.at("body", f"has more than the limit of {max_values:,} keys and values")
    # The parser holds the interpreter until an object ends, which for half a million keys is 0.3 s.
    for start in range(0, len(data), _STRETCH_BYTES):
        stretch = data[start : start + _STRETCH_BYTES]
        if b"}" not in stretch and stretch.count(b":") > _STRETCH_KEYS:
            raise InputError.at("body", "has an object with thousands of keys")
    try:
        return parse_document(data, "body.json")
    except InputError as error:
        raise InputError(Fault(fault.field or "body", fault.message) for fault in error.faults) from None


def _json_hint(text: str, position: int) -> str:
    if text.startswith(("//", "/*", "#"), position):
        return "; JSON has no comments"
    if text.startswith(("]", "}"), position) and text[:position].rstrip().endswith(","):
        return "; remove the comma before this"
    return ""


def _parse(text: str, is_json: bool, verbatim: Collection[str]) -> Any:
    # YAML would read most JSON too, but much more slowly.
    if text.strip() and (is_json or text.lstrip()[0] in "{["):
        try:
            return json.loads(text, object_pairs_hook=_object, parse_int=_integer, parse_float=_decimal)
        except RecursionError:
            raise InputError.at("", _TOO_DEEP) from None
        except json.JSONDecodeError as error:
            if is_json:
                message = f"not valid JSON: {error.msg}{_json_hint(text, error.pos)}"
                raise InputError.at(f"line {error.lineno}, column {error.colno}", message) from None
    try:
        # Text pasted from a web page has no-break spaces, which YAML does not take for spaces.
        return _YamlBuilder(text.replace("\N{NO-BREAK SPACE}", " "), verbatim).document()
    except yaml.MarkedYAMLError as error:
        where = f"line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = "; indent with spaces, not tabs" if re.search(r"^ *\t", text, re.MULTILINE) else ""
        raise InputError.at(where, f"not valid YAML or JSON: {error.problem}{hint}") from None
    except yaml.YAMLError as error:
        raise InputError.at("", f"not valid YAML or JSON: {str(error).splitlines()[0]}") from None


class _YamlBuilder:
    """Builds values from the library's events. `yaml.load` would take several times the time and memory."""

    def __init__(self, text: str, verbatim: Collection[str]) -> None:
        self.events: Iterator[Any] = yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        self.verbatim = verbatim
        self.anchors: dict[str, tuple[Any, int]] = {}
        """Each anchor's value, and how many values that holds."""
        self.values = self.aliased = 0

    def document(self) -> Any:
        document = None
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                value = self._value(next(self.events), 1)
                if document is not None and value is not None:
                    raise _error_at(event, "a second document starts here; a file holds one")
                document = value if document is None else document
        if document is None:
            raise InputError.at("", "is empty")
        return document

    def _value(self, event: Any, depth: int, key: str = "", *, is_text: bool = False) -> Any:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        if event.tag not in (None, "!", "tag:yaml.org,2002:str"):
            raise _error_at(event, f"the tag {quoted(event.tag)} is not supported")
        before = self.values
        self.values += 1
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = event.value if event.style or event.tag else _scalar(event.value)
            value = event.value if is_text and value is not None else value
        elif depth > MAX_NESTING:
            raise _error_at(event, _TOO_DEEP)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(item, depth + 1, is_text=key in self.verbatim) for item in self._children()]
        else:
            value = self._mapping(event, depth, of_text=key in self.verbatim)
        if event.anchor:
            self.anchors[event.anchor] = (value, self.values - before)
        return value

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self.anchors:
            raise _error_at(event, f"the alias {quoted(event.anchor)} has no finished anchor before it")
        value, size = self.anchors[event.anchor]
        self.values += size
        self.aliased += size
        if self.aliased > MAX_ALIAS_VALUES:
            raise _error_at(event, f"aliases expand to more than {MAX_ALIAS_VALUES:,} values")
        return value

    def _mapping(self, start: Any, depth: int, *, of_text: bool) -> dict[str, Any]:
        own: dict[str, Any] = {}
        for event in self._children():
            if not isinstance(event, yaml.ScalarEvent):
                raise _error_at(event, "a key must be plain text")
            if event.value in own:
                raise _error_at(event, f"the key {quoted(event.value)} appears twice")
            own[event.value] = self._value(next(self.events), depth + 1, event.value, is_text=of_text)
        merged = own.pop("<<", [])
        for part in merged if isinstance(merged, list) else [merged]:
            if not isinstance(part, dict):
                raise _error_at(start, "only mappings can be merged with <<")
            own.update({key: value for key, value in part.items() if key not in own})
        return own

    def _children(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event


def _error_at(event: Any, message: str) -> InputError:
    return InputError.at(f"line {event.start_mark.line + 1}", message)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = dict(pairs)
    if len(result) < len(pairs):
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise InputError.at("", f"the key {quoted(key)} appears twice in one object")
    return result


def _integer(digits: str) -> float:
    return int(digits) if len(digits) < 30 else _decimal(digits)


def _scalar(text: str) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    return _decimal(text) if _DECIMAL.fullmatch(text) else text


def _decimal(text: str) -> float:
    if repr(number := float(text)) == text:
        return number
    numeral = _Numeral(number)
    numeral.text = text
    return numeral
