"""One running lab: its namespaces, switches, hosts and controller."""
