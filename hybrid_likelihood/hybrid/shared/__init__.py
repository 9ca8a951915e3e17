"""The precompute for channels that share a footprint: one estimator is designed, and then serves every pair."""
