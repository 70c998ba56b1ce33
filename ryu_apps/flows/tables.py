"""The flow tables, by stage. docs/flow-tables.md has the diagram, and names the module that owns each."""

from enum import IntEnum


class Table(IntEnum):
    # Admit: who sent it, and may they?
    PORTS = 0
    SOURCE = 20
    SCREEN = 21
    SENDER = 22
    ADMIT = 23
    RELAY = 24

    # Recall: what is known of its connection?
    TRACKED = 25
    RECALL = 26
    RETRACE = 27

    # Classify: which chain does it belong to?
    KEY = 28
    DESTINATION = 29
    CLASSIFY = 30

    # Choose: which of the chain's paths does it take?
    CHOOSE = 31
    HASH = 32
    PARITY = 33
    CLIENTS = 34  # What a switch has learned here outlasts an upgrade.
    SPLIT = 35
    KEEP_CLIENT = 36

    # Enter: pin it, tag it and count it.
    COMMIT = 39
    COUNT = 40
    # `ovs-save` keeps no meters, and restores table by table until a rule names one. So this comes last.
    POLICE = 60

    # Carry: from instance to instance.
    STEP = 1
    ROUTER = 2
    ROUTE = 12
    SPREAD = 14
    LAUNCHED = 18

    # Leave: pin it at the far end, and deliver it.
    EXIT = 50
    RECORD = 51
    SIGN = 52
    DELIVER = 53
