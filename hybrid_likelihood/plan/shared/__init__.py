"""The plan for channels that share a footprint, and so share one estimator."""
