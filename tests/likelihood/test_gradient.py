"""The derivatives of ln L against finite differences, and what is built on them."""

from typing import ClassVar

import numpy as np
import pytest
import scipy.optimize

import hybrid_likelihood as hl
from hybrid_likelihood.likelihood.forms.forms import FORMS, JOINT_FORMS
from hybrid_likelihood.likelihood.prediction import coarse, compressed
from tests.experiments import galaxies, small
from tests.experiments.synthetic import binned_channels
from tests.likelihood.oracles import EVERY_KIND, assert_gradient_is_right, off_fiducial

ELL = np.arange(1501)
MODES = np.array([0.01 * ELL / 1000, 0.01 * np.cos(ELL / 100)])
EFFECTS = ["calibration", "polarisation_efficiency", "polarisation_angle", "bandpass_shift", "birefringence"]


class UserComponent:
    """A foreground that reads the parameters of other components too."""

    parameters: ClassVar = {"A_own": {"value": 2, "min": 0, "max": 9}}

    def sed(self, ghz, values):
        return (ghz / 150) ** (values["beta_dust"] * values["A_own"] / 4)

    def dl(self, ell, values):
        return {"tt": values["A_own"] ** 2 * (ell / 100) ** values.get("alpha_tsz")}


@pytest.fixture(scope="module")
def polarised():
    settings = {"fields": "TQU", "nside": 4, "lmax": 7, "mask": {"galactic_cut_deg": 15}}
    maps = [{"channel": name, "noise": {"rms": 0.1}} for name in "ab"]
    experiment = hl.Experiment.from_dict(settings | {"maps": maps, "qml": False, "weights": ["equal"]})
    return hl.precompute(experiment).estimate(hl.simulate(experiment, seed=1), check=False)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("pair", "spectra"), [("aa", None), ("ab", EVERY_KIND), ("aa", "ee eb"), ("aa", "tt")])
def test_every_form_of_one_pair(form, pair, spectra, polarised):
    estimate = polarised.pair(*pair)
    instrument = None if spectra == "tt" else ["birefringence"]
    likelihood = hl.SpectrumLikelihood(
        estimate, form, spectra=spectra, point_sources=True, beam_modes=MODES, instrument=instrument
    )
    assert_gradient_is_right(likelihood, off_fiducial(estimate), tolerance=1e-5)


@pytest.mark.parametrize("form", JOINT_FORMS)
def test_channels_with_a_theory_that_gives_one_pair_its_own_spectrum(form, polarised):
    theory = off_fiducial(polarised)
    theory["a x a tt"] = theory["tt"][:9] + 1e-4
    assert_gradient_is_right(hl.SpectrumLikelihood(polarised, form, spectra="tt te ee eb"), theory, tolerance=1e-4)


@pytest.mark.parametrize("form", JOINT_FORMS)
def test_counts_and_shear(form):
    estimate = galaxies.operators().estimate(galaxies.sky(np.random.default_rng(0)))
    assert_gradient_is_right(hl.SpectrumLikelihood(estimate, form), dict(galaxies.FIDUCIAL), tolerance=1e-5)


def every_component(delta):
    return {
        "dust": {"decorrelation": "linear", "delta_dust": {"value": delta, "max": 1.5}},
        **{name: {} for name in ("radio", "dusty_sources", "cib", "tsz", "ksz", "tsz_cib", "lensing")},
        "synchrotron": {"rho_sync_te": 0.2},
        "dust_synchrotron": {"rho_dust_sync": 0.3},
        "own": {"class": UserComponent},
    }


@pytest.mark.parametrize("delta", [0.9, 1.1])
def test_every_foreground_and_effect_of_the_instrument(delta, monkeypatch):
    monkeypatch.setattr(coarse, "LEAST_WINDOW_SIZE", np.inf)
    monkeypatch.setattr(compressed, "LEAST_WINDOW_SIZE", np.inf)
    estimate = binned_channels().draw(1)
    options = {"foreground_model": every_component(delta), "instrument": [*EFFECTS, {"beam_modes": {143: MODES}}]}
    likelihood = hl.SpectrumLikelihood(estimate, "gaussian", lmax=400, spectra=EVERY_KIND, **options)
    assert_gradient_is_right(likelihood, off_fiducial(estimate), tolerance=1e-4, step=0.01)


def test_a_user_s_tables(polarised):
    table = {"tt": 1e-2 / (ELL + 1.0) ** 2, "te": 1e-3 / (ELL + 1.0) ** 2}
    model = {
        "co": {"table": table, "channels": {"a": 1, "b": 0.4}},
        "ame": {"table": table, "sed": [[10, 4], [400, 2]], "pivot_GHz": 143},
    }
    options = {"foreground_model": model, "frequencies": {"a": 100, "b": 143}, "instrument": "bandpass_shift"}
    likelihood = hl.SpectrumLikelihood(polarised, "gaussian", foregrounds={"A": table}, **options)
    assert_gradient_is_right(likelihood, off_fiducial(polarised), tolerance=1e-4)


def test_an_impossible_theory_has_no_slope():
    expected = small.operators().expected
    gradient = hl.SpectrumLikelihood(expected).gradient({"tt": -expected.fiducial["tt"]})
    assert gradient.value == -np.inf
    assert not gradient.theory["tt"].any()
    assert gradient.parameters == {"A_planck": 0}


def test_jax_differentiates_compiles_and_maps_the_likelihood():
    import jax

    expected = small.operators().expected
    cl = expected.fiducial["tt"]
    likelihood = hl.SpectrumLikelihood(expected)
    function = likelihood.for_jax()

    def log_likelihood(point):
        return function({"tt": point[0] * cl}, A_planck=point[1])

    points = np.array([[1.2, 1.0], [0.9, 1.1]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_likelihood)))(points)
    for value, slope, (amplitude, calibration) in zip(values, slopes, points, strict=True):
        gradient = likelihood.gradient({"tt": amplitude * cl}, A_planck=calibration)
        from_numpy = [gradient.value, gradient.theory["tt"] @ cl, gradient.parameters["A_planck"]]
        np.testing.assert_allclose([value, *slope], from_numpy, rtol=1e-4)
    with pytest.raises(hl.InputError, match="not a nuisance parameter"):
        function({"tt": cl}, A_plank=1.0)


def test_the_best_fit_is_the_peak_that_a_search_without_derivatives_finds():
    channels = binned_channels("T")
    likelihood = hl.SpectrumLikelihood(channels.draw(2), foreground_model=["tsz"])

    def theory(amplitude, tilt):
        return {"tt": amplitude * channels.expected.fiducial["tt"] * (ELL.clip(1) / 500) ** tilt}

    fit = hl.best_fit(likelihood, theory, {"amplitude": 1.05, "tilt": {"mean": 0.0, "sigma": 0.01}})
    peak = np.array(list(fit.values.values()))
    sigma = np.array(list(fit.errors.values()))

    def cost(pulls):
        """Minus the log of the posterior, some errors away from the peak."""
        amplitude, tilt, tsz = peak + pulls * sigma
        return (tilt / 0.01) ** 2 / 2 - likelihood(theory(amplitude, tilt), A_tsz=tsz)

    def cost_within_prior(pulls):
        tsz = peak[2] + pulls[2] * sigma[2]
        return cost(pulls) if 0 <= tsz <= 20 else np.inf

    at_peak = cost_within_prior(np.zeros(3))
    search = scipy.optimize.minimize(cost_within_prior, -np.full(3, 0.3), method="Nelder-Mead")
    assert at_peak - search.fun < 0.005
    one_sigma_in_amplitude = fit.covariance[0] / sigma / sigma[0]
    curvature = cost(one_sigma_in_amplitude / 2) + cost(-one_sigma_in_amplitude / 2) - 2 * at_peak
    assert curvature == pytest.approx(0.25, rel=0.1)
    profile = hl.best_fit(likelihood, theory(*peak[:2]))
    assert profile.values["A_tsz"] == pytest.approx(peak[2], abs=0.05 * sigma[2])
    assert profile.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.005)
