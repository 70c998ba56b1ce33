"""Imports run one way, in the order in which docs/architecture.md lists the folders."""

import ast
import re
from pathlib import Path

import ryu_apps

PACKAGE = Path(ryu_apps.__file__).parent
GUIDE = (Path(__file__).parents[2] / "docs/architecture.md").read_text()
FOLDERS = re.findall(r"^\| `(\w+)/` \|", GUIDE, re.MULTILINE)


def imports():
    for file in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield file.relative_to(PACKAGE), node.module
            elif isinstance(node, ast.Import):
                yield from ((file.relative_to(PACKAGE), alias.name) for alias in node.names)


def test_a_folder_imports_only_from_those_listed_before_it():
    assert {file.parent.name for file in PACKAGE.glob("*/__init__.py")} == set(FOLDERS)
    for file, module in imports():
        if len(file.parts) > 1 and module.startswith("ryu_apps"):
            assert module.split(".")[1] in FOLDERS[: FOLDERS.index(file.parts[0]) + 1], (
                f"{file} imports {module}"
            )


def test_the_controller_uses_only_the_engines_public_modules_and_its_readers():
    used = {module for _, module in imports() if module.startswith("stringer_engine")}
    others = {module for module in used if not module.startswith("stringer_engine.inputs.")}
    assert others == {"stringer_engine", "stringer_engine.command_line", "stringer_engine.errors"}
