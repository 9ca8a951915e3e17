"""Simulation, validation, forecasts and plots."""
