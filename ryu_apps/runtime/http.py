"""What a failed HTTP request says about its fate."""

from urllib3.exceptions import ConnectTimeoutError


def never_connected(error: BaseException | None) -> bool:
    """For an error of `requests`. To urllib3, a refused connection is a kind of one that times out."""
    wrapped = error.args[0] if error and error.args else None
    return isinstance(getattr(wrapped, "reason", None), ConnectTimeoutError)
