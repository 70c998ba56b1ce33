"""From the topology and the chains to flow entries, and the order in which to write them."""
