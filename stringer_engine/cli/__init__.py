"""The `stringer` command."""

from stringer_engine.cli.commands import main

__all__ = ["main"]
