"""The simulator, against queues whose behaviour is known exactly. Its seed is fixed, so no test is flaky."""

import math
from dataclasses import replace

from pytest import approx

from stringer_engine import Layout, Path, Problem, Server, Switch, Vnf, solve
from stringer_engine.simulation.comparison import simulate
from tests.engine.problems import chain, regular

ONE_SERVER = Layout({"s": ("a",)}, {"x": (Path(("s",), 1.0),)})


def one_queue(rate, buffer=100):
    """The switch is too fast to matter."""
    server = Server("s", "w", buffer=buffer)
    return Problem((Switch("w", 1e9),), (server,), (Vnf("a", 1000),), (chain("x", "a", rate),))


def test_one_queue_has_the_exponential_delay_of_m_m_1():
    result = simulate(one_queue(500), ONE_SERVER, 40_000).chains["x"]
    assert result.latency.simulated == approx(1 / 500, abs=2 * result.latency.margin)
    assert 0.005 < result.latency.margin * 500 < 0.06
    assert result.p99_latency == approx(math.log(100) / 500, rel=0.12)
    assert (result.packets, result.loss.simulated, result.given_up) == (40_000, 0, 0)


def test_bursts_multiply_the_delay_by_their_mean_size():
    result = simulate(one_queue(300), ONE_SERVER, 60_000, burst=3).overall
    assert (result.latency.predicted, result.latency.simulated) == (
        approx(1 / 700, 1e-4),
        approx(3 / 700, 0.08),
    )


def test_resent_packets_add_to_the_loss_that_the_model_predicts():
    result = simulate(one_queue(600, buffer=3), ONE_SERVER, 20_000).overall
    assert result.loss.predicted == approx(0.216 / 2.176)
    assert result.loss.predicted < result.loss.simulated - result.loss.margin < 2 * result.loss.predicted


def test_an_overloaded_plan_ends_and_counts_the_packets_given_up():
    result = simulate(one_queue(3000, buffer=2), ONE_SERVER, 3000).overall
    assert result.given_up == approx(2000, rel=0.1)


def test_the_model_holds_for_split_chains_shared_instances_and_switches_with_members():
    problem = regular(chain("x", "aba", 400), chain("y", "b", 300), racks=2, switch_rate=5000)
    problem = replace(
        problem, switches=(replace(problem.switches[0], rate=4000, members=4), *problem.switches[1:])
    )
    plan = solve(problem, method="heuristic")
    simulation = simulate(problem, plan.layout, 30_000)
    for name, result in simulation.chains.items():
        assert result.latency.predicted == plan.chains[name].latency
        assert result.latency.simulated == approx(result.latency.predicted, abs=2 * result.latency.margin)
    assert simulation.chains["x"].packets == approx(30_000 * 4 / 7, rel=0.03)


def test_the_seed_decides_the_outcome():
    first, again, other = (simulate(one_queue(500), ONE_SERVER, 500, seed=seed) for seed in (1, 1, 2))
    assert first == again != other
