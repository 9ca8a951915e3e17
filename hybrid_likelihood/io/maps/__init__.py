"""Readers of maps and masks."""
