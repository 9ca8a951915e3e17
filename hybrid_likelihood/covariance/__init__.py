"""The covariance of quadratic statistics: exact, analytic and probed. It does not know which filter is which."""
