"""A header's cell as a name and a unit, and the rows that are headers."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from stringer_engine.inputs.errors import quoted
from stringer_engine.inputs.quantities import is_rate_unit, is_time_unit
from stringer_engine.inputs.sheets import vocabulary
from stringer_engine.inputs.sheets.grid import Row
from stringer_engine.inputs.sheets.vocabulary import LIKELY, NARROWING, OWN_NAMES, REQUIRED, SURE, letters

_ORDINAL = rf"\d{{1,2}}(?:st|nd|rd|th)?|{'|'.join(vocabulary.ORDINALS)}"
_STEP = re.compile(rf"(?:{vocabulary.STEP_WORDS})(?:no)?(\d{{1,2}})|({_ORDINAL})(?:{vocabulary.STEP_WORDS})")
_BOUNDARY = re.compile(r"^|(?<=[\s_,/:-])|(?<=[a-z])(?=[A-Z])")
_LONGEST = 200
_KNOWN = [*SURE, *chain(*LIKELY.values()), *vocabulary.ORDINALS, "stage", "hop", "nf", "sf"]
_BEGINNINGS = "|".join(sorted({"[^a-z]*".join(key[:3]) for key in _KNOWN}))
_MAY_BE_KNOWN = re.compile(rf"[\W_]*(?:{_BEGINNINGS}|\d+(?:st|nd|rd|th)|\S*(?:ps|/s))", re.IGNORECASE)


class Heading(NamedTuple):
    text: str
    key: str
    """Its letters and digits, without the unit and the remark."""
    words: frozenset[str]
    unit: str
    remark: str
    """What it has in brackets, if that is no unit."""

    @property
    def step(self) -> int | None:
        """The number in a title such as `VNF 2`."""
        if not (found := _STEP.fullmatch(self.key)):
            return None
        word = found[1] or found[2]
        return vocabulary.ORDINALS.index(word) + 1 if word.isalpha() else int(word.rstrip("stndrh"))

    @property
    def field(self) -> str | None:
        """The field that it surely names."""
        return "vnfs" if self.step is not None else SURE.get(self.key)

    @property
    def candidates(self) -> set[str]:
        """The fields that it may name."""
        return {self.field} if self.field else {field for field, keys in LIKELY.items() if self.key in keys}


def heading(cell: object) -> Heading:
    return _heading(" ".join(unicodedata.normalize("NFKC", str(cell or "")[:_LONGEST]).split()))


@lru_cache(maxsize=4096)
def _heading(text: str) -> Heading:
    """
    >>> [(h.key, h.unit) for h in map(heading, ("Max latency in ms", "rate_mbps", "Port (source)"))]
    [('maxlatency', 'ms'), ('rate', 'mbps'), ('portsource', '')]
    """
    title, *brackets = re.split(r"[(\[]", re.sub(r"(?i)\(e?s\)(?= ?/)", "", text), maxsplit=1)
    remark = "".join(brackets).strip(")]* ")
    if parts := re.fullmatch(r"([^()\[\]]+)[)\]] (\w+)", remark):
        remark = f"{parts[2]} {parts[1]}"  # `Rate (Mbit/s) peak`, as a header of two rows gives it
    words = frozenset(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()))
    if letters(title) not in OWN_NAMES and letters(text) in SURE and _is_said(remark):
        return Heading(text, letters(text), words, "", "")
    unit = ""
    if letters(title) not in SURE:
        title, unit = _without_unit(title)
    if remark and not unit:
        rest, unit = _without_unit(remark)
        unit = unit if vocabulary.BESIDE_UNITS.issuperset(re.findall(r"\w+", rest.lower())) else ""
    key = letters(title)
    if is_rate_unit(unit, is_whole=True) and (not key or f"{key}rate" in LIKELY["rate"]):
        key += "rate"  # `Mbit/s`, `Peak Mbit/s`
    telling = (NARROWING | vocabulary.NO_LIMITS) - {"cidr", "ip"}
    if key not in OWN_NAMES and telling.intersection(re.findall(r"\w+", remark.lower())):
        key += letters(remark)
    return Heading(text, key, words, unit, "" if unit else remark)


def _is_said(remark: str) -> bool:
    return bool(remark) and not _without_unit(remark)[1]


def _without_unit(text: str) -> tuple[str, str]:
    text = text.strip(" :*")
    for boundary in _BOUNDARY.finditer(text):
        unit = re.sub(r"(_| per |_per_)s(ec(ond)?)?$", "/s", text[boundary.start() :], flags=re.IGNORECASE)
        if unit and (is_rate_unit(unit) or is_time_unit(unit)):
            rest = text[: boundary.start()]
            if not (len(unit) == 1 and rest.endswith("/")):  # the end of a unit that is not known
                return re.sub(r"(^|[\s_,])in[\s_]$", "", rest), unit
    return text, ""


def near_names(title: Heading) -> list[str]:
    """The known names of which this may be a misspelling, the likeliest first."""
    plain = unicodedata.normalize("NFKD", title.key).encode("ascii", "ignore").decode()
    slack = 1 + (len(plain) > 7)
    near = [known for known in SURE if abs(len(known) - len(plain)) <= slack and len(known) > 3]
    swaps = {plain[:at] + plain[at : at + 2][::-1] + plain[at + 2 :] for at in range(len(plain) - 1)}
    if len([word for word in title.words if word in title.key]) > 1:
        # `Traffic type` is near to `traffic rate`, but by more than one slip.
        near = [known for known in near if _shortened(known) & _shortened(plain)]
        # `Port in` is one letter from `port min`, but each of its words is a word.
        if all(len(word) < 3 or word in NARROWING for word in title.words):
            return []
    cutoff = 0.75 if len(plain) <= 4 else 0.8
    return [*sorted(swaps.intersection(near)), *difflib.get_close_matches(plain, near, 5, cutoff)]


def _shortened(key: str) -> set[str]:
    return {key[:at] + key[at + 1 :] for at in range(len(key) + 1)}


def may_be_title(cell: object) -> bool:
    """A quick look at how it begins, which rules out most cells of a long table."""
    return isinstance(cell, str) and _MAY_BE_KNOWN.match(unicodedata.normalize("NFKC", cell[:24])) is not None


def score(cells: Iterable[object]) -> int:
    """How many of these cells name a field."""
    return len({h.key for h in map(heading, filter(may_be_title, cells)) if h.candidates})


def lacking(headings: Sequence[Heading]) -> list[str]:
    """The required fields for which there is no column."""
    free = {h.key: h.candidates for h in headings if h.candidates}
    missing = []
    for field in ("vnfs", "rate", "name"):
        able = sorted((key for key in free if field in free[key]), key=lambda key: len(free[key]))
        if able:
            del free[able[0]]
        else:
            missing.append(field)
    return [field for field in REQUIRED if field in missing]


def missing_column(field: str, headings: Sequence[Heading]) -> str:
    """The message for a required field that has no column."""
    message = f"the column {field!r} is missing"
    alike = [
        quoted(title.text)
        for title in headings
        if not title.candidates and (is_rate_unit(title.unit, True) or title.words & {"rate", "bandwidth"})
    ]
    if field != "rate" or not alike:
        return message
    if len(alike) > 1:
        return (
            f"{message}; in place of {' and '.join(alike[:2])}, give one Rate with all of a chain's traffic"
        )
    return f"{message}; if {alike[0]} is each chain's whole rate, call it Rate and keep its unit, in brackets"


def is_header(headings: Sequence[Heading]) -> bool:
    """Whether it has each required column, one of them perhaps misspelt."""
    missing = lacking(headings)
    strangers = (h for h in headings if h.key and not h.candidates and h.key not in vocabulary.NOTES)
    return not missing or (
        len(missing) == 1 and any(SURE[near] in missing for h in strangers for near in near_names(h))
    )


def stacked(top: Row, bottom: Row) -> tuple[list[Heading], bool] | None:
    """Two rows as one header, as with `Source` over `IP` and `Port`, or `Rate` over `Mbit/s`.

    Also whether that uses every cell of the upper one. None unless each adds something to the other.
    """
    headings, upper = [], None
    top_adds = bottom_adds = False
    is_all_used = True
    for column in range(max(len(top.cells), len(bottom.cells))):
        # A text file keeps only the first cell of a merged title.
        upper = top[column] or (upper if bottom[column] and bottom[column - 1] else None)
        above, below = heading(top[column]), heading(bottom[column])
        both = (heading(f"{a} {b}") for a, b in ((upper, below.text), (below.text, upper)) if a and b)
        if not (below.key or below.unit or below.remark) or below.text == above.text:
            chosen = above
            top_adds |= bool(above.candidates)
        elif above.unit and below.text.strip("()[]") == above.unit:
            chosen, top_adds, bottom_adds = above, True, True
        elif joint := next(
            (h for h in both if h.candidates and (top[column] or not below.field or h.field)), None
        ):
            chosen, top_adds, bottom_adds = joint, True, True
        elif below.candidates and not NARROWING & above.words:
            chosen, bottom_adds = below, True
            is_all_used &= not above.text
        elif above.candidates and not (
            below.key.isalpha() and column in top.from_left | {c - 1 for c in top.from_left}
        ):
            return None
        else:
            chosen = heading(f"{above.text} {below.text}")
        headings.append(chosen)
    return (headings, is_all_used) if top_adds and bottom_adds else None
