"""The forms of -2 ln L."""
