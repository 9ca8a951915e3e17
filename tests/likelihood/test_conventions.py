"""A theory in another convention is refused by name, and no legitimate theory is."""

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hybrid_likelihood as hl
from hybrid_likelihood.spectra.theory import dl_factor
from tests.experiments import galaxies, small
from tests.oracles.closed_form import full_sky, toy_theory


def as_dl(cl):
    return cl * dl_factor(np.arange(len(cl)))


MISREADINGS = {
    "D_l": (as_dl, r"seems to be D_l.*divide it by l \(l \+ 1\) / 2 pi"),
    "l (l + 1) C_l": (lambda cl: 2 * np.pi * as_dl(cl), "seems to be D_l"),
    "from l = 2": (lambda cl: cl[2:], r"seems to start at l = 2.*np.r_\[0, 0, cl\]"),
    "D_l from l = 2": (lambda cl: as_dl(cl)[2:], "seems to be D_l.*from l = 0"),
    "K^2": (lambda cl: 1e-12 * cl, r"C_l in K\^2.*multiply it by 1e\+12"),
    "mK^2": (lambda cl: 1e-6 * cl, r"C_l in mK\^2.*multiply it by 1e\+06"),
    "dimensionless": (lambda cl: cl / 2.7255e6**2, r"dimensionless.*multiply it by 7.4284e\+12"),
    "dimensionless D_l": (lambda cl: as_dl(cl) / 2.7255e6**2, "D_l.*dimensionless.*divide.*multiply"),
}


def tilted(cl, amplitude=1.1, tilt=0.05):
    return amplitude * cl * (np.arange(len(cl)).clip(1) / 10) ** tilt


@pytest.mark.parametrize("misreading", MISREADINGS)
def test_every_function_that_takes_a_theory_names_its_convention(misreading):
    convert, words = MISREADINGS[misreading]
    experiment = small.experiment()
    estimate = small.estimate()
    likelihood = hl.SpectrumLikelihood(estimate)
    theory = {"tt": convert(tilted(experiment.fiducial["tt"]))}
    for function in (
        likelihood,
        likelihood.gradient,
        estimate.predict,
        lambda cl: hl.best_fit(likelihood, cl),
        lambda cl: hl.best_fit(likelihood, lambda a: {"tt": a * cl["tt"]}, {"a": 1.0}),
        lambda cl: hl.simulate(experiment, theory=cl, seed=1),
    ):
        with pytest.raises(hl.InputError, match=f"'tt' .*{words}"):
            function(theory)


def test_the_pixel_likelihood_refuses_d_l_in_one_spectrum():
    experiment = small.experiment("TQU")
    likelihood = hl.PixelLikelihood(experiment, hl.simulate(experiment, seed=1), lmax=8)
    with pytest.raises(hl.InputError, match="'ee' seems to be D_l"):
        likelihood(experiment.fiducial | {"ee": as_dl(experiment.fiducial["ee"])})


def test_jax_refuses_d_l_and_converts_a_quantity():
    pytest.importorskip("jax")
    likelihood = hl.SpectrumLikelihood(full_sky())
    cl = toy_theory(30, 1.1)["tt"]
    assert likelihood.for_jax()({"tt": 1e-12 * cl * u.K**2}) == pytest.approx(likelihood({"tt": cl}), rel=1e-4)
    with pytest.raises(hl.InputError, match="seems to be D_l"):
        likelihood.for_jax()({"tt": as_dl(cl)})


@pytest.mark.parametrize("misreading", ["D_l", "from l = 2"])
def test_the_spectra_of_tracers_are_checked_too(misreading):
    convert, words = MISREADINGS[misreading]
    expected = galaxies.operators().expected
    theory = {key: 1.3 * cl for key, cl in expected.fiducial.items()}
    likelihood = hl.SpectrumLikelihood(expected)
    assert np.isfinite(likelihood(theory))
    assert np.isfinite(likelihood({key: 1e-6 * cl for key, cl in theory.items()}))
    with pytest.raises(hl.InputError, match=words):
        likelihood({key: convert(cl) for key, cl in theory.items()})
    with pytest.raises(hl.InputError, match="has the unit 'K2'"):
        likelihood({key: cl * u.K**2 for key, cl in theory.items()})


def test_a_quantity_is_converted_or_refused():
    estimate = full_sky()
    likelihood = hl.SpectrumLikelihood(estimate)
    cl = toy_theory(30, 1.1)["tt"]
    in_kelvin = {"tt": 1e-12 * cl * u.K**2}
    assert likelihood(in_kelvin) == pytest.approx(likelihood({"tt": cl}))
    np.testing.assert_allclose(estimate.predict(in_kelvin)["tt"], cl[2:])
    slope = likelihood.gradient({"tt": cl}).theory["tt"]
    np.testing.assert_allclose(likelihood.gradient(in_kelvin).theory["tt"], 1e12 * slope)
    assert hl.best_fit(likelihood, in_kelvin).log_likelihood == pytest.approx(likelihood({"tt": cl}))
    with pytest.raises(hl.InputError, match=r"has the unit 'uK'. Give C_l in uK\^2"):
        likelihood({"tt": cl * u.uK})


@given(st.floats(-4, 4), st.floats(-1, 1), st.sampled_from([0, 1e-6, 1e-3, 1, 1e3, 1e5]))
def test_a_theory_far_from_the_fiducial_is_taken(log_amplitude, tilt, tensors):
    estimate = small.estimate("TQU")
    theory = {kind: tilted(cl, 10**log_amplitude, tilt) for kind, cl in estimate.fiducial.items()}
    theory["bb"] = tensors * tilted(estimate.fiducial["bb"], 1, -2)
    assert not np.isnan(hl.SpectrumLikelihood(estimate)(theory))


@pytest.mark.parametrize("make_estimate", [small.estimate, full_sky])
def test_toy_spectra_with_a_monopole_are_taken(make_estimate):
    likelihood = hl.SpectrumLikelihood(make_estimate())
    ell = np.arange(48.0)
    for amplitude in 10.0 ** np.arange(-12, 5):
        for base in (ell.clip(1), ell + 0.5, ell + 1, ell + 2, ell + 3, ell + 10):
            for index in (0, -1, -2, -3):
                assert np.isfinite(likelihood({"tt": amplitude * base**index}))


def test_zero_and_negative_spectra_give_a_value_or_minus_infinity():
    likelihood = hl.SpectrumLikelihood(full_sky())
    cl = toy_theory(30)["tt"]
    assert np.isfinite(likelihood({"tt": 0 * cl}))
    assert likelihood({"tt": -cl}) == likelihood({"tt": -as_dl(cl)}) == -np.inf


def test_tensor_modes_from_the_quadrupole_are_refused_though_the_fiducial_has_none():
    estimate = small.estimate("TQU")
    ell = np.arange(len(estimate.fiducial["bb"]))
    bb = estimate.fiducial["bb"] + (ell >= 2) * 4e-3 / (1 + (ell / 8) ** 4) / (ell * (ell + 1)).clip(1)
    likelihood = hl.SpectrumLikelihood(estimate, spectra=["bb"])
    assert np.isfinite(likelihood({"bb": bb}))
    with pytest.raises(hl.InputError, match="seems to start at l = 2"):
        likelihood({"bb": bb[2:]})
