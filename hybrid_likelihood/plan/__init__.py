"""Every automatic choice of a precompute, with its reason, and what the work will cost."""
