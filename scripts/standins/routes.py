"""Check the routes that the switches hold, from the bytes of their rules alone."""

import asyncio
import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from standins import wire
from standins.switch import Switch
from standins.tables import ROUTE, SPREAD, Rule

GOTO_TABLE, APPLY_ACTIONS = 1, 4
OUTPUT, EXPERIMENTER = 0, 0xFFFF
REG_LOAD, BUNDLE = (bytes.fromhex(f"00002320 {subtype:04x}") for subtype in (7, 12))
ACTIVE_BACKUP = 0
PORT_BITS = 0xFFFF_00
"""Of a destination address. A switch reads them only in the addresses that end at it."""


class Broken(Exception):
    """Some packet would not arrive."""


class Effect(NamedTuple):
    ports: tuple[int, ...] = ()
    first_live: bool = False
    register: tuple[int, int] | None = None
    goto: int | None = None


async def route_faults(switches: Mapping[str, Switch], targets: Iterable[str]) -> list[str]:
    """For each target, the first fault on any way there from any switch that live links join to it."""
    routers = {}
    for switch in switches.values():
        routers[switch] = Router(switch)
        await asyncio.sleep(0)
    faults = []
    for target in targets:
        try:
            _check(routers, switches[target])
        except Broken as fault:
            faults.append(f"towards {target}: {fault}")
        await asyncio.sleep(0)
    return faults


class Router:
    """One switch's ROUTE and SPREAD tables, as they treat a packet from another switch."""

    def __init__(self, switch: Switch) -> None:
        self._switch = switch
        self._routes: dict[int, dict[int, Rule]] = defaultdict(dict)  # by mask and value
        for rule in sorted(switch.tables.rules[ROUTE].values(), key=lambda rule: rule.priority):
            fields = wire.match_fields(rule.match)
            if wire.IN_PORT not in fields:
                value, mask = fields.get(wire.ETH_DST, (0, 0))
                self._routes[mask][value] = rule
        self._spread = list(switch.tables.rules[SPREAD].values())
        self._next: dict[bytes, set[Switch]] = {}

    def own_address(self) -> int:
        for mask, rules in self._routes.items():
            if mask & PORT_BITS:
                return min(rules)
        raise Broken(f"{self._switch.name} takes no address as its own")

    def next_switches(self, address: int) -> set[Switch]:
        matching = filter(None, (rules.get(address & mask) for mask, rules in self._routes.items()))
        if not (rule := max(matching, key=lambda rule: rule.priority, default=None)):
            raise Broken(f"{self._switch.name} has no route")
        if rule.instructions not in self._next:
            effect = _effect(rule.instructions)
            choices = self._choices(effect.register) if effect.goto == SPREAD else [effect]
            self._next[rule.instructions] = {other for choice in choices for other in self._send(choice)}
        return self._next[rule.instructions]

    def _choices(self, register: tuple[int, int] | None) -> list[Effect]:
        if not register:
            raise Broken(f"{self._switch.name} goes to SPREAD without naming a choice")
        field, value = register
        rules = [r for r in self._spread if wire.match_fields(r.match).get(field) == (value, wire.ANY)]
        # Those that read the destination are for frames without a tag.
        for_tags = [match for rule in rules if wire.ETH_DST not in (match := wire.match_fields(rule.match))]
        if not _cover_all([match.get(wire.ETH_SRC, (0, 0)) for match in for_tags]):
            raise Broken(f"{self._switch.name} has no rule in SPREAD for some tags")
        return [_effect(rule.instructions) for rule in rules]

    def _send(self, effect: Effect) -> Iterator[Switch]:
        """A bundle passes over the ports that are down."""
        name, ports = self._switch.name, self._switch.ports
        if not effect.ports or not all(number in ports for number in effect.ports):
            raise Broken(f"{name} sends to no port, or to one that it lacks")
        if not (live := [ports[number] for number in effect.ports if ports[number].live]):
            raise Broken(f"{name} sends over the dead link to {ports[effect.ports[0]].leads_to}")
        for port in live[:1] if effect.first_live else live:
            if not port.peer:
                raise Broken(f"{name} sends out of the fabric, to {port.leads_to}")
            yield port.peer.switch


def _check(routers: Mapping[Switch, Router], target: Switch) -> None:
    address, arriving = routers[target].own_address(), {target}

    def follow(switch: Switch, trail: tuple[Switch, ...]) -> None:
        if switch in trail:
            raise Broken(f"a loop: {' '.join(s.name for s in (*trail[trail.index(switch) :], switch))}")
        if switch not in arriving:
            for other in routers[switch].next_switches(address) - arriving:
                follow(other, (*trail, switch))
            arriving.add(switch)

    for switch in _joined_to(target):
        follow(switch, ())


def _joined_to(target: Switch) -> list[Switch]:
    found, seen = [target], {target}
    for switch in found:
        for port in switch.ports.values():
            if port.peer and port.peer.switch not in seen and port.live:
                seen.add(port.peer.switch)
                found.append(port.peer.switch)
    return found


def _cover_all(patterns: list[tuple[int, int]]) -> bool:
    """Whether every number matches one of these values and masks."""
    if not patterns or not all(mask for _, mask in patterns):
        return bool(patterns)
    bit = 1 << patterns[0][1].bit_length() - 1
    return all(
        _cover_all([(value, mask & ~bit) for value, mask in patterns if not (value ^ side) & mask & bit])
        for side in (0, bit)
    )


@lru_cache(maxsize=65536)
def _effect(instructions: bytes) -> Effect:
    effect = Effect()
    for kind, instruction in wire.elements(instructions):
        if kind == GOTO_TABLE:
            effect = effect._replace(goto=instruction[4])
        elif kind == APPLY_ACTIONS:
            for action_kind, action in wire.elements(instruction[8:]):
                effect = _after(effect, action_kind, action)
    return effect


def _after(effect: Effect, kind: int, action: bytes) -> Effect:
    if effect.ports:
        raise Broken("a rule goes on after it has sent the packet")
    if kind == OUTPUT:
        return effect._replace(ports=struct.unpack_from("!I", action, 4))
    if kind == EXPERIMENTER and action[4:10] == BUNDLE:
        algorithm, count = struct.unpack_from("!H8xH", action, 10)
        ports = struct.unpack_from(f"!{count}H", action, 32)
        return effect._replace(ports=ports, first_live=algorithm == ACTIVE_BACKUP)
    if kind == EXPERIMENTER and action[4:10] == REG_LOAD:
        header, value = struct.unpack_from("!IQ", action, 12)
        return effect._replace(register=(header >> 9, value))
    raise Broken(f"a rule has the unknown action {action.hex()}")
