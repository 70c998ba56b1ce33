"""Reading Stringer's files from Python, with the checks and messages of the `stringer` command."""

from stringer_engine.errors import InputError, InputWarning
from stringer_engine.inputs.plans import read_layout
from stringer_engine.inputs.problems import read_problem

__all__ = ["InputError", "InputWarning", "read_layout", "read_problem"]
