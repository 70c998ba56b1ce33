"""The REST API, its description, its metrics and the dashboard."""
