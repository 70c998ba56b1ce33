"""Changes to a plan in force, in which every path that moves has a cost."""
