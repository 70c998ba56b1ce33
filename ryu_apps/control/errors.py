"""Why a change did not happen. Each of these leaves the network and the store as they were."""

from ryu_apps.fabric.wiring import dpid_text


class Refused(Exception):
    def __init__(self, message: str, field: str = "") -> None:
        super().__init__(message)
        self.field = field


class NotFound(Refused):
    """There is no chain or server of that name."""


class Conflict(Refused):
    """There is no room, or the request clashes with what is in force."""


class NotReady(Refused):
    """The fabric has not been discovered."""


class ChangeFailed(Refused):
    """A switch, a server, the solver or the store failed part of the way."""


class SwitchError(ChangeFailed):
    def __init__(self, dpid: int, what: str) -> None:
        super().__init__(f"switch {dpid_text(dpid)} {what}")


class StartError(ChangeFailed):
    """A VNF did not start."""
