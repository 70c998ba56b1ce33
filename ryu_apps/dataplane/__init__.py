"""The connected switches, what they hold, and confirmed writes to them."""
