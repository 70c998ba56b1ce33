"""Inputs at several limits at once: each command must end in its result or in one line, within 2 GB."""

from __future__ import annotations

import contextlib
import json
import os
import random
import re
import resource
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click

from engine_benchmark.measuring import Settings, heading, row
from stringer_engine.planning.methods import METHODS

LIMIT = 2 * 10**9
_PATIENCE = 900.0
_BAD_INPUT = 2
_PROGRESS = re.compile(r"\[ *\d+ s\] ")


@dataclass(frozen=True)
class Case:
    servers: int = 100_000
    vnfs: int = 256
    types: int = 64
    switches: int = 2_551
    levels: int = 3
    chains: int = 1_000
    length: int = 4
    endpoints: int = 0
    load: float = 1.0
    """At 1 the chains would fill about a third of the servers."""
    constrained: bool = False
    """Slots, link rates, and chains with limits on hops and latency, unsplittable or kept apart."""


_DEEP = Case(switches=20_000, levels=16, endpoints=100_000, constrained=True)
CASES = {
    "types": Case(),
    "many-chains": Case(chains=100_000, length=2),
    "long-chains": Case(length=32),
    "deep": _DEEP,
    "small-tree": Case(servers=512, switches=41, chains=100_000, length=32),
    "solver": Case(servers=4_096, switches=265, chains=2_000, length=8),
    "one-step": Case(chains=5, length=1, load=0.001),
    "everything": replace(_DEEP, chains=100_000, length=32),
}
COMMANDS = {
    **{method: ("plan", "--method", method) for method in METHODS},
    "frontier": ("frontier",),
    "evaluate": ("evaluate", "plan.json"),
    "simulate": ("simulate", "plan.json", "--packets", "1000"),
}


@dataclass(frozen=True)
class Run:
    status: int
    errors: list[str]
    resident: int
    seconds: float

    @property
    def is_refusal(self) -> bool:
        """Running out of memory is no refusal, however politely it is said."""
        return self.status == _BAD_INPUT and len(self.errors) == 1 and "too large" in self.errors[0]

    @property
    def keeps_the_rule(self) -> bool:
        remarks = ("Rejected ", "Warning: ", "plan.json: ", "and ")
        has_result = self.status in (0, 3) and all(line.startswith(remarks) for line in self.errors)
        knows_no_endpoints = self.status == _BAD_INPUT and [e[:9] for e in self.errors] == ["--method:"]
        return self.resident < LIMIT and (has_result or self.is_refusal or knows_no_endpoints)

    def __str__(self) -> str:
        if self.keeps_the_rule:
            return "one line" if self.status == _BAD_INPUT else "result"
        return f"FAILED: status {self.status}, {self.errors[-1][:100] if self.errors else 'no message'}"


def within_memory(settings: Settings) -> None:
    heading("Case", "Command", "Ends in", "Resident GB", "Seconds", "Under `ulimit -v`")
    failures = 0
    for name in settings.cases or (list(CASES)[:1] if settings.quick else CASES):
        with tempfile.TemporaryDirectory() as folder:
            write_case(CASES[name], Path(folder), settings.seed)
            for command in settings.commands or COMMANDS:
                verb, *rest = COMMANDS[command]
                arguments = [verb, "problem.json", *rest, "--json"]
                free, capped = (run(arguments, Path(folder), capped=capped) for capped in (False, True))
                row(name, command, free, f"{free.resident / 1e9:.2f}", f"{free.seconds:.0f}", capped)
                failures += not (free.keeps_the_rule and capped.keeps_the_rule)
    if failures:
        raise click.ClickException(f"{failures} did not end in a result or in one line within 2 GB.")


def run(arguments: Sequence[str], folder: Path, *, capped: bool) -> Run:
    """`stringer` in a process of its own, whose address space may be `capped`."""

    def cap() -> None:
        if capped:
            resource.setrlimit(resource.RLIMIT_AS, (LIMIT, LIMIT))

    command, began, resident = (
        [str(Path(sys.executable).with_name("stringer")), *arguments],
        time.monotonic(),
        0,
    )
    with tempfile.TemporaryFile("w+") as errors:
        child = subprocess.Popen(
            command, cwd=folder, stdout=subprocess.DEVNULL, stderr=errors, preexec_fn=cap
        )
        while not (ended := os.wait4(child.pid, os.WNOHANG))[0]:
            resident = max(resident, _resident(child.pid))
            if resident > 2 * LIMIT or time.monotonic() > began + _PATIENCE:
                os.kill(child.pid, signal.SIGKILL)
            time.sleep(0.02)
        child.returncode = os.waitstatus_to_exitcode(ended[1])
        errors.seek(0)
        resident = max(resident, ended[2].ru_maxrss * 1024)
        said = [line for line in errors.read().splitlines() if not _PROGRESS.match(line)]
        return Run(child.returncode, said, resident, time.monotonic() - began)


def _resident(pid: int) -> int:
    """Of a process and its descendants. Pages that they share count once for each."""
    with contextlib.suppress(OSError):
        pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        return pages * resource.getpagesize() + sum(_resident(int(child)) for child in children)
    return 0


def write_case(case: Case, folder: Path, seed: int) -> None:
    """problem.json, and plan.json with one path for each chain."""
    draw = random.Random(seed)
    switches, racks = _switches(case)
    vnfs = [f"{number:x}" for number in range(case.vnfs)]
    links = {"link_rate": 1e9} if case.constrained else {}
    servers = [
        {"name": f"{n:x}", "parent": racks[n * len(racks) // case.servers], "type": f"t{n % case.types}"}
        | ({"slots": 4, **links} if case.constrained and n % 4 == 0 else {})
        for n in range(case.servers)
    ]
    chains, paths = [], {}
    for number in range(case.chains):
        steps = draw.choices(range(case.vnfs), k=case.length)
        rate = round(draw.uniform(250, 750) * case.load * case.servers / case.chains / case.length, 2)
        chains.append({"name": f"c{number}", "vnfs": " ".join(vnfs[step] for step in steps), "rate": rate})
        if case.endpoints and number % 2:
            chains[-1] |= {end: f"h{draw.randrange(case.endpoints)}" for end in ("ingress", "egress")}
        if case.constrained:
            rules: list[dict[str, Any]] = [{"max_hops": 6 * case.levels + 2 * case.length}]
            rules += [
                {"max_latency": "900 ms"},
                {"splittable": False},
                {"apart_from": [f"c{number - 1}"]},
                {},
            ]
            chains[-1] |= rules[number % len(rules)]
        hosts = [step + case.vnfs * draw.randrange(case.servers // case.vnfs) for step in steps]
        paths[f"c{number}"] = {"paths": [{"servers": [f"{host:x}" for host in hosts]}]}
    problem = {
        "vnfs": {v: {"rate": {f"t{t}": draw.randrange(1000, 2000) for t in range(case.types)}} for v in vnfs},
        "switches": [switch | links for switch in switches],
        "servers": servers,
        "chains": chains,
    }
    if case.endpoints:
        problem["endpoints"] = [
            {"name": f"h{n}", "parent": draw.choice(racks)} for n in range(case.endpoints)
        ]
    plan = {"placement": {f"{n:x}": [vnfs[n % case.vnfs]] for n in range(case.servers)}, "chains": paths}
    for name, document in (("problem.json", problem), ("plan.json", plan)):
        (folder / name).write_text(json.dumps(document, separators=(",", ":")))


def _switches(case: Case) -> tuple[list[dict[str, Any]], list[str]]:
    """A root, equal layers below it, and all the other switches as racks; and the names of those."""
    width = round(case.switches**0.5)
    layers = [1, *[width] * (case.levels - 2), case.switches - 1 - width * (case.levels - 2)]
    switches: list[dict[str, Any]] = [{"name": "w0.0", "rate": 1e9}]
    for level, count in enumerate(layers[1:], 1):
        switches += [
            {"name": f"w{level}.{n}", "parent": f"w{level - 1}.{n * layers[level - 1] // count}", "rate": 1e9}
            for n in range(count)
        ]
    return switches, [switch["name"] for switch in switches[-layers[-1] :]]
