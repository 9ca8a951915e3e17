"""An estimate whose covariance follows its own data, without another precompute."""
