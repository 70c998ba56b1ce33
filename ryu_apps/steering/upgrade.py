"""Take over the connections of release 0.1.0, which pinned each with a learned rule.

A packet that connection tracking does not know is looked up among those pins, and recorded with the path that
it finds there. A pin that is no longer used expires by itself, and these rules go with the last.
"""

from collections.abc import Iterator

from ryu_apps.steering.connections import OPENING, SWAP_PORTS
from ryu_apps.steering.hashing import WHOLE_PORT
from ryu_apps.steering.rules import Action, Copy, Hash, Match, Resubmit, Rule, Set, Stage, flag
from ryu_apps.steering.tables import (
    CLIENT_PORT,
    CONSULTED,
    DIRECTION,
    DIRECTIONS,
    KNOWN,
    MARK,
    PATH_BITS,
    PRECISION,
    STATUS,
    WAY_BITS,
    Table,
)
from ryu_apps.steering.tracking import ip_rules

LEARNING, PINS = 5, 6
"""That release's tables. A pin matches the addresses, reg1, reg5, and the source and destination ports in
reg6 and reg7. It loads reg0 with the path's id, which for that release's paths is all of the mark."""


def inheritance_rules() -> Iterator[Rule]:
    yield from ip_rules(Table.INHERIT, 300, OPENING, goto=Table.CLASSIFY)
    for direction in DIRECTIONS:
        swap = SWAP_PORTS if direction else ()
        consult: tuple[Action, ...] = (*swap, Resubmit(PINS), *swap)
        ports = (Set(PRECISION, WHOLE_PORT), Resubmit(Table.PORT_BITS))
        actions = (*ports, *consult, Resubmit(Table.PATHS), flag(STATUS, CONSULTED))
        yield Rule(Stage.FRAME, Table.INHERIT, 200, {STATUS: 0, DIRECTION: direction}, actions, Table.INHERIT)
    found: Match = {STATUS: (CONSULTED | KNOWN, CONSULTED | KNOWN)}
    way = (Copy(CLIENT_PORT, "eth_src", 16), Hash("eth_src", MARK, WAY_BITS, PATH_BITS))
    yield Rule(Stage.FRAME, Table.INHERIT, 100, found, way, Table.COMMIT)
