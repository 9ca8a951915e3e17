"""The plan, the combination of the estimators, and what it makes: `Operators` and `Estimate`."""
