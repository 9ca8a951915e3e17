"""Quadratic statistics: the cross-spectra of filtered maps."""
