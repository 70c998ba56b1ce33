import gc
import weakref

import pytest

from ryu_apps.runtime.collector import STEPS_TO_START, Collector


class Cycle:
    def __init__(self):
        self.itself = self


@pytest.fixture(autouse=True)
def no_automatic_sweeps():
    gc.disable()
    yield
    gc.enable()


def collector(is_starting):
    return Collector(lambda: 0, is_starting, is_quiet=lambda: True, is_urgent=lambda: False)


def frees_new_garbage(sweeper):
    garbage = weakref.ref(Cycle())
    sweeper.sweep_young()
    return garbage() is None


def test_sweeps_begin_once_the_controller_has_started():
    sweeper = collector(iter([True, True, False]).__next__)
    assert [frees_new_garbage(sweeper) for _ in range(4)] == [False, False, True, True]


def test_sweeps_begin_even_if_the_fabric_never_appears():
    sweeper = collector(lambda: True)
    for _ in range(STEPS_TO_START):
        sweeper.sweep_young()
    assert frees_new_garbage(sweeper)


def test_garbage_from_the_start_is_freed_by_a_full_sweep():
    garbage = weakref.ref(Cycle())
    collector(lambda: True).sweep_young()
    assert garbage() is not None
    gc.collect()
    assert garbage() is None
