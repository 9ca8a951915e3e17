"""What the plots draw, and what their files are called."""

import numpy as np

from hybrid_likelihood.plotting.correlations import correlation_figure
from hybrid_likelihood.plotting.estimate import spectrum_figure
from hybrid_likelihood.plotting.figures import file_labels
from tests.experiments import mixed_grids, small


def test_a_pair_is_drawn_against_its_own_fiducial():
    figure = spectrum_figure(small.estimate("channels").pair("217", "217"))
    ell, curve = figure.axes[0].lines[0].get_data()
    fiducial = small.experiment("channels").fiducial["217 x 217 tt"]
    np.testing.assert_allclose(curve, ell * (ell + 1) / (2 * np.pi) * fiducial[ell])


def test_the_correlation_matrix_covers_all_pairs():
    estimate = small.estimate("channels")
    axes = correlation_figure(estimate).axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()][:2] == ["100 x 100 TT", "100 x 143 TT"]
    covariance = estimate.covariance
    second_pair = estimate.layout.rows["100 x 143 tt"].start
    correlation = covariance[0, second_pair] / np.sqrt(covariance[0, 0] * covariance[second_pair, second_pair])
    np.testing.assert_allclose(axes.images[0].get_array()[0, second_pair], correlation)


def test_file_names_are_safe_and_distinct():
    assert list(file_labels([("100", "143"), ("../a", "b$")]).values()) == ["100x143", ".._axb_"]
    assert list(file_labels([("a/", "b"), ("A:", "b")]).values()) == ["0_a_xb", "1_A_xb"]


def test_each_pair_has_a_panel_for_each_spectrum_that_its_fields_give():
    expected = mixed_grids.operators("fields").expected
    labels = [axes.get_ylabel() for axes in spectrum_figure(expected.pair("t", "tqu")).axes[::2]]
    assert labels == [rf"$D_\ell^{{{kind}}}$ [$\mu$K$^2$]" for kind in ("TT", "TE", "TB")]
    names = [label.get_text() for label in correlation_figure(expected).axes[0].get_yticklabels()]
    assert names[:5] == ["t x t TT", "t x tqu TT", "t x tqu TE", "t x tqu TB", "tqu x tqu TT"]
