"""How the kernel's functions are compiled and cached."""

from __future__ import annotations

import contextlib
import os
import re
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import config, extending, njit, types
from numba.core import cgutils, event
from numba.core.typing.templates import AttributeTemplate

from stringer_engine.search import parameters

Function = TypeVar("Function", bound=Callable[..., Any])

# The kernel allocates nothing, and counting references to its arrays would take most of its time.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True, "nogil": True}
_SOURCES = "".join(path.read_text() for path in sorted(Path(__file__).parent.glob("*.py")))
_TUNING = [getattr(parameters, name) for name in re.findall(r"parameters\.([A-Z_]+)", _SOURCES)]
_VERSION = zlib.crc32(f"{_SOURCES}{_TUNING}".encode())


def compiled(function: Function) -> Function:
    """For a function that only the kernel calls."""
    return cast(Function, extending.register_jitable(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """For a small one in the innermost loops."""
    return cast(Function, extending.register_jitable(forceinline=True, **_OPTIONS)(function))


def entry_point(function: Function) -> Function:
    """For a function that Python calls. Its machine code is kept on disk, if some place is writable."""
    # numba would notice a change to the function's own file, but not to the files that it calls into.
    function.__qualname__ += f"_{_VERSION:08x}"
    dispatcher = njit(function, **_OPTIONS)
    try:
        dispatcher.enable_caching()
    except RuntimeError:  # Neither the installation nor the home directory is writable.
        with contextlib.suppress(OSError, RuntimeError):
            config.CACHE_DIR = str(_private_directory())
            dispatcher.enable_caching()
    return cast(Function, dispatcher)


def _private_directory() -> Path:
    """A temporary one that nobody else can write to, since what it holds will be run."""
    directory = Path(tempfile.gettempdir()) / f"stringer-kernel-{os.geteuid()}"
    directory.mkdir(mode=0o700, exist_ok=True)
    status = directory.lstat()
    if status.st_uid != os.geteuid() or status.st_mode & 0o077:
        raise PermissionError(directory)
    return directory


class _Announcer(event.Listener):
    def __init__(self, say: Callable[[str], object]) -> None:
        self._say = say

    def on_start(self, _event: object) -> None:
        self._say("compiling the search, once after each installation; this takes half a minute")
        self._say = bool  # Each inner function starts a compilation of its own.

    def on_end(self, _event: object) -> None:
        """The next stage reports its own progress."""


def announcing(say: Callable[[str], object]) -> contextlib.AbstractContextManager[object]:
    """Meanwhile `say` is told if anything has to be compiled, and not if it is loaded from the cache."""
    return cast(
        contextlib.AbstractContextManager[object], event.install_listener("numba:compile", _Announcer(say))
    )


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
