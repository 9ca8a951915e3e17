"""The pseudo-C_l estimator: its weights, its response and its noise bias."""
