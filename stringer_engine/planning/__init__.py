"""From a problem and an objective to a plan: choosing chains, server budgets and methods."""
