"""Likelihoods of a theory spectrum, and the Cobaya class."""
