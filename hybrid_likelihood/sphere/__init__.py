"""Harmonics on the sphere: transforms, coupling matrices, pixel windows, apodisation."""
