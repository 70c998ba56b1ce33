"""The fast method: allocate servers from the bound, place them, keep chains local, then improve."""
