"""The engine's imports run one way, in the order in which docs/architecture.md lists its parts."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import stringer_engine

PACKAGE = Path(stringer_engine.__file__).parent
GUIDE = (Path(__file__).parents[2] / "docs/architecture.md").read_text()
SECTION = GUIDE[GUIDE.index("## The engine") : GUIDE.index("## The controller")]
PARTS = re.findall(r"`(\w+)`", "".join(re.findall(r"(?m)^\|([^|]*)\|", SECTION)))
MODULES = {".".join(file.relative_to(PACKAGE).with_suffix("").parts): file for file in PACKAGE.rglob("*.py")}
del MODULES["__init__"]


def imported_by(module):
    """The engine's modules that it imports, also inside functions."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.ImportFrom):
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names)):
                if (own := name.removeprefix("stringer_engine.")) != name and own in MODULES:
                    yield own


def test_each_part_imports_only_from_those_listed_before_it():
    assert {module.split(".")[0] for module in MODULES} == set(PARTS)
    upwards = [
        f"{module} imports {other}"
        for module in MODULES
        for other in imported_by(module)
        if PARTS.index(other.split(".")[0]) > PARTS.index(module.split(".")[0])
    ]
    assert upwards == []


def test_no_modules_import_each_other_in_a_circle():
    order = TopologicalSorter({module: set(imported_by(module)) for module in MODULES}).static_order()
    assert set(order) == set(MODULES)


def test_every_parameter_is_used():
    source = "".join(file.read_text() for file in MODULES.values())
    tuning = MODULES["search.parameters"].read_text()
    names = re.findall(r"[A-Z][A-Z_]+", " ".join(re.findall(r"(?m)^ *([A-Z_, ]+) =", tuning)))
    assert len(names) > 100
    assert [name for name in names if not re.search(rf"(parameters\.|Share\.|import ){name}\b", source)] == []
