"""Stand-in switches: enough OpenFlow 1.3 to run the real controller on a large fabric, without root."""
