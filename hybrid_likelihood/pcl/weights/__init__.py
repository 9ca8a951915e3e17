"""The weights of the pseudo-C_l estimator: which are used, their maps, and how far their spectra must go."""
