"""The example alert rules, under promtool."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

import ryu_apps

ALERTS = Path(ryu_apps.__file__).parent / "examples" / "alerts.yaml"
STATES = ("active", "degraded", "down", "waiting")
PHASES = ("steady", "discovering", "repairing", "blocked")
MINUTES = 20
RISING = f"0+1x{MINUTES}"


def one_of(metric, values, present):
    return {metric % value: int(value == present) for value in values}


def chain(state):
    return one_of('stringer_chain_state{chain="web",state="%s"}', STATES, state)


def phase(name):
    return one_of('stringer_phase{phase="%s"}', PHASES, name)


HEALTHY = {
    "up": 1,
    'stringer_role{role="leader"}': 1,
    'stringer_role{role="standby"}': 0,
    "stringer_generation": 0,
    "stringer_controllers": 1,
    "stringer_switches_connected": 21,
    "stringer_etcd_unreachable": 0,
    "stringer_site_files_differing": 0,
    "stringer_ready": 1,
    "stringer_accepting_changes": 1,
    "stringer_store_writable": 1,
    "stringer_pin_table_full": 0,
    "stringer_driver_failures_total": 7,
    "stringer_foreign_rules_total": 7,
    "stringer_rule_restorations_total": 7,
    "stringer_switch_rule_limit": 1000,
    'stringer_switch_rules{switch="b",layer="border"}': 790,
    'stringer_switch_rules{switch="r",layer="rack"}': 50,
    'stringer_switch_up{switch="r",layer="rack"}': 1,
    'stringer_link_up{a="b:1",b="r:1"}': 1,
    'stringer_server_up{server="s"}': 1,
    'stringer_chain_over_rate{chain="web"}': 0,
    'stringer_chain_pins_full{chain="web"}': 0,
    **chain("active"),
    **phase("steady"),
}
REFUSING = {"stringer_accepting_changes": 0}
STANDBY = {'stringer_role{role="leader"}': 0, 'stringer_role{role="standby"}': 1}
PAIR = {
    "stringer_generation": 7,
    "stringer_controllers": 2,
    'stringer_role{role="leader",other="1"}': 0,
    'stringer_switches_connected{other="1"}': 21,
}
CUT_OFF = {"stringer_etcd_unreachable": 1, "stringer_controllers": 1, "stringer_store_writable": 0}
FLAPPING = {
    **chain("degraded"),
    'stringer_chain_state{chain="web",state="degraded"}': "1 0 " * MINUTES,
    'stringer_chain_state{chain="web",state="down"}': "0 1 " * MINUTES,
}
CASES = [
    ({}, {}),
    ({"up": 0}, {"ControllerDown": "critical"}),
    ({"up": "1 stale"}, {"ControllerDown": "critical"}),
    ({"stringer_ready": 0, **REFUSING, **phase("discovering")}, {"FabricNotDiscovered": "critical"}),
    ({"stringer_store_writable": 0, **REFUSING, **phase("blocked")}, {"StoreNotWritable": "critical"}),
    ({**REFUSING, **phase("blocked")}, {"NotAcceptingChanges": "warning"}),
    (phase("repairing"), {"RepairStuck": "warning"}),
    ({'stringer_driver_overdue{server="s"}': 1}, {"DriverOverdue": "warning"}),
    ({"stringer_driver_failures_total": RISING}, {"DriverFailing": "warning"}),
    ({"stringer_driver_failures_total": "0x10 1x10"}, {}),
    (PAIR, {}),
    (PAIR | STANDBY, {"NoLeader": "critical"}),
    (PAIR | CUT_OFF | REFUSING, {"EtcdUnreachable": "critical"}),
    (PAIR | {"stringer_controllers": 1}, {"NoStandby": "warning"}),
    (PAIR | {'stringer_switches_connected{other="1"}': 20}, {"StandbyLacksSwitches": "warning"}),
    (PAIR | {"stringer_site_files_differing": 1}, {"SiteFilesDiffer": "warning"}),
    (chain("down"), {"ChainDown": "critical", "ChainDegraded": "warning"}),
    (chain("waiting"), {"ChainWaiting": "critical", "ChainDegraded": "warning"}),
    (chain("degraded"), {"ChainDegraded": "warning"}),
    (FLAPPING, {"ChainDegraded": "warning"}),
    ({'stringer_chain_over_rate{chain="web"}': 1}, {"ChainOverRate": "warning"}),
    ({'stringer_chain_pins_full{chain="web"}': 1}, {"ChainPinsFull": "warning"}),
    ({"stringer_pin_table_full": 1}, {"PinTableFull": "critical"}),
    ({'stringer_switch_up{switch="r",layer="rack"}': 0}, {"SwitchDown": "warning"}),
    ({'stringer_link_up{a="b:1",b="r:1"}': 0}, {"LinkDown": "warning"}),
    ({'stringer_server_up{server="s"}': 0}, {"ServerOut": "warning"}),
    ({'stringer_switch_rules{switch="b",layer="border"}': 810}, {"RulesNearLimit": "warning"}),
    ({"stringer_foreign_rules_total": "0x10 1x10"}, {"ForeignRules": "warning"}),
    ({"stringer_rule_restorations_total": "0x10 1x10"}, {"RulesRestored": "warning"}),
]


def unit_test(changes, alerts):
    """Nothing fires at the first scrape, and just these alerts do in the end."""

    def series(name, values):
        metric, _, labels = name.rstrip("}").partition("{")
        steady = isinstance(values, int)
        return {
            "series": f'{metric}{{job="stringer",instance="c",{labels}}}',
            "values": f"{values}x{MINUTES}" if steady else values.strip(),
        }

    def firing(minute, expected):
        samples = [{"labels": f'{{alertname="Stringer{a}",severity="{s}"}}', "value": 1} for a, s in expected]
        query = 'count by (alertname, severity) (ALERTS{alertstate="firing"})'
        return {"expr": query, "eval_time": f"{minute}m", "exp_samples": samples}

    return {
        "interval": "1m",
        "input_series": [series(*item) for item in (HEALTHY | changes).items()],
        "promql_expr_test": [firing(0, ()), firing(MINUTES, alerts.items())],
    }


def test_each_fault_raises_its_own_alert_and_no_other(tmp_path):
    if not shutil.which("promtool"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("promtool is not installed")
    tests = {"rule_files": [str(ALERTS)], "tests": [unit_test(*case) for case in CASES]}
    (tmp_path / "tests.yaml").write_text(json.dumps(tests))
    for command in (("check", "rules", ALERTS), ("test", "rules", tmp_path / "tests.yaml")):
        done = subprocess.run(("promtool", *command), capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr


def test_every_alert_is_tested_and_says_what_to_do():
    rules = [rule for group in yaml.safe_load(ALERTS.read_text())["groups"] for rule in group["rules"]]
    assert {rule["alert"] for rule in rules} == {f"Stringer{name}" for _, alerts in CASES for name in alerts}
    assert all(rule["annotations"].keys() == {"summary", "action"} for rule in rules)
