"""The tutorials' code, as it stands in the manual."""

import re
from itertools import product
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
TRUTHS = {"satellite": {"amplitude": 1, "tilt": 0}, "ground": {"r": 0.01}, "galaxies": {"bias": 1.5}}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data_products").symlink_to(ROOT / "data_products")

    def run_page(page):
        """Run a page's blocks of Python as one script, and return its variables."""
        text = (ROOT / f"docs/tutorials/{page}.md").read_text()
        blocks = re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)
        variables = {}
        exec(compile("\n".join(blocks), page, "exec"), variables)
        return variables

    return run_page


@pytest.mark.long
@pytest.mark.parametrize("page", TRUTHS)
def test_the_fit_finds_the_simulated_sky(page, run):
    fit = run(page)["fit"]
    for name, truth in TRUTHS[page].items():
        assert abs(fit.values[name] - truth) < 3 * fit.errors[name] < max(truth, 0.3)


@pytest.mark.long
def test_the_forecast_is_near_knox_s(run):
    forecast = run("forecast")["forecast"]
    assert len(forecast.knox_errors) == 2
    for name, knox_error in forecast.knox_errors.items():
        assert 0.9 < forecast.errors[name] / knox_error < 1.1


def posterior_moments(log_posterior, fit):
    """The mean and the standard deviation of each of three parameters, by Gauss-Hermite quadrature around a fit."""
    nodes, node_weights = np.polynomial.hermite_e.hermegauss(5)
    white_points = np.array(list(product(nodes, repeat=3)))
    quadrature_weights = np.prod(list(product(node_weights, repeat=3)), axis=1)
    points = list(fit.values.values()) + white_points @ np.linalg.cholesky(fit.covariance).T
    log_values = np.array([log_posterior(*point) for point in points])
    log_gaussian = -(white_points**2).sum(axis=1) / 2  # which the quadrature's weights already hold
    weights = quadrature_weights * np.exp(log_values - log_values.max() - log_gaussian)
    mean = np.average(points, axis=0, weights=weights)
    return mean, np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights))


@pytest.mark.long
def test_nuts_gives_the_posterior_that_values_on_a_grid_give(run):
    import jax

    try:
        variables = run("gradients")
    finally:
        jax.config.update("jax_enable_x64", False)
    cl = variables["fiducial"]
    ell_over_pivot = np.arange(len(cl)).clip(1) / 150

    def log_posterior(amplitude, tilt, calibration):
        log_prior = -(((calibration - 1) / 0.0025) ** 2) / 2
        return log_prior + variables["likelihood"]({"tt": amplitude * cl * ell_over_pivot**tilt}, A_planck=calibration)

    mean, sigma = posterior_moments(log_posterior, variables["fit"])
    samples = np.array(variables["samples"])
    error = np.sqrt(2 / len(samples))  # of a mean, with half of the samples taken as independent
    assert np.abs((samples.mean(axis=0) - mean) / sigma).max() < 3 * error < 0.3
    assert np.abs(samples.std(axis=0) / sigma - 1).max() < 3 * error / np.sqrt(2)
