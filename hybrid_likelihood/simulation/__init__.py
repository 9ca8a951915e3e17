"""Simulated skies, many skies through one set of operators, and the corrections that they give."""
