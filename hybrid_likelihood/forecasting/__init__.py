"""Fisher forecasts."""
