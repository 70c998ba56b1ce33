"""How the kernel's functions are compiled and cached."""

from __future__ import annotations

import contextlib
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import extending, njit, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate

Function = TypeVar("Function", bound=Callable[..., Any])

# The kernel allocates nothing, and counting references to its arrays would take most of its time.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True, "nogil": True}
_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


def compiled(function: Function) -> Function:
    """For a function that only the kernel calls."""
    return cast(Function, extending.register_jitable(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """For a small one in the innermost loops."""
    return cast(Function, extending.register_jitable(forceinline=True, **_OPTIONS)(function))


def entry_point(function: Function) -> Function:
    """For a function that Python calls. Its machine code is kept on disk, if some place is writable."""
    # numba would notice a change to the function's own file, but not to the files that it calls into.
    function.__qualname__ += f"_{_SOURCES:08x}"
    dispatcher = njit(function, **_OPTIONS)
    with contextlib.suppress(RuntimeError):
        dispatcher.enable_caching()
    return cast(Function, dispatcher)


class _Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"reference to {target.instance_class.__name__}")


@extending.register_model(_Reference)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, models: Any, kind: _Reference) -> None:
        super().__init__(models, kind, models.lookup(kind.target).get_value_type().as_pointer())


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        return kind.target[kind.target.fields.index(name)]


@extending.lower_getattr_generic(_Reference)
def _field(_context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, pointer, 0, kind.target.fields.index(name)))


@extending.intrinsic
def by_reference(_context: Any, target: Any) -> Any:
    """A named tuple that is passed as one pointer. numba would copy all of it for each call."""
    return _Reference(target)(target), lambda _c, builder, _s, values: cgutils.alloca_once_value(
        builder, values[0]
    )
