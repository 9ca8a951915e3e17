"""Quadratic statistics: the cross-spectra of filtered maps, and the parts of their means that all estimators share."""
