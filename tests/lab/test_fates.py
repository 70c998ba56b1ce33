"""On Open vSwitch, the flow entries do to random frames what `chains.fate` says."""

import pytest

from tests.fates.in_lab import InLab
from tests.fates.trial import COMMON_CASES, run_trials


@pytest.fixture
def back_end(new_lab):
    with InLab(new_lab("--hosts=2", "--shuffle=5")) as back_end:
        yield back_end


def test_frames_meet_their_fate(back_end):
    tally = run_trials(back_end, first_seed=0, packets=150)
    assert [case for case in ("chained", "dropped", "answer", "fragmented") if not tally[case]] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first_seed", "packets"), [(100, 1200), pytest.param(1000, 2000, marks=pytest.mark.long)]
)
def test_many_frames_meet_their_fate(back_end, first_seed, packets):
    tally = run_trials(back_end, first_seed, packets, edits_per_site=6)
    print(dict(tally))
    assert [case for case in COMMON_CASES if not tally[case]] == []
