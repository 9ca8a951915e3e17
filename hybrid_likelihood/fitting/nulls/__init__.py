"""Null tests: combinations of channels or of splits in which the sky cancels."""
