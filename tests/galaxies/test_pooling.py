"""Ratios that are measured in groups of pixels."""

import numpy as np

from hybrid_likelihood.galaxies.pooling import pooled_ratio

N_PIXELS = 4096
NOISE = 0.5
GROUPINGS = [np.arange(N_PIXELS) * n_groups // N_PIXELS for n_groups in (2, 4, 64, 1024)]


def measure(true_ratio, **options):
    top = true_ratio + NOISE * np.random.default_rng(0).standard_normal(N_PIXELS)
    return pooled_ratio(top, np.ones(N_PIXELS), GROUPINGS, **options)


def test_a_uniform_ratio_is_one_number():
    ratio = measure(2.0)
    assert np.ndim(ratio) == 0
    assert abs(ratio - 2) < 4 * NOISE / np.sqrt(N_PIXELS)


def test_the_groups_are_as_small_as_the_structure_and_no_smaller():
    true_ratio = np.repeat([1.0, 2.0, 4.0, 3.0], N_PIXELS // 4)
    ratio = measure(true_ratio)
    assert len(np.unique(ratio)) == 4
    np.testing.assert_allclose(ratio, true_ratio, atol=4 * NOISE / np.sqrt(N_PIXELS / 4))
    assert len(np.unique(measure(true_ratio, least_pixels=2000))) == 2
