"""What the controller asks of a switch. `openflow.session` does it over the wire."""

from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple, Protocol

from ryu_apps.flows.counters import Reading, Volume
from ryu_apps.flows.rules import Meter, Rule
from ryu_apps.flows.writes import Batch, Installed
from ryu_apps.model.wiring import dpid_text
from ryu_apps.runtime.errors import ChangeFailed


class SwitchError(ChangeFailed):
    def __init__(self, dpid: int, what: str) -> None:
        super().__init__(f"switch {dpid_text(dpid)} {what}")


class SwitchRefused(SwitchError):
    """The switch cannot be used until the operator acts, so this is worth an event."""


class RuleCounts(NamedTuple):
    own: int
    foreign: int


class Connection(Protocol):
    """Each call returns once the switch has answered, or raises SwitchError."""

    dpid: int
    alive: bool
    answers: int
    """How many replies have come. While that rises, a long call is making progress."""

    @property
    def label(self) -> str: ...
    @property
    def live_ports(self) -> list[int]: ...
    def read(self) -> Installed: ...
    def differences(
        self, rules: Mapping[int, Rule], cookies: Iterable[int], mask: int
    ) -> Mapping[int, Hashable]:
        """Read the entries that have one of `cookies` in the bits of `mask`.

        Returns, by cookie, the content of each that differs from its rule, and None for each without a rule.
        """

    def remove_foreign_rules(self) -> list[str]:
        """Returns a few words on each."""

    def write(self, batch: Batch) -> None: ...
    def emit(self, frames: Iterable[tuple[int, bytes]], confirm: bool = True) -> None: ...
    def challenge(self, seconds: float) -> None: ...
    def hang_up(self) -> None: ...
    def count_rules(self) -> RuleCounts: ...
    def meters(self) -> Mapping[int, Meter]: ...
    def count_forwarded(self, port: int, vnf: int) -> int: ...
    def port_counters(self) -> Mapping[int, tuple[Volume, Volume]]: ...
    def path_counters(self) -> Mapping[int, Mapping[int, Reading]]: ...
