"""Make the `Topo` that `--custom` and `--topo` name, as `mn` would."""

import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mininet.topo import LinearTopo, MinimalTopo, SingleSwitchReversedTopo, SingleSwitchTopo, Topo
from mininet.topolib import TorusTopo, TreeTopo
from mininet.util import splitArgs

from topologies.lab.errors import LabError

BUILT_IN = {
    "linear": LinearTopo,
    "minimal": MinimalTopo,
    "reversed": SingleSwitchReversedTopo,
    "single": SingleSwitchTopo,
    "torus": TorusTopo,
    "tree": TreeTopo,
}


def load_topo(custom: Sequence[str], topo: str | None) -> Any:
    """`topo` is NAME[,ARGS]. It may be left out if the files define only one."""
    files = [
        Path(name) for given in custom for name in ([given] if Path(given).is_file() else given.split(","))
    ]
    own = {name: make for file in files for name, make in _topos_in(file).items()}
    if files and not own and (topo or "").partition(",")[0] not in BUILT_IN:
        raise LabError(f"{files[0]} names no topology: add a line such as topos = {{'mine': MyTopo}}")
    if topo is None and len(own) > 1:
        raise LabError(f"choose a topology with --topo: {', '.join(own)}")
    name, arguments, keywords = splitArgs(topo or next(iter(own)))
    known = {**BUILT_IN, **own}
    if name not in known:
        raise LabError(f"--topo: there is no topology called {name}; there are {', '.join(sorted(known))}")
    try:
        made = known[name](*arguments, **keywords)
    except Exception as error:
        raise LabError(f"--topo {topo or name}: {_explain(error, files)}") from error
    if not isinstance(made, Topo):
        raise LabError(f"--topo {name} gives a {type(made).__name__}, not a Mininet Topo")
    return made


def _topos_in(file: Path) -> dict[str, Any]:
    try:
        source = file.read_bytes()
    except OSError as error:
        raise LabError(f"cannot read {file}: {error.strerror}") from error
    sys.path.append(str(file.absolute().parent))
    names: dict[str, Any] = {"__name__": file.stem, "__file__": str(file)}
    try:
        exec(compile(source, str(file), "exec"), names)
    except SystemExit as error:
        raise LabError(f"{file} exits when read: put its script under if __name__ == '__main__'") from error
    except Exception as error:
        raise LabError(_explain(error, [file])) from error
    if not isinstance(topos := names.get("topos", {}), dict):
        raise LabError(f"{file}: topos must be a dict, such as {{'mine': MyTopo}}")
    return topos


def _explain(error: Exception, files: Sequence[Path]) -> str:
    """The error, at the last line of the user's own that led to it."""
    lines = [frame for frame in traceback.extract_tb(error.__traceback__) if Path(frame.filename) in files]
    place, message = f"{lines[-1].filename}, line {lines[-1].lineno}: " if lines else "", str(error)
    if isinstance(error, SyntaxError):
        place, message = f"{error.filename}, line {error.lineno}: ", error.msg
    return f"{place}{type(error).__name__}: {' '.join(message.split())}"
