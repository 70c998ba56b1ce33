"""The heuristic's inner loops, compiled by numba: loads, cheapest paths, admission and local search."""
