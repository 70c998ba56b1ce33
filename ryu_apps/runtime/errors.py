"""Why a change did not happen. All but `Unknown` leave the network and the store as they were."""


class Refused(Exception):
    def __init__(self, message: str, field: str = "") -> None:
        super().__init__(message)
        self.field = field


class NotFound(Refused):
    """There is no chain or server of that name."""


class Conflict(Refused):
    """There is no room, or the request clashes with what is in force."""


class NotReady(Refused):
    """The fabric has not been discovered, or the controller is stopping."""


class NotLeader(NotReady):
    """Another controller leads, or none does. `leader` is its URL."""

    def __init__(self, message: str, leader: str | None = None) -> None:
        super().__init__(message)
        self.leader = leader


class Unknown(Refused):
    """The change has been taken back, but the store may hold it, and a successor would then carry it out."""


class ChangeFailed(Refused):
    """A switch, a server, the solver or the store failed part of the way."""
