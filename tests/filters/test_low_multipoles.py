"""The projectors and the blocks of B, against dense matrices in pixels."""

from dataclasses import replace

import numpy as np
import pytest

from hybrid_likelihood.filters.covariance import Columns
from hybrid_likelihood.filters.edges import edge_variance
from hybrid_likelihood.filters.low_multipoles import LowMultipoles
from hybrid_likelihood.model.sky import SkyModel
from hybrid_likelihood.sphere import alm as harmonic
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from hybrid_likelihood.sphere.stokes import STOKES
from tests.oracles import pixel_sums, toy
from tests.oracles.pixel_sums import GRIDS, LMAX, SIGNAL_LMAX, assert_close, random_map, transform_matrix, transform_of


def low_multipoles(maps):
    fields = tuple(observed.stokes for observed in maps)
    sky = SkyModel(STOKES["TQU"], tuple("ab"[: len(maps)]), toy.theory(SIGNAL_LMAX), channel_fields=fields)
    ranges = {"lmax": LMAX, "sky_lmax": SIGNAL_LMAX, "signal_lmax": SIGNAL_LMAX}
    return LowMultipoles(maps, sky, PixelProducts(), **ranges, dtype=np.float64)


def identity_columns(stokes, lmax):
    size = len(stokes) * (lmax + 1) ** 2
    return np.eye(size).reshape(-1, len(stokes), size)


def as_matrix(columns):
    return columns.reshape(-1, columns.shape[-1])


def block_matrix(block):
    columns = Columns(block.right, identity_columns(block.right.transform.stokes, LMAX))
    return as_matrix(block.apply(columns))


@pytest.mark.parametrize("grid_name", GRIDS)
def test_a_projector_is_the_transform_of_each_harmonic(grid_name):
    observed = random_map(grid_name, "TQU", n_templates=1)
    projector = low_multipoles([observed]).projector(transform_of(observed))
    expected = transform_matrix(observed) @ pixel_sums.synthesis_matrix(observed.grid, observed.stokes, SIGNAL_LMAX)
    assert_close(as_matrix(projector.from_sky(identity_columns(observed.stokes, SIGNAL_LMAX))), expected)
    assert_close(as_matrix(projector.to_sky(identity_columns(observed.stokes, LMAX))), expected.T)


@pytest.mark.parametrize("grid_name", GRIDS)
@pytest.mark.parametrize("fields", ["T", "QU", "TQU"])
def test_every_form_of_noise_has_its_pixel_covariance_between_two_weights(grid_name, fields):
    left = random_map(grid_name, fields, n_templates=1)
    stripes = np.random.default_rng(1).standard_normal((len(fields) * left.grid.npix, 3))
    left = replace(left, noise_covariance=stripes @ stripes.T)
    right = random_map(grid_name, fields, n_templates=2, seed=2)  # which only lends its masks and templates
    low = low_multipoles([left])
    noise = pixel_sums.noise_covariance(left)
    for other in left, right:
        block = low.noise(transform_of(left), 0, transform_of(other), 0)
        assert_close(block_matrix(block), transform_matrix(left) @ noise @ transform_matrix(other).T)


def test_maps_with_other_pixels_frames_and_fields_share_their_signal_and_not_their_noise():
    left = random_map("CAR", "T", n_templates=1)
    right = random_map("rotated", "TQU", channel=1, seed=1)
    low = low_multipoles([left, right])
    theory = toy.theory(SIGNAL_LMAX)
    sky_spectra = np.array([theory["tt"], theory["te"], np.zeros(SIGNAL_LMAX + 1)]).T
    spectra = left.transfer(SIGNAL_LMAX) * sky_spectra * right.transfer(SIGNAL_LMAX)
    signal = pixel_sums.isotropic_covariance(left, spectra[:, None], right)
    expected = transform_matrix(left) @ signal @ transform_matrix(right).T

    assert_close(block_matrix(low.signal(transform_of(left), 0, transform_of(right), 1)), expected)
    assert_close(block_matrix(low.signal(transform_of(right), 1, transform_of(left), 0)), expected.T)
    assert low.noise(transform_of(left), 0, transform_of(right), 1) is None


def test_a_weight_times_an_envelope_does_not_share_the_projector_of_an_equal_weight():
    """The two fit the monopole and the dipole with different weights."""
    observed = random_map("HEALPix", "T")
    envelope = np.linspace(0.2, 2, observed.grid.npix, dtype=np.float32)
    enveloped = transform_of(observed).with_envelopes([envelope], PixelProducts())
    reweighted = replace(observed, fields=(replace(observed.fields[0], mask=enveloped.weights[0]),))
    low = low_multipoles([observed])
    assert low.projector(transform_of(reweighted)) is low.projector(transform_of(reweighted))
    assert low.projector(enveloped) is not low.projector(transform_of(reweighted))


def test_the_variance_at_the_edges_is_each_weight_times_the_other_convolved():
    maps = random_map("CAR", "T"), random_map("rotated", "T", seed=1)
    spectrum = np.where(np.arange(SIGNAL_LMAX + 1) > LMAX, 2.0, 0.0)
    expected = 0
    for outer, inner in maps, maps[::-1]:
        correlation = pixel_sums.isotropic_covariance(outer, spectrum[:, None, None], inner)
        variance = outer.masks[0] * (correlation @ (inner.masks[0] * inner.grid.areas))
        expected += (variance * outer.grid.areas) @ pixel_sums.synthesis_matrix(outer.grid, outer.stokes, LMAX) / 2

    weights = maps[0].footprint[0], maps[1].footprint[0]
    assert_close(harmonic.to_real(edge_variance(weights, spectrum, 0, LMAX, PixelProducts()))[0], expected)
