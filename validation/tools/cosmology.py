"""Cosmological parameters, and chains over them."""

import logging
from typing import Any, NamedTuple

import cobaya
import numpy as np
from cobaya.yaml import yaml_load_file
from getdist import MCSamples

import hybrid_likelihood as hl
from hybrid_likelihood.forecasting.derivatives import STEPS, derivative
from validation.tools.cases import EXAMPLES

LCDM = ("ombh2", "omch2", "H0", "tau", "logA", "ns")
#: The name of our likelihood in a Cobaya run.
LIKELIHOOD = "hybrid_likelihood.HybridLikelihood"


class Chain(NamedTuple):
    """A chain's samples, and the Gelman-Rubin statistic R - 1 at which the chain stopped."""

    samples: MCSamples
    r_minus_1: float


def lcdm_slopes(expected: hl.Estimate) -> np.ndarray:
    """Return the derivatives of the band powers by the LCDM parameters, with shape (6, n_rows)."""
    lmax = expected.windows.lmax
    return np.array([expected.mean(derivative(name, STEPS[name], {}, lmax)) for name in LCDM])


def example_chain(name: str) -> dict[str, Any]:
    """Return the Cobaya settings of example_yaml/NAME_chain.yaml."""
    return yaml_load_file(str(EXAMPLES / f"{name}_chain.yaml"))


def run_chain(info: Any, burn_in: float) -> Chain:
    """Run Cobaya quietly and without output files, and drop the fraction `burn_in` from the chain's start."""
    sampler: Any
    _, sampler = cobaya.run(info | {"output": None}, debug=logging.WARNING)
    return Chain(sampler.samples(skip_samples=burn_in, to_getdist=True), sampler.Rminus1_last)
