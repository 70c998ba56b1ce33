"""The VNF instances, and the driver that starts and stops them."""
