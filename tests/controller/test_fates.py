"""On the model network, the flow entries do to random packets what `chains.fate` says."""

import pytest

from tests.fates import faults
from tests.fates.in_model import InModel
from tests.fates.judge import Difference
from tests.fates.trial import COMMON_CASES, RARE_CASES, run_trials


def test_packets_meet_their_fate():
    tally = run_trials(InModel(), first_seed=0, packets=3000)
    assert [case for case in COMMON_CASES if not tally[case]] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "first_seed", "packets"),
    [("fat-tree", 100, 10_000), pytest.param("leaf-spine", 1000, 100_000, marks=pytest.mark.long)],
)
def test_many_packets_meet_their_fate(shape, first_seed, packets):
    tally = run_trials(InModel(shape), first_seed, packets)
    print(dict(tally))
    assert [case for case in (*COMMON_CASES, *RARE_CASES) if not tally[case]] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "complaint"),
    [
        (faults.a_source_port_admits_a_connection, "admits a connection that it does not cover"),
        (faults.a_prefix_covers_only_one_endpoint, "matches it"),
        (faults.a_side_that_is_left_out_covers_only_the_gateway, "matches it"),
        (faults.an_ethertype_that_is_left_out_means_ipv4, "matches it.*\n.*IPv6"),
        (faults.tagged_frames_pass, "it has a VLAN tag"),
        (faults.a_pin_outlives_an_edit, "is_changed=True"),
        (
            faults.an_unmatched_answer_goes_to_the_wrong_gateway,
            "wrong receivers.*receiver='inside', chain=None",
        ),
        (faults.a_flow_that_matched_in_reverse_ignores_a_new_chain, "direction=1.*is_edited=True"),
    ],
)
def test_an_old_fault_is_found(monkeypatch, plant, complaint):
    plant(monkeypatch)
    with pytest.raises(Difference, match=complaint):
        run_trials(InModel(), first_seed=0, packets=20_000)
