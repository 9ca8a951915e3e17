"""The tutorials' code, as it stands in the manual."""

import re
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
TRUTHS = {"satellite": {"amplitude": 1, "tilt": 0}, "ground": {"r": 0.01}, "galaxies": {"bias": 1.5}}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data_products").symlink_to(ROOT / "data_products")

    def names_of(page):
        blocks = re.findall(r"^```python\n(.*?)^```", (ROOT / f"docs/tutorials/{page}.md").read_text(), re.S | re.M)
        exec(compile("\n".join(blocks), page, "exec"), names := {})
        return names

    return names_of


@pytest.mark.parametrize("page", TRUTHS)
def test_the_fit_finds_the_simulated_sky(page, run):
    fit = run(page)["fit"]
    for name, truth in TRUTHS[page].items():
        assert abs(fit.values[name] - truth) < 3 * fit.errors[name] < max(truth, 0.3)


def test_the_forecast_is_near_knox_s(run):
    forecast = run("forecast")["forecast"]
    assert [0.9 < forecast.errors[name] / knox < 1.1 for name, knox in forecast.knox_errors.items()] == [True, True]


def test_nuts_gives_the_posterior_that_values_on_a_grid_give(run):
    import jax

    try:
        names = run("gradients")
    finally:
        jax.config.update("jax_enable_x64", False)
    fit, samples, cl = names["fit"], np.array(names["samples"]), names["fiducial"]
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    white = np.array(np.meshgrid(nodes, nodes, nodes, indexing="ij")).reshape(3, -1).T
    points = list(fit.values.values()) + white @ np.linalg.cholesky(fit.covariance).T
    shape = np.arange(len(cl)).clip(1) / 150
    logs = [
        names["likelihood"]({"tt": a * cl * shape**t}, A_planck=c) - ((c - 1) / 0.0025) ** 2 / 2 for a, t, c in points
    ]
    weights = np.einsum("i,j,k", weights, weights, weights).ravel() * np.exp(
        logs - np.max(logs) + (white**2).sum(axis=1) / 2
    )
    mean = np.average(points, axis=0, weights=weights)
    sigma = np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights))
    error = np.sqrt(2 / len(samples))  # of a mean, with half of the samples taken as independent
    assert np.abs((samples.mean(axis=0) - mean) / sigma).max() < 3 * error < 0.3
    assert np.abs(samples.std(axis=0) / sigma - 1).max() < 3 * error / np.sqrt(2)
