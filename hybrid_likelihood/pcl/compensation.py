"""Forwards to `pcl.weights.compensation`."""

from .weights.compensation import Leakage as Leakage
from .weights.compensation import compensated as compensated
from .weights.compensation import leak_kernel as leak_kernel
