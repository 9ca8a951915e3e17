"""Validations of posteriors and forecasts."""
