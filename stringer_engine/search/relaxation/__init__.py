"""Routing from rack to rack, as if every chain could be split at will. It shares out tight switches well."""
