"""The `stringer` command, as a user runs it."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import threading

import pytest
from click.testing import CliRunner
from pytest import approx

from stringer_engine.bounds.peak import PeakBound
from stringer_engine.cli import main, progress
from tests.engine.problems import EXAMPLES


@pytest.fixture
def stringer(tmp_path, monkeypatch):
    """Runs a command line among copies of the examples, and checks its exit status."""
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def run(line, status=0, save=None):
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == status, result.output
        if save:
            (tmp_path / save).write_text(result.stdout)
        return result

    return run


def test_plan_prints_a_summary(stringer):
    # 2,250 visits a second on two NATs of 1,800.
    text = stringer("plan problem.yaml").stdout
    assert "4 of 4 chains on 8 of 16 servers" in text
    assert "Peak utilization 62.5%: optimal" in text
    assert "balancer > nat > firewall" in text


def test_plan_prints_the_documented_json(stringer):
    plan = json.loads(stringer("plan problem.yaml --chains chains.csv --max-servers 12 --json").stdout)
    figures = {"max_utilization", "lower_bound", "servers_used", "latency", "utilization", "violations"}
    assert set(plan) == {"method", "status", "seconds", "placement", "chains", "rejected", *figures}
    assert list(plan["chains"]) == ["web", "voice", "mail", "guests", "video"]
    assert set(plan["chains"]["web"]) == {"paths", "latency", "loss", "bottleneck"}
    assert set(plan["chains"]["web"]["paths"][0]) == {"servers", "share"}
    assert (plan["method"], plan["servers_used"], len(plan["placement"])) == ("auto", 12, 12)


def test_a_rejected_chain_gives_status_3_and_its_reason(stringer):
    assert (
        "Rejected web: no server capacity for balancer"
        in stringer("plan problem.yaml --max-servers 4", 3).stdout
    )


def test_a_target_out_of_reach_is_pointed_out(stringer):
    text = stringer("plan problem.yaml --target-utilization 0.1 --method heuristic").stdout
    assert "No plan was found that meets the target of 10.0%" in text


def test_evaluate_reproduces_a_printed_plan(stringer):
    plan = json.loads(stringer("plan problem.yaml --json", save="mine.json").stdout)
    scored = json.loads(stringer("evaluate problem.yaml mine.json --json").stdout)
    assert scored["chains"] == plan["chains"]
    assert scored["utilization"] == approx(plan["utilization"])


def test_evaluate_scores_a_plan_written_by_hand(stringer):
    # s5 takes mail and guests: 900 of its 1,000 packets a second.
    assert "Peak utilization 90.0%" in stringer("evaluate problem.yaml plan.yaml").stdout


def test_evaluate_names_what_a_plan_breaks(stringer, tmp_path):
    (tmp_path / "more.csv").write_text((EXAMPLES / "chains.csv").read_text().replace("600", "800"))
    result = stringer("evaluate problem.yaml plan.yaml --chains more.csv", 3)
    assert "plan.yaml: s5 is over capacity, at 110.0%" in result.stderr
    assert "Rejected video" in result.stdout


def test_keep_leaves_a_plans_chains_on_their_paths(stringer):
    plan = json.loads(stringer("plan problem.yaml --chains chains.csv --keep plan.yaml --json").stdout)
    assert plan["chains"]["guests"]["paths"] == [{"servers": ["s6", "s5", "s7"], "share": 1.0}]
    assert "video" in plan["chains"]


def test_no_new_chain_displaces_a_kept_one(stringer, tmp_path):
    (tmp_path / "more.csv").write_text(
        "name,vnfs,rate,priority\nmail,firewall > ids,300,0\n"
        + "".join(f"n{n},ids,500,9\n" for n in range(12))
    )
    kept = {
        "placement": {"s2": ["firewall"], "s5": ["ids"]},
        "chains": {"mail": {"paths": [{"servers": ["s2", "s5"]}]}},
    }
    (tmp_path / "kept.json").write_text(json.dumps(kept))
    plan = json.loads(
        stringer("plan problem.yaml --chains more.csv --keep kept.json --json", status=3).stdout
    )
    # Five of the six large servers are left for ids, and mail takes 300 of their 5,000.
    assert ("mail" in plan["chains"], len(plan["chains"]), plan["rejections_proven"]) == (True, 10, True)


def test_current_keeps_the_instances_of_a_plan_that_is_already_optimal(stringer):
    before = json.loads(stringer("plan problem.yaml --seed 7 --json", save="now.json").stdout)
    after = json.loads(stringer("plan problem.yaml --current now.json --json").stdout)
    assert after["placement"] == before["placement"]


def test_frontier_lists_and_plots_the_menu(stringer, tmp_path):
    plans = json.loads(stringer("frontier problem.yaml --json --plot menu.svg").stdout)
    assert [plan["servers_used"] for plan in plans] == list(range(6, 17))
    assert (tmp_path / "menu.svg").read_text().count('id="axes_') == 3
    assert "62.5%" in stringer("frontier problem.yaml --method heuristic").stdout


def test_simulate_prints_predicted_beside_simulated(stringer):
    result = json.loads(stringer("simulate problem.yaml --packets 10000 --json").stdout)["overall"]
    assert result["latency"]["simulated"] == approx(result["latency"]["predicted"], rel=0.15)
    text = stringer("simulate problem.yaml plan.yaml --packets 200").stdout
    assert all(word in text for word in ("Predicted", "Simulated", "p99", "±", "voice"))


def test_generate_writes_a_seeded_problem_that_can_be_planned(stringer):
    first = stringer("generate --servers 64 --kind mixed --seed 1", save="big.json").stdout
    assert first == stringer("generate --servers 64 --kind mixed --seed 1").stdout
    assert first != stringer("generate --servers 64 --kind mixed --seed 2").stdout
    text = stringer("plan big.json --method heuristic").stdout
    assert "40 of 40 chains" in text
    assert "and 15 more" in text


def test_names_are_never_read_as_markup(stringer, tmp_path):
    (tmp_path / "odd.csv").write_text("name,vnfs,rate\n[bold]:smile:,nat,5\n")
    assert "[bold]:smile:" in stringer("plan problem.yaml --chains odd.csv").stdout


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("plan absent.yaml", "absent.yaml: cannot be read"),
        ("plan .", "cannot be read"),
        ("plan plan.yaml", "plan.yaml: is a plan, not a problem"),
        ("plan problem.yaml --beta 0.5 --max-servers 3", "only one of"),
        ("plan problem.yaml --beta nan", "--beta"),
        ("plan problem.yaml --max-servers -1", "--max-servers"),
        ("plan problem.yaml --target-utilization 70", "--target-utilization"),
        ("plan problem.yaml --time-limit 86401", "--time-limit"),
        ("plan problem.yaml --time-limit inf", "--time-limit"),
        ("plan problem.yaml --method best", "--method"),
        ("plan problem.yaml --solver magic", "--solver: 'magic' is not a solver"),
        ("frontier problem.yaml --plot menu.doc", "--plot"),
        ("frontier problem.yaml --plot absent/menu.png", "no directory absent"),
        ("evaluate problem.yaml problem.yaml", "unknown key"),
        ("simulate problem.yaml --max-servers 0", "nothing to simulate"),
        ("simulate problem.yaml --packets 20000001", "--packets"),
        ("generate --servers 100001", "--servers"),
    ],
)
def test_bad_input_gives_status_2_and_a_message_on_standard_error(stringer, line, message):
    result = stringer(line, 2)
    assert message in result.stderr
    assert not result.stdout


def test_a_plan_for_other_chains_is_refused(stringer, tmp_path):
    (tmp_path / "typo.yaml").write_text((EXAMPLES / "plan.yaml").read_text().replace("voice", "voise"))
    assert (
        "unknown chain 'voise'; did you mean 'voice'?"
        in stringer("evaluate problem.yaml typo.yaml", 2).stderr
    )


def test_progress_goes_to_standard_error_while_work_goes_on(monkeypatch):
    shown = threading.Event()
    monkeypatch.setattr(progress.click, "echo", lambda text, err: err and "half way" in text and shown.set())
    with progress.reporting("starting") as note:
        note("half way")
        assert shown.wait(60)


def test_a_name_outside_the_locales_letters_is_escaped(tmp_path):
    (tmp_path / "odd.csv").write_text("name,vnfs,rate\ncafé,nat,5\n", encoding="utf-8")
    arguments = ["plan", EXAMPLES / "problem.yaml", "--chains", tmp_path / "odd.csv"]
    command = [sys.executable, "-c", "from stringer_engine.cli import main; main()", *arguments]
    assert b"caf\\xe9" in subprocess.check_output(command, env={**os.environ, "PYTHONIOENCODING": "ascii"})


def test_the_heuristic_loads_no_heavy_library():
    script = (
        "import sys; from stringer_engine.cli import main\n"
        "main(['plan', sys.argv[1], '--method', 'heuristic'], standalone_mode=False)\n"
        "print(sorted({'pulp', 'matplotlib', 'simpy', 'openpyxl', 'ryu_apps'} & set(sys.modules)))"
    )
    output = subprocess.check_output([sys.executable, "-c", script, EXAMPLES / "problem.yaml"], text=True)
    assert output.endswith("[]\n")


@pytest.mark.filterwarnings("default::stringer_engine.planning.evaluation.FalseBoundWarning")
def test_a_false_bound_is_one_line_of_warning(stringer, monkeypatch):
    stringer("plan problem.yaml --json", save="plan.json")
    monkeypatch.setattr(PeakBound, "at", lambda *_: 0.99)
    result = stringer("evaluate problem.yaml plan.json --json")
    (line,) = result.stderr.splitlines()
    assert line.startswith("Warning: the lower bound of 0.99 is above this plan's peak of 0.625")
    assert json.loads(result.stdout)["status"] == "feasible"
