"""Measured band powers and their windows: all that a likelihood needs."""
