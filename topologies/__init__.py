"""Stringer in Mininet: `attach` it to a network of your own, or build one of the shipped topologies.

Each name is imported when it is first used, since `stringer-vnf` and the pytest plugin import this package.
"""

import importlib

TYPE_CHECKING = False  # importing `typing` for it would take longer than all the rest
if TYPE_CHECKING:
    from topologies.attachment import Stringer, attach
    from topologies.lab.errors import LabError, Refusal
    from topologies.shapes import FatTree, LeafSpine, Tree

__all__ = ["FatTree", "LabError", "LeafSpine", "Refusal", "Stringer", "Tree", "attach"]

_MODULE_OF = {
    **dict.fromkeys(("Stringer", "attach"), "attachment"),
    **dict.fromkeys(("LabError", "Refusal"), "lab.errors"),
    **dict.fromkeys(("FatTree", "LeafSpine", "Tree"), "shapes"),
}


def __getattr__(name: str) -> object:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
