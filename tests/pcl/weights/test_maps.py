"""The weights' maps and names, against their closed forms."""

import numpy as np
import pytest

from hybrid_likelihood import InputError
from hybrid_likelihood.model.analysis import WeightChoice
from hybrid_likelihood.pcl.weights.maps import inverse_variance, weight_name

MASK = np.array([1, 0.5, 1, 0], np.float32)


def test_the_inverse_variance_weight_is_equation_60_with_the_variance_at_the_mean_hit_count():
    hits = np.array([1.0, 2.0, 6.0, 100.0])  # outside the mask their mean is 3
    np.testing.assert_allclose(inverse_variance(5 / hits, MASK, 0.5), MASK / (3 / hits + 0.5), rtol=1e-6)


@pytest.mark.parametrize("variance", [2.0, np.zeros(4)])
def test_even_or_absent_noise_gives_equal_weights(variance):
    assert inverse_variance(variance, MASK, 0.5) is MASK


def test_a_pixel_with_no_noise_needs_a_regulariser_unless_it_is_masked():
    np.testing.assert_allclose(inverse_variance(np.array([2.0, 2, 2, 0]), MASK, 0), MASK)
    with pytest.raises(InputError, match="inverse_variance is 0, but 1 pixels"):
        inverse_variance(np.array([2.0, 0, 2, 2]), MASK, 0)


@pytest.mark.parametrize(
    ("choice", "name"),
    [
        (WeightChoice("equal"), "equal"),
        (WeightChoice("apodised", 2.5, purify=True), "apodised_2.5_purified"),
        (WeightChoice("inverse_variance", by_channel=(0.1, None)), "inverse_variance"),
        (WeightChoice("pure_b", span=(20, 40), purify=True), "pure_b_20_40"),
        (WeightChoice("wmap", name="deep", purify=True), "deep"),
    ],
)
def test_a_weight_is_named_for_its_kind_and_its_value(choice, name):
    assert weight_name(choice) == name
