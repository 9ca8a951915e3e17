"""Forwards to `pcl.weights.truncation`."""

from .weights.truncation import Truncation as Truncation
