"""Readers of tables: spectra, beams, bandpasses and catalogues."""
