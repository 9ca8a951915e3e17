"""The derivatives of ln L against finite differences, and what is built on them."""

import numpy as np
import pytest
import scipy.optimize

import hybrid_likelihood as hl
from hybrid_likelihood.likelihood import quadratic
from hybrid_likelihood.likelihood.forms.forms import FORMS, JOINT_FORMS
from tests.experiments import galaxies, small
from tests.experiments.synthetic import binned_channels

ELL = np.arange(1501)
MODES = np.array([0.01 * ELL / 1000, 0.01 * np.cos(ELL / 100)])
EFFECTS = ["calibration", "polarisation_efficiency", "polarisation_angle", "bandpass_shift", "birefringence"]


class Own:
    parameters = {"A_own": {"value": 2, "min": 0, "max": 9}}  # noqa: RUF012

    def sed(self, ghz, values):
        return (ghz / 150) ** (values["beta_dust"] * values["A_own"] / 4)

    def dl(self, ell, values):
        return {"tt": values["A_own"] ** 2 * (ell / 100) ** values.get("alpha_tsz")}


def worst_error(likelihood, theory, seed=0, step=1e-3):
    """Over every parameter, and a rough and a smooth change of each spectrum; relative to each one's own slope."""
    rng, parameters = np.random.default_rng(seed), likelihood._observation.parameters
    values = {
        name: parameters[name].value + parameters[name].step * rng.uniform(-1, 1) for name in likelihood.parameters
    }
    found, errors = likelihood.gradient(theory, **values), {}
    assert found.value == likelihood(theory, **values) > -np.inf

    def error(slope, function):
        difference = (function(step) - function(-step)) / (2 * step)
        return abs(slope - difference) / (abs(difference) + 1e-3)

    for name, x in values.items():
        size = parameters[name].step
        errors[name] = error(
            size * found.parameters[name], lambda h, n=name, x=x, s=size: likelihood(theory, **values | {n: x + h * s})
        )
    for key, cl in theory.items():
        for label, shape in (("rough", rng.standard_normal(len(cl))), ("smooth", np.cos(np.arange(len(cl)) / 90))):
            change = 0.01 * shape * np.abs(cl)
            errors[label, key] = error(
                found.theory[key] @ change,
                lambda h, k=key, c=change: likelihood(theory | {k: theory[k] + h * c}, **values),
            )
    return max((own, str(name)) for name, own in errors.items())


def off_fiducial(estimate):
    return {
        key: cl * (1 + 0.02 * np.cos(np.arange(len(cl)) / 70))
        for key, cl in estimate.fiducial.items()
        if " " not in key
    }


@pytest.fixture(scope="module")
def polarised():
    made = hl.Experiment.from_dict(
        {"fields": "TQU", "nside": 4, "lmax": 7, "mask": {"galactic_cut_deg": 15}, "qml": False, "weights": ["equal"]}
        | {"maps": [{"channel": name, "noise": {"rms": 0.1}} for name in "ab"]}
    )
    return hl.precompute(made).estimate(hl.simulate(made, seed=1), check=False)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("pair", "spectra"), [("aa", None), ("ab", "tt te ee bb tb eb"), ("aa", "ee eb"), ("aa", "tt")]
)
def test_every_form_of_one_pair(form, pair, spectra, polarised):
    estimate = polarised.pair(*pair)
    options = {"point_sources": True, "beam_modes": MODES, "instrument": ["birefringence"] if spectra != "tt" else None}
    likelihood = hl.SpectrumLikelihood(estimate, form, spectra=spectra, **options)
    assert worst_error(likelihood, off_fiducial(estimate))[0] < 1e-5


@pytest.mark.parametrize("form", JOINT_FORMS)
def test_channels_with_labels_and_other_tracers(form, polarised):
    theory = off_fiducial(polarised)
    theory["a x a tt"] = theory["tt"][:9] + 1e-4
    assert worst_error(hl.SpectrumLikelihood(polarised, form, spectra="tt te ee eb"), theory)[0] < 1e-4
    estimate = galaxies.operators().estimate(galaxies.sky(np.random.default_rng(0)))
    assert worst_error(hl.SpectrumLikelihood(estimate, form), dict(galaxies.FIDUCIAL))[0] < 1e-5


def every_component(delta):
    model = {"dust": {"decorrelation": "linear", "delta_dust": {"value": delta, "max": 1.5}}}
    model |= {name: {} for name in ("radio", "dusty_sources", "cib", "tsz", "ksz", "tsz_cib", "lensing")}
    model |= {"synchrotron": {"rho_sync_te": 0.2}, "dust_synchrotron": {"rho_dust_sync": 0.3}, "own": {"class": Own}}
    return model


@pytest.mark.parametrize("delta", [0.9, 1.1])
def test_every_foreground_and_effect_of_the_instrument(delta, monkeypatch):
    monkeypatch.setattr("hybrid_likelihood.likelihood.coarse._LARGE", np.inf)
    monkeypatch.setattr("hybrid_likelihood.likelihood.prediction._LARGE", np.inf)
    estimate = binned_channels().draw(1)
    options = {"foreground_model": every_component(delta), "instrument": [*EFFECTS, {"beam_modes": {143: MODES}}]}
    likelihood = hl.SpectrumLikelihood(estimate, "gaussian", lmax=400, spectra="tt te ee bb tb eb", **options)
    assert (found := worst_error(likelihood, off_fiducial(estimate), step=0.01))[0] < 1e-4, found


def test_the_compressed_and_interpolated_paths_give_the_plain_one_s(monkeypatch):
    estimate = binned_channels().draw(1)
    theory, values = off_fiducial(estimate), {"cal_100": 1.002, "A_dust_tt": 6e3, "shift_217": 0.3}
    monkeypatch.setattr(quadratic, "_LARGE", 100)
    quick = hl.SpectrumLikelihood(estimate, instrument=EFFECTS[:2] + EFFECTS[3:4])
    assert quick._coarse and quick._quadratic._compressed
    for module in ("coarse", "prediction", "quadratic"):
        monkeypatch.setattr(f"hybrid_likelihood.likelihood.{module}._LARGE", np.inf)
    ours = quick.gradient(theory, **values)
    plain = hl.SpectrumLikelihood(estimate, instrument=EFFECTS[:2] + EFFECTS[3:4]).gradient(theory, **values)
    for key, slope in plain.theory.items():
        assert np.linalg.norm((ours.theory[key] - slope) * theory[key]) <= 2e-3 * np.linalg.norm(slope * theory[key])
    steps = np.array([quick._observation.parameters[name].step for name in plain.parameters])
    first, second = (steps * list(own.parameters.values()) for own in (ours, plain))
    assert np.linalg.norm(first - second) < 1e-3 * np.linalg.norm(second)


def test_compressed_windows_give_the_plain_ones_slopes(monkeypatch):
    estimate = small.estimate()
    plain = hl.SpectrumLikelihood(estimate).gradient(theory := off_fiducial(estimate)).theory["tt"] * theory["tt"]
    monkeypatch.setattr("hybrid_likelihood.likelihood.prediction._LARGE", 0)
    quick = hl.SpectrumLikelihood(estimate)
    assert quick._predict._compressed
    np.testing.assert_allclose(quick.gradient(theory).theory["tt"] * theory["tt"], plain, atol=1e-3)


def test_an_impossible_theory_has_no_slope():
    expected = small.operators().expected
    found = hl.SpectrumLikelihood(expected).gradient({"tt": -expected.fiducial["tt"]})
    assert found.value == -np.inf and not found.theory["tt"].any() and found.parameters == {"A_planck": 0}


def test_jax_differentiates_compiles_and_maps_it():
    import jax

    expected = small.operators().expected
    likelihood, cl = hl.SpectrumLikelihood(expected), expected.fiducial["tt"]
    function = likelihood.for_jax()
    slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: function({"tt": x[0] * cl}, A_planck=x[1]))))
    values, found = slopes(points := np.array([[1.2, 1.0], [0.9, 1.1]]))
    for value, slope, (amplitude, calibration) in zip(values, found, points, strict=True):
        own = likelihood.gradient({"tt": amplitude * cl}, A_planck=calibration)
        np.testing.assert_allclose(
            [value, *slope], [own.value, own.theory["tt"] @ cl, own.parameters["A_planck"]], rtol=1e-4
        )
    with pytest.raises(hl.InputError, match="not a nuisance parameter"):
        function({"tt": cl}, A_plank=1.0)


def test_the_best_fit_is_the_peak_that_a_search_without_derivatives_finds():
    made = binned_channels("T")
    likelihood, cl = hl.SpectrumLikelihood(made.draw(2), foreground_model=["tsz"]), made.expected.fiducial["tt"]

    def theory(amplitude, tilt):
        return {"tt": amplitude * cl * (ELL.clip(1) / 500) ** tilt}

    peak = hl.best_fit(likelihood, theory, {"amplitude": 1.05, "tilt": {"mean": 0.0, "sigma": 0.01}})
    point, sigma = np.array(list(peak.values.values())), np.array(list(peak.errors.values()))

    def cost(pulls, is_bounded=True):
        amplitude, tilt, tsz = point + pulls * sigma
        outside = is_bounded and not 0 <= tsz <= 20
        return np.inf if outside else (tilt / 0.01) ** 2 / 2 - likelihood(theory(amplitude, tilt), A_tsz=tsz)

    found = scipy.optimize.minimize(cost, -np.full(3, 0.3), method="Nelder-Mead")
    assert cost(np.zeros(3)) - found.fun < 0.005
    column = peak.covariance[0] / sigma / sigma[0]
    assert cost(column / 2, False) + cost(-column / 2, False) - 2 * cost(0 * column) == pytest.approx(0.25, rel=0.1)
    profile = hl.best_fit(likelihood, theory(*point[:2]))
    assert profile.values["A_tsz"] == pytest.approx(point[2], abs=0.05 * sigma[2])
    assert profile.log_likelihood == pytest.approx(peak.log_likelihood, abs=0.005)
