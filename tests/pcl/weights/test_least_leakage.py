"""The weights that leak least, and the forms that they minimise, against dense matrices in pixels."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hybrid_likelihood.filters.pure import PureTransform
from hybrid_likelihood.filters.weighted import WeightedTransform
from hybrid_likelihood.pcl.weights.compensation import Leakage, compensated_weight
from hybrid_likelihood.pcl.weights.least_leakage import least_leaking_weights
from hybrid_likelihood.pcl.weights.pure import ELeakage, derivatives, e_to_b_kernel
from hybrid_likelihood.sphere import alm as harmonic
from hybrid_likelihood.sphere.pixels.grids import healpix
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from hybrid_likelihood.sphere.stokes import STOKES
from tests.oracles import pixel_sums
from tests.oracles.pixel_sums import GRIDS, LMAX, SIGNAL_LMAX, assert_close, random_map, transform_of


@pytest.mark.parametrize("tolerance", [0.1, 1e-3])
@settings(max_examples=5)
@given(seed=st.integers(0, 2**32), nrows=st.integers(1, 2), grid_name=st.sampled_from(["CAR", "HEALPix"]))
def test_the_solver_stops_within_its_tolerance_of_the_least_form(tolerance, seed, nrows, grid_name):
    grid = GRIDS[grid_name]
    rng = np.random.default_rng(seed)
    plain_weight = rng.uniform(0.2, 1, grid.npix)
    areas = np.tile(np.broadcast_to(grid.areas, grid.npix), nrows)
    leaking_modes = rng.standard_normal((nrows * grid.npix, 100)) * np.geomspace(0.1, 2, 100)
    leakage = leaking_modes @ leaking_modes.T * areas

    def apply_leakage(weights, out):
        out[:] = (leakage @ weights.ravel()).reshape(out.shape)

    system = leakage + np.diag(np.tile(1 / plain_weight, nrows))
    in_first_row = np.arange(len(system)) < grid.npix

    def error(weights):
        return (weights * areas) @ system @ weights / ((weights * areas) @ in_first_row) ** 2

    least_error = error(np.linalg.solve(system, in_first_row))
    weights = least_leaking_weights(np.sqrt(plain_weight), apply_leakage, nrows, grid, tolerance)
    plain_error = error(np.tile(plain_weight, nrows) * in_first_row)
    assert error(weights.ravel()) < (1 + tolerance) * least_error < plain_error


@pytest.mark.parametrize("grid_name", GRIDS)
def test_a_compensated_weight_solves_the_dense_system(grid_name):
    observed = random_map(grid_name, "T")
    grid = observed.grid
    (field,) = observed.fields
    excess = np.linspace(0, 30, SIGNAL_LMAX + 1)
    leakage = Leakage(floor=0.5, noise=0.2, variance=field.noise.variance, excess=excess)

    is_kept = field.mask > 0
    system = pixel_sums.isotropic_covariance(observed, excess[:, None, None], observed) * grid.areas
    system = system[np.ix_(is_kept, is_kept)] + np.diag(
        (0.5 + 0.2 * field.noise.variance[is_kept]) / field.mask[is_kept]
    )
    expected = np.zeros(grid.npix)
    expected[is_kept] = np.linalg.solve(system, np.ones(len(system)))
    assert_close(compensated_weight(field.mask, grid, leakage, tolerance=1e-10), expected / expected.max(), share=1e-4)


@pytest.mark.parametrize("grid_name", GRIDS)
def test_the_kernel_gives_the_b_that_each_mode_of_e_leaves_in_a_pure_transform(grid_name):
    observed = random_map(grid_name, "QU")
    grid = observed.grid
    rng = np.random.default_rng(1)
    weights = np.vstack([observed.masks[0], rng.standard_normal((4, grid.npix))])
    power = rng.random(SIGNAL_LMAX + 1)
    shares = rng.random(LMAX + 1)

    transform = PureTransform.of(transform_of(observed), weights[1:])
    e_maps = pixel_sums.synthesis_matrix(grid, observed.stokes, SIGNAL_LMAX).T[::2].reshape(-1, 2, grid.npix)
    expected = 0
    for e_map, ell in zip(e_maps, harmonic.real_degrees(SIGNAL_LMAX), strict=True):
        _, b_alm = transform.apply(e_map)
        expected += power[ell] * shares @ harmonic.cross_spectrum(b_alm, b_alm)

    leaked = np.empty_like(weights)
    ELeakage(1.0, np.ones(3), e_to_b_kernel(power, shares)).apply(weights, grid, out=leaked)
    assert grid.mean(np.sum(weights * leaked, axis=0)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("grid", [healpix(16), healpix(16).rotated(GRIDS["rotated"].frame_change)])
def test_a_smooth_weight_s_derivatives_keep_e_out_of_b(grid):
    weight = (1.1 + grid.vectors(np.arange(grid.npix))[:, 0]) ** 3
    alm = harmonic.draw_unit(2, SIGNAL_LMAX, np.random.default_rng(0))
    alm[1] = 0
    e_map = grid.synthesis(alm, 2)
    no_templates = np.zeros((0, 2, grid.npix))
    plain = WeightedTransform.build(grid, STOKES["QU"], (weight,), no_templates, LMAX, LMAX, PixelProducts())
    pure = PureTransform.of(plain, derivatives(weight, grid))
    # What is left is the error of a sum over HEALPix pixels as an integral.
    assert np.linalg.norm(pure.apply(e_map)[1]) < 0.02 * np.linalg.norm(plain.apply(e_map)[1])
