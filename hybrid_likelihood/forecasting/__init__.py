"""Fisher forecasts of the errors on parameters, from an experiment that has no maps yet."""
