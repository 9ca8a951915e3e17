"""The covariance of one footprint from a few terms, at a cost that hardly depends on the number of channels."""
