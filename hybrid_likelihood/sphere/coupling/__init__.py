"""How a weight map couples multipoles."""
