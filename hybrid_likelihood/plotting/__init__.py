"""Figures of estimates, of best fits and of an experiment's inputs."""
