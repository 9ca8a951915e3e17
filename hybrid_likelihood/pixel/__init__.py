"""The exact likelihood of low-resolution maps. It shares no code with the estimators, and so can judge them."""
