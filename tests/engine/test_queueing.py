"""The M/M/1/K formulas, against hand calculations and a sum over the queue's states."""

import numpy as np
import pytest
from pytest import approx

from stringer_engine.model.queueing import finite_queue
from tests.engine.oracle import stationary_queue


def queue(utilization, size):
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        stay, drop = finite_queue(np.array([float(utilization)]), np.array([size]))
    return stay[0], drop[0]


@pytest.mark.parametrize(
    ("utilization", "size", "stay", "drop"),
    [
        pytest.param(0, 100, 1, 0, id="idle: only the packet's own service"),
        pytest.param(0.5, 1, 1, 1 / 3, id="no waiting room"),
        pytest.param(0.5, 2, 4 / 3, 1 / 7, id="states weigh 4, 2 and 1"),
        pytest.param(1, 100, 50.5, 1 / 101, id="full load: every state is as likely"),
        pytest.param(2, 2, 5 / 3, 4 / 7, id="states weigh 1, 2 and 4"),
        pytest.param(0.9, 1_000_000, 10, 0, id="a huge buffer is M/M/1"),
        pytest.param(2, 1_000_000, 999_999, 0.5, id="a huge buffer under overload stays full"),
    ],
)
def test_a_queue_matches_the_hand_calculation(utilization, size, stay, drop):
    assert queue(utilization, size) == approx((stay, drop), rel=1e-12)


@pytest.mark.parametrize("size", [1, 2, 10, 100, 5000])
def test_a_queue_is_accurate_on_both_sides_of_full_load(size):
    near = [1 + sign * 10.0**-power for power in range(1, 16) for sign in (-1, 1)]
    for utilization in [1e-12, 0.01, 0.3, 0.8, *near, 1.5, 10, 1e6]:
        assert queue(utilization, size) == approx(stationary_queue(utilization, size), rel=1e-9, abs=1e-200)
