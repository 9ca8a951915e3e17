"""Validations on ground-based patches and on galaxy surveys."""
