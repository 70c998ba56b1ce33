"""The comparison of a switch's entries with their rules, in cases that the lab cannot make."""

from dataclasses import replace

import pytest

from ryu_apps.fabric import polling
from ryu_apps.flows.actions import Output
from tests.controller.model.rig import Rig


@pytest.fixture
def rig(monkeypatch):
    monkeypatch.setattr(polling, "ENTRIES_COMPARED", 10**9)
    rig = Rig(k=2)
    rig.controller.monitor._urgent_until = 0
    return rig


def modify(switch, rule):
    changed = replace(rule, actions=(Output(99),))
    object.__setattr__(changed, "cookie", rule.cookie)
    switch.tables[rule.table][rule.priority, frozenset(rule.match.items())] = changed


def actions(switch):
    return {rule.cookie: rule.actions for rule in switch.rules}


def writes_after_a_round(rig):
    before = rig.controller.dataplane.rules_written
    rig.controller.poller.compare_entries()
    rig.settle()
    return rig.controller.dataplane.rules_written - before


def test_a_large_switch_is_read_in_parts_that_miss_no_entry(rig, monkeypatch):
    monkeypatch.setattr(polling, "ENTRIES_AT_ONCE", 50)
    border, whole, sizes = rig.border, actions(rig.border), []
    differences = border.differences

    def measured(*question):
        sizes.append(len(found := differences(*question)))
        return found

    border.differences = measured
    for rule in border.rules:
        modify(border, rule)
    assert writes_after_a_round(rig) == 2 * len(whole)
    assert actions(border) == whole
    # The parts go by a hash, so they are only about equal.
    assert max(sizes) <= 2 * 50 < len(whole)


def test_an_entry_that_a_switch_spells_otherwise_is_rewritten_once_and_not_reported(rig):
    border, odd = rig.border, rig.border.rules[0]
    differences = border.differences

    def respelled(rules, cookies, mask):
        spelling = {odd.cookie: "another spelling"} if odd.cookie & mask in cookies else {}
        return spelling | differences(rules, cookies, mask)

    border.differences = respelled
    assert [writes_after_a_round(rig) for _ in range(3)] == [2, 0, 0]
    assert not rig.controller.snapshot().counts["rule_restorations"]

    modify(border, odd)
    assert [writes_after_a_round(rig) for _ in range(2)] == [2, 0]
    assert actions(border)[odd.cookie] == odd.actions
    assert rig.controller.snapshot().counts["rule_restorations"] == 1
