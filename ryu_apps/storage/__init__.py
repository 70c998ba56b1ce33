"""What the controller remembers across a restart."""
