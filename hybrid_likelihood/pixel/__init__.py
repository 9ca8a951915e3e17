"""The exact likelihood of low-resolution maps, which shares no code with the estimators and so can judge them."""
