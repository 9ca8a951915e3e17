"""The mean pseudo-spectra, against traces of dense matrices in pixels."""

from dataclasses import replace

import numpy as np
import pytest

from hybrid_likelihood.model.analysis import Options, WeightChoice
from hybrid_likelihood.model.sky import SkyModel
from hybrid_likelihood.model.survey import Survey
from hybrid_likelihood.pcl import response
from hybrid_likelihood.pcl.component import pcl_filters, pcl_statistics
from hybrid_likelihood.pcl.means import weight_means
from hybrid_likelihood.quadratic.component import Component
from hybrid_likelihood.spectra.bands import Bands
from hybrid_likelihood.spectra.channels import pairs_of
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from hybrid_likelihood.sphere.stokes import STOKES, StokesPair
from tests.oracles import pixel_sums
from tests.oracles.pixel_sums import GRIDS, LMAX, SIGNAL_LMAX, assert_close, flat_alm, random_map, transform_matrix

ELL = np.arange(SIGNAL_LMAX + 1)
TT = np.where(ELL >= 2, 8 / (ELL + 1), 0)
EE = np.where(ELL >= 2, 1 + ELL / 4, 0)
# The response to removed modes is exact if TE has the shape of sqrt(TT EE).
THEORY = {"tt": TT, "te": 0.5 * np.sqrt(TT * EE), "ee": EE, "bb": 0.3 * TT}
SINGLE_MULTIPOLES = Bands(np.arange(2, LMAX + 2))


def component_and_means(maps, spin_weights=()):
    """One map in each channel, with its masks as its weights."""
    survey = Survey(tuple(maps))
    fields = tuple(observed.stokes for observed in maps)
    sky = SkyModel(STOKES["TQU"], tuple("ab"[: len(maps)]), THEORY, channel_fields=fields)
    weights = tuple(observed.masks for observed in maps)
    choice = WeightChoice("equal", made=weights, purify=bool(spin_weights), spin_weights=spin_weights)
    products = PixelProducts()
    filters = pcl_filters(survey, choice, LMAX, SIGNAL_LMAX, products)
    bands = dict.fromkeys(pairs_of(len(maps)), SINGLE_MULTIPOLES)
    component = Component("equal", tuple(range(len(maps))), filters, pcl_statistics(survey, filters, sky, bands, False))
    ranges = {"signal_lmax": SIGNAL_LMAX, "exact_lmax": 0}
    means, _ = weight_means(component, survey, sky, **ranges, options=Options(LMAX), products=products)
    return component, means


def pseudo_spectra(statistic, left_matrix, covariance, right_matrix):
    """The mean over m of the covariance of two maps' pseudo-a_lm, for each spectrum and l of a statistic."""
    shape = (LMAX + 1) ** 2, len(statistic.stokes.first), (LMAX + 1) ** 2, len(statistic.stokes.second)
    by_mode = np.einsum("kxky->xyk", (left_matrix @ covariance @ right_matrix.T).reshape(shape))
    by_multipole = np.array([by_mode[..., ell**2 : (ell + 1) ** 2].mean(axis=-1) for ell in range(2, LMAX + 1)])
    return np.concatenate([by_multipole[:, *statistic.stokes.rows_of(kind)] for kind in statistic.kinds])


def check_means(maps, component, means, matrices, theory):
    for (first, second), statistic in component.statistics.items():
        left = maps[first]
        right = maps[second]
        sky_spectra = StokesPair(left.stokes, right.stokes).matrix(theory, SIGNAL_LMAX + 1)
        spectra = left.transfer(SIGNAL_LMAX)[:, :, None] * sky_spectra * right.transfer(SIGNAL_LMAX)[:, None]
        signal = pixel_sums.isotropic_covariance(left, spectra, right)
        theory_by_kind = [sky_spectra[:, *statistic.stokes.rows_of(kind)] for kind in statistic.kinds]
        mean = means[first, second]
        expected = pseudo_spectra(statistic, matrices[first], signal, matrices[second])
        assert_close(np.tensordot(mean.response, theory_by_kind, axes=2), expected)
        if first == second:
            noise = pixel_sums.noise_covariance(left)
            assert_close(mean.noise_bias, pseudo_spectra(statistic, matrices[first], noise, matrices[first]))
        else:
            assert not mean.noise_bias.any()


@pytest.mark.parametrize("row_cost", [0, np.inf], ids=["integrals", "matrices"])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (("CAR", "T", 0), ("rotated", "TQU", 0)),
        (("CAR", "TQU", 2), ("HEALPix", "TQU", 1)),
        (("rotated", "QU", 1), ("HEALPix", "T", 0)),
    ],
)
def test_the_means_are_exact_at_the_fiducial_with_modes_removed(first, second, row_cost, monkeypatch):
    """T has another beam than Q and U, which matters where a template carries its power into E and B."""
    monkeypatch.setattr(response, "_ROW_COST", row_cost)
    maps = [random_map(*first), random_map(*second, channel=1, seed=1)]
    component, means = component_and_means(maps)
    check_means(maps, component, means, [transform_matrix(observed) for observed in maps], THEORY)


@pytest.mark.parametrize("purify", [False, True])
def test_with_no_mode_removed_the_means_are_exact_for_any_sky(purify):
    maps = [random_map("CAR", "QU"), random_map("rotated", "QU", channel=1, seed=1)]
    rng = np.random.default_rng(2)
    spin_weights = tuple(rng.standard_normal((4, observed.grid.npix)) for observed in maps) if purify else ()
    component, means = component_and_means(maps, spin_weights)

    matrices = []
    for observed, map_filter in zip(maps, component.filters, strict=True):
        single_pixels = np.eye(2 * observed.grid.npix).reshape(-1, 2, observed.grid.npix)
        matrices.append(np.transpose([flat_alm(map_filter.apply(values)) for values in single_pixels]))
    theory = {kind: rng.random(SIGNAL_LMAX + 1) for kind in ("ee", "bb", "eb")}
    check_means(maps, component, means, matrices, theory)


@pytest.mark.parametrize("grid_name", GRIDS)
def test_the_white_noise_bias_is_the_sum_of_equation_48(grid_name):
    observed = random_map(grid_name, "TQU")
    grid = observed.grid
    expected = []
    for field in observed.fields:
        pixel_variance = field.noise.variance * grid.area / grid.areas
        expected.append(np.sum(pixel_variance * (field.mask * grid.areas) ** 2) / (4 * np.pi))
    bias = response.white_noise_bias(observed, observed.footprint, PixelProducts())
    np.testing.assert_allclose(bias, [expected[0], expected[1], expected[1]], rtol=1e-6)


def test_maps_share_a_filter_only_with_the_same_pixels_weights_and_templates():
    observed = random_map("HEALPix", "T")
    maps = (
        observed,
        replace(observed, channel=1),
        replace(observed, grid=GRIDS["rotated"]),
        random_map("HEALPix", "T", n_templates=1),
        random_map("HEALPix", "T", seed=1),
    )
    choice = WeightChoice("equal", made=tuple((observed.masks[0].copy(),) for observed in maps))
    filters = pcl_filters(Survey(maps), choice, LMAX, LMAX, PixelProducts())
    assert [filters.index(map_filter) for map_filter in filters] == [0, 0, 2, 3, 4]
