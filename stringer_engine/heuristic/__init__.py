"""The fast method: one construction that heeds every rule, then improvers that can only improve it."""
