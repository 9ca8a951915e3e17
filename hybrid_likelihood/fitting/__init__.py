"""Fits to an estimate: of a smooth fiducial, and of the nuisance parameters."""
