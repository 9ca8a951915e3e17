"""The noise of maps: its terms, the forms that they reduce to, and its measurement."""
