"""Every change to the chains and their paths. Start reading at `reconciler.py`."""
