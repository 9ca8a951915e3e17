"""The steps of the estimator that only counts and shear need."""
