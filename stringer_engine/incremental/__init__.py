"""Placing and moving one chain at a time, under every constraint that a problem can state."""
