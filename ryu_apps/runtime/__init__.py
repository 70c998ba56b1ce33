"""What every part uses: errors, the journal, the clock and loops."""
