"""Operators as a user meets them."""

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hybrid_likelihood as hl
from tests.experiments import small
from validation.tools.cases import tilted

NPIX = 12 * 16**2


def largest_difference(first, second):
    """Of the band powers of two estimates, in standard deviations."""
    return np.abs((first.vector - second.vector) / np.sqrt(first.covariance.diagonal())).max()


def mask_of(experiment):
    return experiment.analysis.survey[0].masks[0]


def test_on_the_full_sky_it_is_the_pixel_sum_with_the_knox_variance():
    settings = {"nside": 32, "lmax": 24, "signal_lmax": 24, "mask": "none", "qml": {"lmax": 8}}
    experiment = hl.Experiment.from_dict(settings | {"maps": [{"pixel_window": False}]})
    sky = hl.simulate(experiment, seed=0)
    estimate = hl.precompute(experiment).estimate(sky)
    np.testing.assert_allclose(estimate.cl["tt"], hp.anafast(sky, lmax=24)[2:], rtol=2e-3)
    knox = 2 * experiment.fiducial["tt"][2:] ** 2 / (2 * estimate.ell + 1)
    np.testing.assert_allclose(estimate.covariance / np.sqrt(np.outer(knox, knox)), np.eye(23), atol=2e-3)


@given(st.lists(st.floats(-1e4, 1e4), min_size=4, max_size=4), st.sampled_from([np.nan, hp.UNSEEN, 1e12, np.inf]))
def test_a_monopole_a_dipole_and_masked_pixels_change_nothing(amplitudes, junk):
    monopole, *dipole = amplitudes
    sky = hl.simulate(small.experiment(), seed=1) + monopole + dipole @ np.array(hp.pix2vec(16, np.arange(NPIX)))
    sky[mask_of(small.experiment()) == 0] = junk
    estimate = small.operators().estimate(sky)
    assert largest_difference(estimate, small.estimate()) < 1e-6
    for name, component in estimate.components.items():
        assert largest_difference(component, small.estimate().components[name]) < 1e-6


@pytest.mark.parametrize(
    "changes", [{}, {"bins": 4}, {"qml": False}, {"weights": ["wmap", {"apodised_deg": 9, "lmin": 20}]}]
)
def test_the_windows_are_the_exact_mean_for_any_theory(changes):
    """A quadratic estimate's mean is its sum over the principal components of the sky."""
    settings = {"nside": 8, "lmax": 14, "qml": {"lmax": 5}, "maps": [{}], "probes": 0} | changes
    experiment = small.experiment().replace(**settings)
    operators = hl.precompute(experiment)
    theory = tilted(experiment.fiducial, 1.3, 0.5)

    cl = theory["tt"] * experiment.analysis.survey[0].fields[0].transfer ** 2
    directions = np.array(hp.pix2vec(8, np.arange(768)))
    covariance = np.polynomial.legendre.legval(directions.T @ directions, (2 * np.arange(24) + 1) * cl / (4 * np.pi))
    variances, modes = np.linalg.eigh(covariance)
    principal_components = (modes * np.sqrt(variances.clip(0))).T
    mean = sum(operators.estimate(sky, check=False).vector for sky in principal_components)

    sigma = operators.expected.errors["tt"]
    assert np.abs((mean - operators.expected.predict(theory)["tt"]) / sigma).max() < 1e-3
    assert np.abs((mean - operators.expected.vector) / sigma).max() > 0.1


def test_e_matrices_give_the_qml_and_its_fisher_matrix():
    experiment = small.experiment().replace(nside=4, lmax=6, weights="none", qml=True, maps=[{"noise": {"rms": 20}}])
    operators = hl.precompute(experiment)
    exact = hl.PixelLikelihood(experiment, lmax=6).fisher_matrix()
    np.testing.assert_allclose(operators.fisher_matrix, exact, atol=0.01 * exact.diagonal().min(), rtol=0.01)

    e_matrix = operators.e_matrix(3)
    assert np.linalg.matrix_rank(e_matrix, 1e-8 * np.abs(e_matrix).max()) == 7
    assert not e_matrix[mask_of(experiment) == 0].any()
    sky = hl.simulate(experiment, seed=0)
    convolved = operators.convolved(sky)["qml"]
    of_doubled_sky = operators.convolved(2 * sky)["qml"]
    without_noise_bias = (of_doubled_sky.cl["tt"][1] - convolved.cl["tt"][1]) / 3
    normalisation = convolved.windows.matrix()[1, 0, 3] / operators.fisher_matrix[1, 1]
    assert without_noise_bias == pytest.approx(sky @ e_matrix @ sky * normalisation)


def test_the_convolved_spectrum_is_the_pseudo_cl():
    experiment = small.experiment().replace(maps=[{}], qml=False, weights=["equal"], probes=0)
    mask = mask_of(experiment)
    sky = hl.simulate(experiment, seed=2)
    cleaned = hp.remove_dipole(np.where(mask > 0, sky, hp.UNSEEN)) * mask
    convolved = hl.precompute(experiment).convolved(sky)["equal"]
    np.testing.assert_allclose(convolved.cl["tt"], hp.anafast(cleaned, lmax=32, iter=0)[2:], rtol=1e-6)


def test_regularising_loses_no_information():
    estimate = small.estimate()
    smooth = estimate.regularised(2)
    theory = tilted(small.experiment().fiducial, 1.1, 0.1)
    log_likelihood = hl.SpectrumLikelihood(estimate, "gaussian")(theory)
    assert hl.SpectrumLikelihood(smooth, "gaussian")(theory) == pytest.approx(log_likelihood)
    assert (smooth.errors["tt"] < estimate.errors["tt"])[3:-3].all()


@pytest.mark.parametrize("name", ["T", "cross", "TQU"])
def test_stored_operators_and_estimates_give_the_same_numbers(tmp_path, name):
    small.operators(name).save(tmp_path / "operators.h5")
    loaded = hl.Operators.load(tmp_path / "operators.h5")
    loaded.check(small.experiment(name))
    loaded.estimate(hl.simulate(small.experiment(name), seed=1)).save(tmp_path / "estimate.h5")
    estimate = hl.Estimate.load(tmp_path / "estimate.h5")
    assert largest_difference(estimate, small.estimate(name)) < 1e-9
    assert list(estimate.components) == list(small.estimate(name).components)
    np.testing.assert_allclose(sum(estimate.shares.values()), 1)


def test_wrong_inputs_are_named():
    sky = hl.simulate(small.experiment(), seed=1)
    with pytest.raises(hl.InputError, match=r"differs in: maps\[0\].beam \(240 arcmin there, 100 arcmin here\)\. "):
        small.operators().check(small.experiment().replace(maps=[{**small.ENTRY, "beam": {"fwhm_arcmin": 100}}]))
    with pytest.raises(hl.InputError, match="shape"):
        small.operators().estimate(sky[:768])
    with pytest.raises(hl.InputError, match=r"1 NaN.*\[0\]"):
        small.operators().estimate(np.r_[np.nan, sky[1:]])
    with pytest.warns(hl.AnalysisWarning, match="far from the fiducial"):
        small.operators().estimate(2 * sky)
    with pytest.raises(hl.InputError, match="singular"):
        hl.precompute(small.experiment().replace(mask=np.arange(NPIX) < 300, bins=1))


def test_a_job_that_cannot_fit_is_refused_with_its_need():
    experiment = hl.Experiment.from_dict(
        {"fields": "TQU", "nside": 128, "lmax": 300, "mask": "none", "maps": [{}], "qml": {"lmax": 200}}
    )
    with pytest.raises(hl.InputError, match=r"needs about \d+\.\d GiB"):
        hl.precompute(experiment)


def test_refitting_brings_the_fiducial_to_the_data():
    truth = tilted(small.experiment().fiducial, 2.0, 0.2)
    expected = small.operators().expected
    estimate = expected.with_vector(expected.predict(truth)["tt"])
    fiducial = hl.refit_fiducial(small.experiment(), estimate).fiducial
    np.testing.assert_allclose(fiducial["tt"][6:30], truth["tt"][6:30], rtol=0.1)
