"""The quadratic maximum-likelihood estimator: its filter, its response and its noise bias."""
