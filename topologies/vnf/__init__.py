"""What runs on a server: the launcher that a driver calls, and the VNFs that it can start."""
