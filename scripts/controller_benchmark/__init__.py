"""Measurements of the real controller process on stand-in switches."""
