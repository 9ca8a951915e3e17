"""The likelihood's products with the factored covariance and windows of channels that share a footprint."""
