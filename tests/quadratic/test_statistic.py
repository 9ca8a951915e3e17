"""The ways to evaluate a statistic, against its matrix written out in full."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hybrid_likelihood.quadratic.stacks import between_simulations, statistic_of_products, summed_products
from hybrid_likelihood.quadratic.statistic import Statistic
from hybrid_likelihood.spectra.bands import Bands
from hybrid_likelihood.sphere import alm as harmonic
from hybrid_likelihood.sphere.stokes import STOKES, StokesPair

LMAX = 4
BANDS = Bands(np.array([2, 4, 5]))
DEGREES = harmonic.real_degrees(LMAX)
SHAPE = (3, 3, len(DEGREES))  # of the filtered a_lm in the real basis: (map, row, mode)

seeds = st.integers(0, 2**32 - 1)
channels = pytest.mark.parametrize("second", [(0, 1), (2,)], ids=["one channel", "two channels"])


def random_statistic(second, rng):
    """A statistic between the maps (0, 1) and the maps `second`, and its symmetric matrices Q, (rows, n, n)."""
    stokes = StokesPair(STOKES["TQU"], STOKES["TQU"])
    kinds = stokes.kinds(second == (0, 1))
    coefficients = rng.standard_normal((len(kinds), LMAX + 1, 2, len(second)))
    band_weights = rng.uniform(0.5, 2, (len(kinds), LMAX + 1))

    forms = np.zeros((len(kinds), len(BANDS), *SHAPE, *SHAPE))
    for spectrum, band, i, position in np.ndindex(len(kinds), len(BANDS), 2, len(second)):
        x, y = stokes.rows_of(kinds[spectrum])
        modes = np.arange(BANDS.edges[band] ** 2, BANDS.edges[band + 1] ** 2)
        weights = coefficients[spectrum, :, i, position] * band_weights[spectrum]
        forms[spectrum, band, i, x, modes, second[position], y, modes] = weights[DEGREES[modes]]
    forms = forms.reshape(-1, np.prod(SHAPE), np.prod(SHAPE))
    statistic = Statistic(stokes, stokes.kinds(second == (0, 1)), (0, 1), second, coefficients, BANDS, band_weights)
    return statistic, (forms + forms.swapaxes(1, 2)) / 2


def as_alm(vector):
    return list(harmonic.from_real(vector.reshape(SHAPE)))


def as_stack(vectors):
    return vectors.reshape(-1, *SHAPE).transpose(1, 2, 0, 3)


def assert_close(values, truth):
    np.testing.assert_allclose(values, truth, atol=1e-11)


@channels
@given(seeds)
def test_a_statistic_its_bilinear_form_and_its_gradient(second, seed):
    rng = np.random.default_rng(seed)
    statistic, forms = random_statistic(second, rng)
    u, v = rng.standard_normal((2, np.prod(SHAPE)))
    assert_close(statistic.evaluate(as_alm(u)), forms @ u @ u)
    assert_close(statistic.evaluate(as_alm(u), as_alm(v)), forms @ u @ v)

    amplitudes = rng.standard_normal(statistic.size)
    gradient = as_alm(np.zeros(SHAPE))
    statistic.add_gradient(gradient, amplitudes, as_alm(u))
    assert_close(harmonic.to_real(np.array(gradient)).ravel(), 2 * amplitudes @ (forms @ u))


@channels
def test_the_statistics_within_and_between_stacked_simulations(second):
    rng = np.random.default_rng(0)
    statistic, forms = random_statistic(second, rng)
    u, v = rng.standard_normal((2, 3, np.prod(SHAPE)))
    stack = as_stack(u)
    within_stack = u @ forms @ u.T

    assert_close(
        statistic_of_products(statistic, summed_products(stack, stack)), np.trace(within_stack, axis1=1, axis2=2)
    )
    assert_close(between_simulations(statistic, stack, stack), within_stack[:, [0, 0, 1], [1, 2, 2]])
    assert_close(between_simulations(statistic, stack, as_stack(v)), (u @ forms @ v.T).reshape(statistic.size, -1))
