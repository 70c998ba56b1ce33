"""The live network: link discovery, probes, counters, and the VNF instances on the servers."""
