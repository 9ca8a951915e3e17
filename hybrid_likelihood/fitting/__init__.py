"""Fits to an estimate: of a smooth fiducial, of a theory's and the nuisance parameters, and of the CMB alone."""
