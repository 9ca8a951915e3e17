"""Validations of the band powers and their covariance."""
