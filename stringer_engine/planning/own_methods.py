"""A user's function as a method. It runs in a child process, and its layout is checked like any other."""

from __future__ import annotations

import contextlib
import pkgutil
import re
import sys
import time
import traceback
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from importlib.metadata import entry_points

from stringer_engine.errors import MethodError, unknown
from stringer_engine.model.arguments import wrong_parts
from stringer_engine.model.plan import Layout, Objective
from stringer_engine.model.problem import Path, Problem
from stringer_engine.model.rules import layout_faults, violations
from stringer_engine.search.child import stream
from stringer_engine.search.task import Candidate, Task

Place = Callable[[Problem, Objective, Layout | None, float], Layout]
GROUP = "stringer.methods"
GRACE_SECONDS = 1.0
"""What a method may take beyond its time limit, since it cannot stop at the very instant."""
_MOST_FAULTS = 5


def registered_methods() -> list[str]:
    """The names that installed packages give in the entry point group `stringer.methods`."""
    return sorted(entry_points(group=GROUP).names)


def find(method: str | Place, built_in: Collection[str]) -> tuple[str, Place]:
    """A name for a function, and the function for a registered name or for `module:function`."""
    if callable(method):
        return getattr(method, "__name__", type(method).__name__), method
    if ":" not in method and method not in registered_methods():
        raise MethodError(unknown("method", method, [*built_in, *registered_methods()]))
    try:
        with contextlib.redirect_stdout(sys.stderr):
            place = (
                pkgutil.resolve_name(method) if ":" in method else entry_points(group=GROUP)[method].load()
            )
    except (Exception, SystemExit) as error:
        raise MethodError(f"{method} cannot be loaded: {_described(error)}") from error
    if not callable(place):
        raise MethodError(f"{method} is not a function")
    return method, place


def run(name: str, place: Place, task: Task, _found: Candidate) -> Candidate | None:
    """A stage. Raises MethodError if the function fails, overruns or returns an invalid layout."""
    problem, seconds = replace(task.problem, chains=tuple(task.chains)), max(task.seconds_left, 0.0)

    def job(send: Callable[[Layout | str], None]) -> None:
        sys.stdout = sys.stderr
        try:
            layout = place(problem, task.objective, task.current, seconds)
        except (Exception, SystemExit) as error:
            return send(f"raised {_described(error)}")
        fault = next(wrong_parts("what it returns", layout, Layout), None)
        return send(f"returned an invalid layout: {fault}" if fault else _plain(layout))

    deadline = time.monotonic() + seconds + GRACE_SECONDS
    with contextlib.closing(stream(job, deadline, is_quiet=False)) as messages:
        answer = next(filter(None, messages), None)
    if answer is None:
        is_late = time.monotonic() >= deadline
        answer = f"overran its {seconds:.3g} s, and was stopped" if is_late else "ended without an answer"
    if isinstance(answer, str):
        raise MethodError(f"the method {name} {answer}")
    if faults := list(_faults(task, problem, answer)):
        more = f"; and {len(faults) - _MOST_FAULTS:,} more" * (len(faults) > _MOST_FAULTS)
        raise MethodError(
            f"the method {name} returned an invalid layout: {'; '.join(faults[:_MOST_FAULTS])}{more}"
        )
    return task.candidate(answer.paths)


def _plain(layout: Layout) -> Layout:
    """With tuples and floats, whichever sequences and numbers it was built from."""
    return Layout(
        {server: tuple(vnfs) for server, vnfs in layout.placement.items()},
        {
            name: tuple(Path(tuple(map(str, path.servers)), float(path.share)) for path in paths)
            for name, paths in layout.paths.items()
        },
    )


def _faults(task: Task, problem: Problem, layout: Layout) -> Iterator[str]:
    names = {chain.name for chain in problem.chains}
    faults = [f"there is no chain {name!r}" for name in layout.paths if name not in names]
    faults += [f"{field}: {fault}" for field, fault in layout_faults(task.tree, problem.chains, layout)]
    yield from faults
    if not faults:
        figures = task.figures(layout.paths)
        yield from violations(figures, layout.paths)
        left_out = [chain for chain in problem.chains if chain.name not in layout.paths]
        if problem.strict_priority and left_out:
            blocker = max(left_out, key=lambda chain: chain.priority)
            for chain in (chain for chain in figures.chains if chain.priority < blocker.priority):
                yield f"under strict_priority, {chain.name} may not be deployed without {blocker.name}"
        if figures.servers_used > task.budget:
            yield f"it uses {figures.servers_used:,} servers, and max_servers is {task.budget:,}"


def _described(error: BaseException) -> str:
    """The exception, and the last line that led to it in the user's own file."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename != __file__ and not re.search(r"importlib|pkgutil\.py", frame.filename)
    ]
    own = [
        f" ({frame.filename}, line {frame.lineno})"
        for frame in frames
        if frame.filename == frames[0].filename
    ]
    return f"{type(error).__name__}: {error}{''.join(own[-1:])}"
