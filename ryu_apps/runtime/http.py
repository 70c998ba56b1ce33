"""Whether a failed HTTP request can have reached its server."""

from urllib3.exceptions import ConnectTimeoutError


def never_connected(error: BaseException | None) -> bool:
    """It takes an error of `requests`. In urllib3, a refused connection is a subclass of the timeout."""
    wrapped = error.args[0] if error and error.args else None
    return isinstance(getattr(wrapped, "reason", None), ConnectTimeoutError)
