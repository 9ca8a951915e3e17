"""Band powers of channels that share one estimator: their beams, their windows and their factored covariance."""
