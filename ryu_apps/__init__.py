"""The Stringer controller. Its interface is its commands, its site file and its REST API."""

__all__: list[str] = []
