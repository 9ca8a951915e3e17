"""Operators and estimates: building, storing and exporting them."""
