"""The site, its topology and its chains, as immutable data. Nothing here talks to the network."""
