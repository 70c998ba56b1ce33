"""Exact planning with a mixed integer program, under a hard time limit."""
