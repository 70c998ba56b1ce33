"""No timer follows a step of the wall clock."""

import time

import pytest

from ryu_apps.runtime.clock import Clock
from tests.controller.model.rig import Rig
from tests.controller.test_connections import Tcp, web


@pytest.fixture
def step(monkeypatch):
    real = time.time
    return lambda seconds: monkeypatch.setattr(time, "time", lambda: real() + seconds)


@pytest.mark.parametrize("restart", [False, True])
def test_a_step_of_ten_minutes_ends_no_drain(step, restart):
    rig = Rig("leaf-spine", k=2, clock=Clock)
    rig.put(web())
    connection = Tcp(rig, 1)
    rig.set_drained(connection.visits[0][0])
    step(600)
    if restart:
        rig.restart()
    rig.wait(0)
    assert [path.phase for path in rig.services["web"].paths] == ["active", "draining"]
    assert connection.is_intact()


@pytest.mark.parametrize(
    ("boot", "wall_step", "gap"),
    [("same", 600, 0), ("same", -600, 0), ("other", 600, 600), ("other", -600, 0)],
)
def test_only_across_a_reboot_does_the_wall_clock_tell_the_gap_and_never_backwards(
    step, boot, wall_step, gap
):
    last = Clock().read()._replace(time=1234.0)
    step(wall_step)
    clock = Clock()
    clock.resume(last if boot == "same" else last._replace(boot="other"))
    assert clock() - 1234 == pytest.approx(gap, abs=60)
