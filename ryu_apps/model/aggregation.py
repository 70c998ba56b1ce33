"""Route aggregation: the same longest matches from fewer prefixes."""

import bisect
from collections.abc import Iterator, Sequence
from typing import NamedTuple


class Labelled(NamedTuple):
    value: int
    length: int
    label: int


class _Subtree(NamedTuple):
    labels: frozenset[int]
    """Any of these, given to the whole subtree, leaves the fewest exceptions inside it."""
    halves: tuple["_Subtree", ...] = ()


def fewest_prefixes(prefixes: Sequence[Labelled], bits: int) -> Iterator[Labelled]:
    """The fewest whose longest match gives each address the same label, with 0 for no match.

    The method is that of Draves and others, "Constructing optimal IP routing tables".

    >>> hosts = [Labelled(address, 4, label=1) for address in range(1, 8)]
    >>> [tuple(prefix) for prefix in fewest_prefixes(hosts, bits=4)]
    [(0, 1, 1), (0, 4, 0)]
    """

    def survey(inside: Sequence[Labelled], value: int, length: int, label: int) -> _Subtree:
        if inside and inside[0].length == length:
            label, inside = inside[0].label, inside[1:]
        if not inside:
            return _Subtree(frozenset([label]))
        middle = value | 1 << bits - length - 1
        split = bisect.bisect_left(inside, (middle,))
        low, high = (
            survey(inside[:split], value, length + 1, label),
            survey(inside[split:], middle, length + 1, label),
        )
        return _Subtree(low.labels & high.labels or low.labels | high.labels, (low, high))

    def choose(tree: _Subtree, value: int, length: int, label: int) -> Iterator[Labelled]:
        if label not in tree.labels:
            label = min(tree.labels)
            yield Labelled(value, length, label)
        for bit, half in enumerate(tree.halves):
            yield from choose(half, value | bit << bits - length - 1, length + 1, label)

    return choose(survey(sorted(prefixes), 0, 0, 0), 0, 0, 0)
