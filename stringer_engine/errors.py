"""How bad input and failed methods are reported."""

from __future__ import annotations

import bisect
import difflib
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice

SHOWN_FAULTS = 10
MOST_FAULTS = 100
"""Checking stops once it has found this many."""
_FEW_CHOICES, _NEIGHBOURS = 200, 4


@dataclass(frozen=True)
class Fault:
    """One thing that is wrong, and where: a field such as `chains[2].rate`, a line, or nothing."""

    field: str
    message: str


class InputError(ValueError):
    """Input that cannot be used, with each of its faults."""

    def __init__(self, faults: Iterable[Fault], source: str = "") -> None:
        self.faults, self.source = list(faults), source
        super().__init__(self.faults, source)

    @classmethod
    def at(cls, field: str, message: str, source: str = "") -> InputError:
        """An error with a single fault."""
        return cls([Fault(field, message)], source)

    def __str__(self) -> str:
        lines = [
            ": ".join(filter(None, (self.source, f.field, f.message))) for f in self.faults[:SHOWN_FAULTS]
        ]
        if len(self.faults) > SHOWN_FAULTS:
            lines.append(f"and {len(self.faults) - SHOWN_FAULTS} more")
        return "\n".join(lines)


@contextmanager
def in_file(source: str) -> Iterator[None]:
    """Names the file in any InputError that does not name one."""
    try:
        yield
    except InputError as error:
        raise InputError(error.faults, error.source or source) from None


class SolverError(ValueError):
    """The chosen solver is unknown, not installed or failed to run."""


class MethodError(ValueError):
    """The chosen method is unknown, cannot plan this problem, or has failed."""


class InputWarning(UserWarning):
    """Input that was skipped, or that has a meaning which was probably not intended."""


def warn(field: str, message: str, source: str = "") -> None:
    """Give an InputWarning, located as an error is."""
    warnings.warn(": ".join(filter(None, (source, field, message))), InputWarning, stacklevel=2)


def abridged(value: object, levels: int = 3) -> object:
    """The beginning of a value, which is all that a message shows. The whole may be megabytes."""
    if isinstance(value, list):
        return [abridged(item, levels - 1) for item in value[:20]] if levels else ["..."]
    if isinstance(value, dict):
        items = islice(value.items(), 20) if levels else ()
        return {abridged(key): abridged(item, levels - 1) for key, item in items}
    return value[:80] if isinstance(value, str) else value


def quoted(value: object) -> str:
    """A value as a message shows it: short, and with control characters escaped."""
    if value is None:
        return "empty"
    text = repr(abridged(value))
    return text if len(text) <= 60 else text[:57] + "..."


def unknown(kind: str, name: object, valid: Iterable[str]) -> str:
    """The message for a name that is not among the valid ones, with the nearest that is.

    >>> unknown("VNF", "firewal", ["nat", "firewall"])
    "unknown VNF 'firewal'; did you mean 'firewall'?"
    """
    choices = {choice.lower(): choice for choice in islice(valid, 5000)}
    word = str(abridged(name))[:80].lower()
    nearest = difflib.get_close_matches(word, _likely(word, choices), n=1)
    message = f"unknown {kind} {quoted(name)}"
    if nearest:
        return f"{message}; did you mean {choices[nearest[0]]!r}?"
    return f"{message}; the choices are {', '.join(choices.values())}" if 0 < len(choices) <= 24 else message


def _likely(word: str, choices: Collection[str]) -> Collection[str]:
    """Of many choices, those that begin or end most like the word. To compare it with all takes seconds."""
    if len(choices) <= _FEW_CHOICES:
        return choices
    likely: set[str] = set()
    for direction in (1, -1):
        ordered = sorted(choice[::direction] for choice in choices)
        place = bisect.bisect(ordered, word[::direction])
        likely.update(
            near[::direction] for near in ordered[max(place - _NEIGHBOURS, 0) : place + _NEIGHBOURS]
        )
    return likely
