"""The wire: everything that depends on Ryu or os-ken."""
