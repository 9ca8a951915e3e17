"""Harmonics on the sphere: a_lm, transforms on grids of rings, pixels, and the coupling of multipoles by a weight."""
