"""Spectra from CAMB."""
