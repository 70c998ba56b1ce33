"""Sessions with the switches, what each switch holds, and confirmed writes to it."""
