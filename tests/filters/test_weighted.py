"""The weighted transform, against direct sums over pixels and against healpy."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

from hybrid_likelihood import InputError
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from tests.oracles.pixel_sums import GRIDS, LMAX, assert_close, flat_alm, random_map, transform_matrix, transform_of


@pytest.mark.parametrize("grid_name", GRIDS)
@pytest.mark.parametrize(("fields", "n_templates"), [("T", 0), ("QU", 0), ("QU", 1), ("TQU", 0), ("TQU", 2)])
def test_the_transform_is_the_pixel_sum_of_the_map_less_its_fit(grid_name, fields, n_templates):
    observed = random_map(grid_name, fields, n_templates)
    values = np.random.default_rng(1).standard_normal((len(fields), observed.grid.npix))
    expected = transform_matrix(observed) @ values.ravel()
    transform = transform_of(observed)
    assert_close(flat_alm(transform.apply(values)), expected)
    assert_close(flat_alm(transform.trimmed().apply(values, np.float32)), expected, share=1e-5)


def test_e_and_b_have_healpy_s_signs_and_normalisation():
    observed = random_map("HEALPix", "QU")
    values = np.random.default_rng(1).standard_normal((3, observed.grid.npix))
    expected = hp.map2alm(values * observed.masks[0], LMAX, iter=0)[1:]
    assert_close(transform_of(observed).apply(values[1:]), expected)


@pytest.mark.parametrize("grid_name", GRIDS)
def test_an_envelope_acts_on_the_map_before_the_fit(grid_name):
    observed = random_map(grid_name, "TQU", n_templates=1)
    rng = np.random.default_rng(1)
    values = rng.standard_normal((3, observed.grid.npix))
    envelope = rng.uniform(0.2, 2, observed.grid.npix)
    enveloped_values = np.vstack([envelope * values[:1], values[1:]])
    transform = transform_of(observed).with_envelopes([envelope, None], PixelProducts())
    assert_close(flat_alm(transform.apply(values)), transform_matrix(observed) @ enveloped_values.ravel())


@pytest.mark.parametrize("level", [0.0, 3.0])
def test_a_template_that_is_zero_or_a_monopole_is_refused(level):
    observed = random_map("HEALPix", "T")
    with pytest.raises(InputError, match="a template is zero or is a sum of the others"):
        transform_of(replace(observed, templates=np.full((1, 1, observed.grid.npix), level)))
