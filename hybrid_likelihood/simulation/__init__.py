"""Simulated maps, many simulations through one set of operators, and the corrections that they give."""
