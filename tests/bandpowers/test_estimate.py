import numpy as np
import pytest
import scipy.linalg

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.estimate import sky_of, with_notes
from tests.bandpowers.mixed_channels import ELL, FIDUCIAL, FIELDS, KINDS, mixed_estimate
from tests.oracles.closed_form import full_sky

MIXED = mixed_estimate()
LABELS = [f"{first} x {second} {kind}" for (first, second), kinds in KINDS.items() for kind in kinds]


def rows_of(label):
    return len(ELL) * LABELS.index(label) + np.arange(len(ELL))


def test_channels_with_different_fields_have_only_their_own_spectra():
    assert list(MIXED.cl) == LABELS
    assert MIXED.channel_fields == FIELDS
    assert MIXED.fields == "TQU"
    assert [pair.fields for pair in MIXED.pairs.values()] == ["T", "TQU", "TQU", "TQU", "TQU", "QU"]
    assert list(sky_of(MIXED).spectra) == LABELS


def test_a_file_keeps_each_channel_s_fields(tmp_path):
    MIXED.save(tmp_path / "mixed.h5")
    loaded = hl.Estimate.load(tmp_path / "mixed.h5")
    assert loaded.channel_fields == FIELDS
    assert (loaded.fields, loaded.pair("a", "a").fields) == ("TQU", "T")
    assert list(loaded.cl) == LABELS
    np.testing.assert_array_equal(loaded.vector, MIXED.vector)
    np.testing.assert_array_equal(loaded.pair("b", "a").covariance, MIXED.pair("b", "a").covariance)


@pytest.mark.parametrize(("first", "second"), [("a", "b"), ("a", "c"), ("b", "c")])
def test_a_pair_in_the_other_order_has_its_letters_exchanged(first, second):
    pair = MIXED.pair(second, first)
    assert pair.channel_fields == {second: FIELDS[second], first: FIELDS[first]}
    assert sorted(pair.cl) == sorted(kind[::-1] for kind in KINDS[first, second])

    rows = np.concatenate([rows_of(f"{first} x {second} {kind[::-1]}") for kind in pair.cl])
    np.testing.assert_array_equal(pair.vector, MIXED.vector[rows])
    np.testing.assert_array_equal(pair.covariance, MIXED.covariance[np.ix_(rows, rows)])

    theory = FIDUCIAL | {"tb": 0.1 * FIDUCIAL["te"], "eb": 0.1 * FIDUCIAL["bb"]}
    np.testing.assert_array_equal(pair.mean(theory), MIXED.mean(theory)[rows])


def test_a_theory_reaches_each_pair_s_own_spectra():
    theory = {kind: 1.1 * cl for kind, cl in FIDUCIAL.items()}
    predicted = MIXED.predict(theory | {"b x a et": 0.5 * FIDUCIAL["te"]})
    np.testing.assert_array_equal(predicted["a x a tt"], theory["tt"][ELL])
    np.testing.assert_array_equal(predicted["a x b te"], 0.5 * FIDUCIAL["te"][ELL])
    np.testing.assert_array_equal(predicted["a x c te"], theory["te"][ELL])
    np.testing.assert_array_equal(predicted["b x c bb"], theory["bb"][ELL])
    assert not predicted["a x b tb"].any()


def test_a_pair_needs_only_the_spectra_that_it_holds():
    np.testing.assert_array_equal(MIXED.pair("a", "a").predict({"tt": FIDUCIAL["tt"]})["tt"], FIDUCIAL["tt"][ELL])
    with pytest.raises(hl.InputError, match="but no 'te'"):
        MIXED.pair("a", "b").predict({"tt": FIDUCIAL["tt"]})


def test_a_regularised_estimate_is_equation_13():
    width = 2.5
    weights = np.exp(-np.abs(np.subtract.outer(ELL, ELL)) / width)
    average = weights / weights.sum(axis=1)[:, None]
    to_dl = np.diag(ELL * (ELL + 1.0))
    block = np.linalg.inv(to_dl) @ average @ to_dl
    matrix = scipy.linalg.block_diag(*[block] * len(LABELS))

    smooth = MIXED.regularised(width)
    assert smooth.channel_fields == FIELDS
    np.testing.assert_allclose(smooth.vector, matrix @ MIXED.vector)
    np.testing.assert_allclose(smooth.covariance, matrix @ MIXED.covariance @ matrix.T, atol=1e-10)
    np.testing.assert_allclose(smooth.offset["a x b tt"], block @ MIXED.offset["a x b tt"])
    noise_term = MIXED.pair("a", "a").noise_covariance
    np.testing.assert_allclose(smooth.pair("a", "a").noise_covariance, block @ noise_term @ block.T)
    np.testing.assert_allclose(smooth.mean(FIDUCIAL), MIXED.mean(FIDUCIAL))  # whose D_l is flat


def test_the_errors_of_a_full_sky_are_its_cosmic_variance():
    estimate = full_sky("T", lmax=10, noise=0)
    expected = estimate.fiducial["tt"][2:] * np.sqrt(2 / (2 * estimate.ell + 1))
    np.testing.assert_allclose(estimate.errors["tt"], expected)


def test_new_band_powers_reach_the_pairs_and_the_fingerprint():
    doubled = MIXED.with_vector(2 * MIXED.vector)
    np.testing.assert_array_equal(doubled.pair("a", "c").cl["tb"], 2 * MIXED.cl["a x c tb"])
    assert doubled.fingerprint() != MIXED.fingerprint()


def test_notes_are_kept_once_and_reach_the_pairs():
    noted = with_notes(with_notes(MIXED, ["first"]), ["second", "first"])
    assert noted.pair("a", "b").metadata["notes"] == ["first", "second"]
    assert MIXED.metadata == {}


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: MIXED.pair("a", "d"), "pair: there is no channel 'd'. Choose from: a, b, c"),
        (lambda: MIXED.pair("a", "b").pair("a", "a"), "does not hold a x a. Choose from: a x b"),
        (lambda: MIXED.with_vector(np.ones(3)), "has 3 values. Give 126"),
        (lambda: MIXED.regularised(0), "width is 0"),
    ],
)
def test_a_wrong_argument_is_named(misuse, message):
    with pytest.raises(hl.InputError, match=message):
        misuse()
