"""The Mininet lab, and the launcher that runs VNFs on a Linux server. Its interface is its commands."""

__all__: list[str] = []
