"""The transfer function of a pipeline's filter, and the model that is fitted to simulations, on known filters."""

import healpy
import numpy as np

from hybrid_likelihood.processing.filtering import Filtering, MapStream
from hybrid_likelihood.processing.fitted_filter import fit_filter
from hybrid_likelihood.sphere import alm as harmonic
from hybrid_likelihood.sphere.pixels.grids import healpix
from hybrid_likelihood.sphere.stokes import STOKES

NSIDE = 8
LMAX = 12
GRID = healpix(NSIDE)
FULL_SKY = np.ones(GRID.npix, np.float32)


def test_a_filter_that_scales_each_field_has_that_transfer_function_under_any_mask():
    mask = FULL_SKY.copy()
    mask[:300] = 0
    factors = np.array([[0.9], [0.4], [0.4]])
    filtering = Filtering.of(lambda maps: factors * maps, GRID, STOKES["TQU"], (mask, mask), LMAX)
    np.testing.assert_allclose(filtering.transfer_function[2:], np.tile(factors.T, (LMAX - 1, 1)))


def test_a_cut_in_m_is_learned_from_simulations_and_applies_to_a_new_sky():
    _, m = healpy.Alm.getlm(LMAX)
    skies_alm = harmonic.draw_unit(6, LMAX, np.random.default_rng(0))
    before = np.array([healpy.alm2map(alm, NSIDE) for alm in skies_alm])[:, None]
    after = np.array([healpy.alm2map(np.where(m > 2, alm, 0), NSIDE) for alm in skies_alm])[:, None]
    training_before = MapStream(5, lambda number: before[number])
    training_after = MapStream(5, lambda number: after[number])
    filtering = fit_filter(training_before, training_after, GRID, STOKES["T"], (FULL_SKY,), LMAX)

    # HEALPix's quadrature limits the accuracy to about 1% of what the filter removes.
    removed = before[5] - after[5]
    assert np.std(filtering.apply(before[5]) - after[5]) < 0.02 * np.std(removed)
