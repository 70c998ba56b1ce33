"""Files and requests, checked once and turned into the engine's data."""
