"""Whether this controller acts: alone, or as the elected leader of several."""
