"""The heuristic: a first plan, and the stages that improve it. `parameters.py` has all of its tuning."""
