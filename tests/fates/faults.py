"""Faults that Stringer once had. Each function puts one back, given pytest's `monkeypatch`."""

from unittest import mock

from ryu_apps.flows import admission, bypass, choices, pinning
from ryu_apps.flows.actions import Set
from ryu_apps.flows.fields import ANSWER, AT_INGRESS, CHAIN, OPENER, PATH, PINNED
from ryu_apps.flows.rules import Rule, fixed
from ryu_apps.flows.tables import Table
from ryu_apps.model import edits, precedence, scope
from ryu_apps.model.classifier import FORWARD, REVERSE
from ryu_apps.model.request import Match


def a_source_port_admits_a_connection(monkeypatch):
    # Every destination port then counts as left out, so every classifier matches in reverse.
    monkeypatch.setattr(scope, "ANY_PORT", mock.ANY)


def a_prefix_covers_only_one_endpoint(monkeypatch):
    _narrow_sides(monkeypatch, lambda asked, names: {min(names)} if asked.prefix else names)


def a_side_that_is_left_out_covers_only_the_gateway(monkeypatch):
    _narrow_sides(monkeypatch, lambda asked, names: names if asked.prefix else {scope.GATEWAYS[asked.end]})


def _narrow_sides(monkeypatch, narrow):
    """Only where the request names no endpoint."""
    real = scope._side

    def side(site, asked, *rest):
        if asked.names or not (found := real(site, asked, *rest)):
            return real(site, asked, *rest)
        covered, extent = found
        return covered._replace(names=covered.names & narrow(asked, covered.names) or covered.names), extent

    monkeypatch.setattr(scope, "_side", side)


def an_ethertype_that_is_left_out_means_ipv4(monkeypatch):
    real = Match.versions.fget
    monkeypatch.setattr(Match, "versions", property(lambda match: real(match)[:1]))


def tagged_frames_pass(monkeypatch):
    real = admission.port_rules

    def port_rules(*arguments):
        for item in real(*arguments):
            yield item
            if isinstance(item, Rule) and item.match.get("vlan_vid") == 0:
                yield fixed(
                    item.table,
                    item.priority + 1,
                    item.match | {"vlan_vid": 0x1005},
                    *item.actions,
                    goto=item.goto,
                )

    monkeypatch.setattr(admission, "port_rules", port_rules)


def a_pin_outlives_an_edit(monkeypatch):
    _trust_pins(monkeypatch, FORWARD)
    monkeypatch.setattr(edits, "with_donors", lambda before, after, *_: after)


def a_flow_that_matched_in_reverse_ignores_a_new_chain(monkeypatch):
    _trust_pins(monkeypatch, REVERSE)
    monkeypatch.setattr(precedence, "overlap_in_reverse", lambda *_: False)


def _trust_pins(monkeypatch, direction):
    """An opener's packet then takes its pinned path for as long as that is open, whatever its chain is."""
    real = choices._pinned

    def pinned(path, service):
        yield from real(path, service)
        match = {PATH: path.id, PINNED: 1, ANSWER: 0, OPENER: 1, AT_INGRESS: direction == FORWARD}
        actions = Set(CHAIN, service.number), pinning.set_direction(direction)
        yield fixed(Table.CHOOSE, 900, match, *actions, goto=Table.COMMIT)

    monkeypatch.setattr(choices, "_pinned", pinned)


def an_unmatched_answer_goes_to_the_wrong_gateway(monkeypatch):
    real = bypass._arrive

    def arrive():
        """Whichever gateway has opened the connection, its pin names `outside`."""
        from_inside, from_outside = real()
        yield from_outside
        yield fixed(
            from_inside.table,
            from_inside.priority,
            from_inside.match,
            *from_outside.actions,
            goto=from_inside.goto,
        )

    monkeypatch.setattr(bypass, "_arrive", arrive)
