"""What people expect of any command."""

import csv
import io
import json
import subprocess
import sys
import sysconfig
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

import ryu_apps
import stringer_engine
from ryu_apps import launcher
from ryu_apps.ctl import commands as ctl
from stringer_engine import cli
from tests.engine.problems import EXAMPLES
from topologies import cli as lab

SCRIPTS = Path(sysconfig.get_path("scripts"))
PROGRAMS = {
    "stringer": cli.main,
    "stringerctl": ctl.main,
    "stringer-lab": lab.commands,
    "stringer-controller": launcher.main,
}
QUICKLY = ["--method", "heuristic", "--time-limit", "0"]


def run(words, given=None, status=0, program=cli.main):
    done = CliRunner().invoke(program, list(map(str, words)), given, catch_exceptions=False)
    assert done.exit_code == status, done.output
    return done


@pytest.mark.parametrize("name", PROGRAMS)
def test_every_command_takes_h_and_version(name):
    program = PROGRAMS[name]
    for words in ([], *([command] for command in getattr(program, "commands", ()))):
        assert run([*words, "-h"], program=program).stdout.startswith("Usage:")
        assert ", version 0." in run([*words, "--version"], program=program).stdout


@pytest.mark.parametrize(
    ("words", "status", "expected"),
    [
        ("--version", 0, "stringer-vnf, version 0."),
        ("try nat --port 1 --port 2", 2, "--port takes one value"),
        ("try nat --set a=1 --set a=2", 2, "--set gives a variable two values"),
    ],
)
def test_the_vnf_launcher_has_the_same_habits(words, status, expected):
    done = subprocess.run(
        [SCRIPTS / "stringer-vnf", *words.split()], capture_output=True, text=True, check=False
    )
    assert (done.returncode, expected in done.stdout + done.stderr) == (status, True)


def test_the_options_of_a_command_that_the_lab_runs_are_that_commands():
    context = lab.execute.make_context("exec", ["h1", "ls", "-lh", "--version"])
    assert context.params == {"host": "h1", "command": ("ls", "-lh", "--version")}


def test_no_command_loses_a_repeated_option():
    checked = 0
    for program in PROGRAMS.values():
        for command in (program, *getattr(program, "commands", {}).values()):
            for option in command.params:
                if isinstance(option, click.Option) and not (option.is_flag or option.multiple):
                    with pytest.raises(click.UsageError, match="takes one value, but was given '2' and '4'"):
                        command.make_context("x", [option.opts[0], "2", option.opts[-1], "4"])
                    checked += 1
    assert checked > 50
    assert (
        "a VNF is given two rates"
        in run(["run", "--rate=nat=1", "--rate=nat=2", "true"], None, 2, lab.commands).stderr
    )


def test_an_option_may_be_repeated_with_the_same_value():
    assert run(["generate", "--seed", "1", "--seed", "1"]).stdout == run(["generate", "--seed", "1"]).stdout


def test_a_dash_is_standard_input():
    problem, chains = EXAMPLES / "problem.yaml", EXAMPLES / "chains.csv"
    assert "4 of 4 chains" in run(["plan", "-", *QUICKLY], problem.read_text()).stdout
    plan = run(["plan", problem, "--chains", "-", "--json", *QUICKLY], chains.read_text()).stdout
    assert "5 of 5 chains" in run(["evaluate", problem, "-", "--chains", chains], plan).stdout
    assert run(["plan", "-"], "", 2).stderr == "standard input: is empty\n"
    assert "can stand for only one file" in run(["plan", "-", "--chains", "-"], "", 2).stderr


def test_a_site_file_can_be_checked_from_standard_input_with_its_warnings():
    site = (
        (Path(ryu_apps.__file__).with_name("examples") / "site.yaml").read_text().replace("10 Gbit/s", "10G")
    )
    words = [SCRIPTS / "stringer-controller", "--check", "-"]
    done = subprocess.run(words, input=site, capture_output=True, text=True, check=True)
    assert "is valid: 4 servers" in done.stdout
    assert done.stderr.startswith("Warning: /dev/stdin: link_rate: '10G' is 10,000,000,000 packets a second")


def test_all_shows_every_row():
    problem = run(["generate", "--servers", "64"]).stdout
    names = {chain["name"] for chain in json.loads(problem)["chains"]}
    assert "and 15 more; --all lists them" in run(["plan", "-", *QUICKLY], problem).stdout
    assert names <= set(run(["plan", "-", "--all", *QUICKLY], problem).stdout.split())


def test_a_target_may_be_a_percentage_and_a_time_limit_may_have_a_unit():
    line = ["plan", EXAMPLES / "problem.yaml", "--target-utilization", "1%", "--time-limit", "50 ms"]
    assert "meets the target of 1.0%" in run(line).stdout
    assert "90000.0 is not in the range" in run([*line[:-1], "25h"], status=2).stderr


def test_a_summary_in_place_of_a_plan_is_told_what_to_print(tmp_path):
    problem, summary = EXAMPLES / "problem.yaml", tmp_path / "plan"
    summary.write_bytes(run(["plan", problem, *QUICKLY]).stdout_bytes)
    assert "print it with --csv or --json" in run(["evaluate", problem, summary], status=2).stderr


def test_a_printed_rate_can_be_typed_back():
    row = next(
        line
        for line in run(["plan", EXAMPLES / "problem.yaml", *QUICKLY]).stdout.splitlines()
        if "web" in line
    )
    assert "1400" in row.split()


def test_a_plan_as_csv_is_read_back_as_the_plan_and_as_the_chains(tmp_path):
    problem, chains, table = EXAMPLES / "problem.yaml", tmp_path / "chains.json", tmp_path / "plan.csv"
    listed = [
        {
            "name": "=HYPERLINK(1)",
            "vnfs": ["nat", "firewall"],
            "rate": 2000,
            "max_latency": 2.5,
            "priority": 1,
        },
        {"name": "+é, @x", "vnfs": ["ids"], "rate": 1.125, "splittable": False},
        {"name": "huge", "vnfs": ["nat"], "rate": 10**6},
    ]
    chains.write_text(json.dumps(listed))
    planning = ["plan", problem, "--chains", chains, *QUICKLY]
    plan = json.loads(run([*planning, "--json"], status=3).stdout)
    table.write_bytes(run([*planning, "--csv"], status=3).stdout_bytes)
    rows = list(csv.DictReader(io.StringIO(table.read_text("utf-8-sig"))))
    assert len(rows) > len(listed)
    table.write_text("Plan for May\n" + table.read_text("utf-8-sig") + "Total,,1002001,,,,,2\n")
    assert {row["name"]: row["state"] for row in rows if row["rate"]} == {
        "'=HYPERLINK(1)": "deployed",
        "'+é, @x": "deployed",
        "huge": "rejected",
    }
    scored = json.loads(run(["evaluate", problem, table, "--chains", table, "--json"], status=3).stdout)
    assert scored["placement"] == plan["placement"]
    assert scored["latency"] == pytest.approx(plan["latency"])
    kept = run([*planning, "--keep", table, "--csv"], status=3).stdout_bytes.decode("utf-8-sig")
    assert [row["priority"] for row in csv.DictReader(io.StringIO(kept)) if row["rate"]] == ["1", "0", "0"]
    with pytest.warns(stringer_engine.InputWarning):
        assert stringer_engine.read_problem(problem, table) == stringer_engine.read_problem(problem, chains)


@pytest.mark.parametrize(
    ("words", "title"),
    [(["frontier"], "peak utilization"), (["simulate", "--packets", "200"], "simulated latency (s)")],
)
def test_the_other_results_come_as_csv_too(words, title):
    text = run([*words, EXAMPLES / "problem.yaml", "--csv", *QUICKLY]).stdout
    values = [float(row[title]) for row in csv.DictReader(io.StringIO(text))]
    assert values
    assert all(0 < value < 1 for value in values)


def test_output_to_a_full_disk_ends_in_one_line():
    with Path("/dev/full").open("w") as full:
        done = subprocess.run(
            [SCRIPTS / "stringer", "generate"], stdout=full, stderr=subprocess.PIPE, text=True, check=False
        )
    assert (done.returncode, done.stderr) == (1, "Error: cannot write the output: No space left on device\n")


def test_the_vnf_launcher_reports_a_full_disk_in_one_line_too():
    with Path("/dev/full").open("w") as full:
        words = [SCRIPTS / "stringer-vnf", "--version"]
        done = subprocess.run(words, stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert (done.returncode, done.stderr) == (1, "stringer-vnf: [Errno 28] No space left on device\n")


def test_running_out_of_memory_ends_in_one_line(monkeypatch):
    monkeypatch.setattr(stringer_engine, "solve", lambda *_, **__: bytearray(2**60))
    done = run(["plan", EXAMPLES / "problem.yaml"], status=1)
    assert done.output == "Error: there is not enough memory for this input\n"


def test_the_commands_that_plan_nothing_load_nothing_slow():
    code = "import sys, ryu_apps.ctl.commands, topologies.cli\n"
    code += "sys.exit(bool({'numpy', 'pydantic'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
