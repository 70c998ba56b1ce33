"""`stringerctl`, the client of the REST API."""
