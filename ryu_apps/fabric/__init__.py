"""From LLDP probes to the layered fabric and the tree that the engine plans on."""
