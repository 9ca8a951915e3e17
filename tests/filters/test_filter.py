"""Every kind of filter against its own adjoint, and a filter's matrix against plain products."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hybrid_likelihood.filters.filter import Filter, apply_all
from hybrid_likelihood.filters.patch import PatchBasis, PatchFilter
from hybrid_likelihood.filters.pure import PureTransform
from hybrid_likelihood.sphere import alm as harmonic
from hybrid_likelihood.sphere.pixels.points import nyquist_points, strip
from tests.oracles.pixel_sums import GRIDS, LMAX, assert_close, flat_alm, random_map, transform_matrix, transform_of

FILTERED_LMAX = 3


def plain_filter(transform, rng):
    return Filter(transform)


def pure_filter(transform, rng):
    return Filter(PureTransform.of(transform, rng.standard_normal((4, transform.grid.npix))))


def matrix_filter(transform, rng):
    nrows = len(transform.stokes)
    return Filter(transform, rng.standard_normal((nrows * (FILTERED_LMAX + 1) ** 2, nrows * (LMAX + 1) ** 2)))


def patch_filter(transform, rng):
    points = np.arange(0, nyquist_points(LMAX).npix, 2)
    rings = np.arange(1, 4)
    bases = []
    roots = []
    for spin, rows in transform.stokes.spins:
        bases.append(PatchBasis(spin, LMAX, points, LMAX, rings, rng.random(strip(LMAX, rings).npix)))
        n_data = (rows.stop - rows.start) * len(points)
        roots.append(np.tril(rng.standard_normal((n_data, n_data), np.float32)))
    beam = rng.random((len(transform.stokes), FILTERED_LMAX + 1))
    return PatchFilter(transform, bases=tuple(bases), roots=tuple(roots), beam=beam)


@pytest.mark.parametrize("grid_name", GRIDS)
@pytest.mark.parametrize("make_filter", [plain_filter, pure_filter, matrix_filter, patch_filter])
@settings(max_examples=6)
@given(seed=st.integers(0, 2**32), fields=st.sampled_from(["TQU", "QU"]), n_templates=st.integers(0, 2))
def test_the_adjoint_is_the_transpose(grid_name, make_filter, seed, fields, n_templates):
    rng = np.random.default_rng(seed)
    observed = random_map(grid_name, fields, n_templates, seed=seed + 1)
    map_filter = make_filter(transform_of(observed), rng)
    values = rng.standard_normal((len(fields), observed.grid.npix))
    alm = harmonic.draw_unit(len(fields), map_filter.lmax, rng)

    filtered = flat_alm(map_filter.apply(values))
    rounding = 1e-5 * np.linalg.norm(filtered)  # a patch filter works in single precision
    assert filtered @ flat_alm(alm) == pytest.approx(np.vdot(values, map_filter.adjoint(alm)), abs=rounding)


def test_a_filter_s_matrix_acts_alike_on_maps_and_on_columns():
    rng = np.random.default_rng(0)
    observed = random_map("HEALPix", "TQU")
    map_filter = matrix_filter(transform_of(observed), rng)
    values = rng.standard_normal((3, observed.grid.npix))
    pseudo_alm = transform_matrix(observed) @ values.ravel()
    expected = map_filter.matrix @ pseudo_alm

    assert map_filter.lmax == FILTERED_LMAX
    assert_close(flat_alm(map_filter.apply(values)), expected)
    assert_close(map_filter.of_columns(pseudo_alm.reshape(-1, 3, 1), lmax=2).ravel(), expected[: 3 * 9])
    columns = map_filter.columns(4, 9, float)
    assert_close(pseudo_alm @ columns.reshape(len(pseudo_alm), -1), expected.reshape(-1, 3)[4:9].T.ravel())


def test_a_patch_filter_gives_the_same_for_a_stack_as_for_each_map():
    rng = np.random.default_rng(0)
    map_filter = patch_filter(transform_of(random_map("HEALPix", "TQU")), rng)
    stack = np.array([harmonic.draw_unit(3, LMAX, rng) for _ in range(2)])
    assert_close(map_filter.finish(stack), [map_filter.finish(alm[None])[0] for alm in stack], share=1e-5)


def test_only_the_same_array_through_the_same_filter_shares_its_transform():
    first_filter = Filter(transform_of(random_map("HEALPix", "T", seed=0)))
    second_filter = Filter(transform_of(random_map("HEALPix", "T", seed=1)))
    first_map, second_map = np.random.default_rng(0).standard_normal((2, 1, GRIDS["HEALPix"].npix))
    filters = [first_filter, first_filter, second_filter, first_filter]
    maps = [first_map, second_map, first_map, first_map]

    filtered_maps = apply_all(filters, maps)
    assert filtered_maps[3] is filtered_maps[0]
    for map_filter, values, filtered in zip(filters, maps, filtered_maps, strict=True):
        np.testing.assert_array_equal(filtered, map_filter.apply(values))
