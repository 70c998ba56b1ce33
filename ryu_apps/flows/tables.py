"""The flow tables, by stage. docs/flow-tables.md has the diagram."""

from __future__ import annotations

from enum import Enum, IntEnum


class Stage(Enum):
    """In the order in which a packet meets them."""

    ADMIT = "Who sent it, and may they?"
    RECALL = "What is known of its connection?"
    CLASSIFY = "Which chain does it belong to?"
    CHOOSE = "Which of the chain's paths does it take?"
    ENTER = "Pin it, tag it and count it."
    CARRY = "From instance to instance."
    LEAVE = "Pin it at the far end, and deliver it."


class Table(IntEnum):
    """The owner is the module that says what the table is for. Other features may hook rules into it."""

    stage: Stage
    owner: str

    def __new__(cls, number: int, stage: Stage, owner: str) -> Table:
        table = int.__new__(cls, number)
        table._value_, table.stage, table.owner = number, stage, owner
        return table

    PORTS = 0, Stage.ADMIT, "transit"
    SOURCE = 20, Stage.ADMIT, "directory"
    SCREEN = 21, Stage.ADMIT, "admission"
    SENDER = 22, Stage.ADMIT, "admission"
    ADMIT = 23, Stage.ADMIT, "admission"
    RELAY = 24, Stage.ADMIT, "neighbours"

    TRACKED = 25, Stage.RECALL, "pinning"
    RECALL = 26, Stage.RECALL, "pinning"
    RETRACE = 27, Stage.RECALL, "paths"

    KEY = 28, Stage.CLASSIFY, "classifiers"
    DESTINATION = 29, Stage.CLASSIFY, "directory"
    CLASSIFY = 30, Stage.CLASSIFY, "classifiers"

    CHOOSE = 31, Stage.CHOOSE, "choices"
    HASH = 32, Stage.CHOOSE, "hashing"
    PARITY = 33, Stage.CHOOSE, "hashing"
    CLIENTS = 34, Stage.CHOOSE, "choices"  # What a switch has learned here outlasts an upgrade.
    SPLIT = 35, Stage.CHOOSE, "choices"
    KEEP_CLIENT = 36, Stage.CHOOSE, "choices"

    COMMIT = 39, Stage.ENTER, "pinning"
    COUNT = 40, Stage.ENTER, "counters"
    # `ovs-save` keeps no meters, and restores table by table until a rule names one. So this comes last.
    POLICE = 60, Stage.ENTER, "counters"

    STEP = 1, Stage.CARRY, "paths"
    ROUTER = 2, Stage.CARRY, "appliances"
    ROUTE = 12, Stage.CARRY, "routes"
    SPREAD = 14, Stage.CARRY, "spreading"
    LAUNCHED = 18, Stage.CARRY, "notes"

    EXIT = 50, Stage.LEAVE, "paths"
    RECORD = 51, Stage.LEAVE, "pinning"
    SIGN = 52, Stage.LEAVE, "delivery"
    DELIVER = 53, Stage.LEAVE, "delivery"
