"""The two kinds of process that the controller starts: the driver and the solver's worker."""

import itertools
import json
import os
import sys
import time
from functools import partial

import pytest
from eventlet.green import time as green_time

from ryu_apps.fabric.driver import run_driver
from ryu_apps.model.service import Instance
from ryu_apps.model.site_file import parse_site
from ryu_apps.reconcile.planning.worker import Abandoned, in_worker
from ryu_apps.runtime.commands import CommandError
from ryu_apps.runtime.errors import ChangeFailed
from ryu_apps.runtime.journal import Journal
from tests.controller.model.rig import site_document
from topologies.blueprints import cable, tree


def drive(command, note="", timeout=30):
    document = site_document(cable(tree(2))) | {"driver": {"command": command, "timeout": timeout}}
    for server in document["servers"]:
        server["variables"] = {"note": note}
    run_driver(parse_site(document), "start", Instance("s0-0-0", "nat"), 0x020001000204)


def test_each_word_reaches_the_driver_as_one_plain_argument(tmp_path):
    note = f"two words; touch {tmp_path}/ran $(id) {{vnf}}"
    record = f"import json, sys; json.dump(sys.argv[1:], open({str(tmp_path / 'said')!r}, 'w'))"
    drive([sys.executable, "-c", record, "{action}", "{vnf}@{server}", "{address}", "{rate}", "{note}"], note)
    said = json.loads((tmp_path / "said").read_text())
    assert said == ["start", "nat@s0-0-0", "02:00:01:00:02:04", "1000", note]
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("command", "timeout", "cause"),
    [
        (["sh", "-c", "echo first; echo no licence >&2; exit 7"], 30, "status 7: no licence"),
        (["no-such-driver"], 30, "cannot run no-such-driver"),
        (["sleep", "60"], 0.1, "took more than 0.1 s"),
    ],
)
def test_a_driver_that_fails_says_why(command, timeout, cause):
    with pytest.raises(CommandError, match=cause):
        drive(command, timeout=timeout)


def test_a_driver_runs_and_is_heard_with_no_disk_to_write_to(monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "gone"))
    with pytest.raises(CommandError, match="status 3: no such image"):
        drive(["sh", "-c", "echo no such image; exit 3"])


def test_a_drivers_time_limit_ignores_the_wall_clock(monkeypatch):
    monkeypatch.setattr(green_time, "time", partial(next, itertools.count(0, 600)))
    drive(["sleep", "0.1"])
    monkeypatch.setattr(green_time, "time", partial(next, itertools.count(0, -600)))
    with pytest.raises(CommandError, match=r"more than 0\.1 s"):
        drive(["sleep", "60"], timeout=0.1)


def test_a_message_cannot_forge_a_line_of_the_log(caplog):
    Journal().note("failure", "one\nINFO two\x1b[2J")
    assert caplog.messages == ["one INFO two [2J"]


def test_a_job_runs_in_another_process():
    assert in_worker(os.getppid, seconds=60) == os.getpid()


def test_a_worker_ends_at_its_deadline_when_unwanted_or_when_it_crashes():
    with pytest.raises(ChangeFailed, match="no answer in"):
        in_worker(partial(time.sleep, 600), seconds=0.2)
    with pytest.raises(Abandoned):
        in_worker(partial(time.sleep, 600), seconds=600, wanted=lambda: False)
    with pytest.raises(ChangeFailed, match="without an answer"):
        in_worker(partial(os._exit, 1), seconds=60)
