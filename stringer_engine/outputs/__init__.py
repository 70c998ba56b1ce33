"""Plans and problems as documents, tables and plots."""
