"""Keeps a spreadsheet from taking a cell's text for a formula, and undoes that in reading."""

import re

# Where the list separator is a semicolon, a spreadsheet also starts a cell at one, and at any line break.
_START = r"(^|[;\t\r\n])"
_FORMULA = "(?=['\" ]*[-=+@\N{FULLWIDTH EQUALS SIGN}\N{FULLWIDTH PLUS SIGN}\N{FULLWIDTH COMMERCIAL AT}])"
_TO_GUARD, _GUARDED = re.compile(_START + _FORMULA), re.compile(f"{_START}'{_FORMULA}")


def guarded(text: str) -> str:
    """
    >>> guarded("=1+1"), guarded("a-b")
    ("'=1+1", 'a-b')
    """
    return _TO_GUARD.sub(r"\1'", text)


def unguarded(text: str) -> str:
    return _GUARDED.sub(r"\1", text) if "'" in text else text
