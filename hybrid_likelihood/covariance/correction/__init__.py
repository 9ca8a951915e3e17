"""The stochastic check of a covariance, and its correction."""
