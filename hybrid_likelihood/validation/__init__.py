"""Tests of an estimator's bias and error bars on simulations."""
