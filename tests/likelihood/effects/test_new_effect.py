"""A new effect, written only against the interface, serves the likelihood, its gradient and Cobaya."""

from dataclasses import dataclass, replace

import cobaya
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.foregrounds.parameters import Parameter
from hybrid_likelihood.likelihood.effects.effect import Effect, Stage
from hybrid_likelihood.likelihood.effects.instrument import EFFECTS
from hybrid_likelihood.likelihood.prediction import coarse
from tests.experiments.synthetic import binned_channels
from tests.likelihood.oracles import EVERY_KIND, assert_gradient_is_right, gaussian_log_likelihood, off_fiducial
from tests.likelihood.toy_theories import SKY, Even
from tests.oracles.closed_form import Channels, toy_theory

CHANNELS = Channels("TQU", [(0, 1)] * 2, lmin=8, dust={"ee": 0.2 * toy_theory(30)["ee"]})


@dataclass(frozen=True, eq=False)
class PointingJitter(Effect):
    """Errors of pointing smooth one channel's map: a_lm -> a_lm exp(-l (l + 1) jitter^2 / 2), with jitter in arcmin."""

    ends_in_channel: np.ndarray  # (nspectra,): 0, 1 or 2
    ell: np.ndarray

    stage = Stage.INSTRUMENT

    @classmethod
    def from_setting(cls, channel, context):
        return cls(np.array([spectrum.pair.count(str(channel)) for spectrum in context.spectra]), context.ell)

    @property
    def parameters(self):
        return {"jitter": Parameter(0.5, r"\sigma", min=0, max=200, proposal=0.1)}

    def at(self, ell):
        return replace(self, ell=ell)

    def _log_damping_per_variance(self):
        return -np.outer(self.ends_in_channel, self.ell * (self.ell + 1)) * np.radians(1 / 60) ** 2 / 2

    def apply(self, spectra, values):
        return spectra * np.exp(self._log_damping_per_variance() * values["jitter"] ** 2)

    def transpose(self, by_output, values):
        return self.apply(by_output, values)

    def parameter_gradient(self, spectra, values, by_output):
        derivative = self.apply(spectra, values) * self._log_damping_per_variance() * 2 * values["jitter"]
        return {"jitter": np.vdot(by_output, derivative)}


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(EFFECTS, "pointing_jitter", PointingJitter.from_setting)


def test_its_value_is_the_closed_form():
    theory = toy_theory(30, 1.1)
    ell = CHANNELS.ell
    beam = np.exp(-ell * (ell + 1) * np.radians(1.5) ** 2 / 2)
    response = np.ones((len(ell), 6))
    response[:, :3] /= 1.02
    response[:, 3:] *= beam[:, None]
    sky = CHANNELS.total(theory) - np.diag(CHANNELS.noise)
    observed = response[:, :, None] * sky * response[:, None, :]
    estimate = CHANNELS.estimate(1)
    residual = estimate.vector - observed[:, CHANNELS.x, CHANNELS.y].T.ravel()
    exact = gaussian_log_likelihood(residual, estimate.covariance)

    instrument = {"pointing_jitter": 143, "calibration": 100}
    likelihood = hl.SpectrumLikelihood(estimate, "gaussian", spectra=EVERY_KIND, instrument=instrument)
    assert likelihood(theory, jitter=90, cal_100=1.02) == pytest.approx(exact)
    assert likelihood(theory, jitter=80, cal_100=1.02) != pytest.approx(exact, rel=0.01)


def test_its_gradient_is_that_of_finite_differences():
    instrument = {"pointing_jitter": 143, "jitter": 30, "polarisation_angle": "all"}
    likelihood = hl.SpectrumLikelihood(CHANNELS.estimate(1), spectra=EVERY_KIND, instrument=instrument)
    assert_gradient_is_right(likelihood, toy_theory(30, 1.1), tolerance=1e-5)


def test_a_large_likelihood_evaluates_it_at_few_multipoles(monkeypatch):
    estimate = binned_channels().draw(1)
    theory = off_fiducial(estimate)
    quick = hl.SpectrumLikelihood(estimate, "gaussian", instrument={"pointing_jitter": 143})
    monkeypatch.setattr(coarse, "LEAST_WINDOW_SIZE", np.inf)
    plain = hl.SpectrumLikelihood(estimate, "gaussian", instrument={"pointing_jitter": 143})
    assert quick._predictor.coarse.roughness.is_smooth(quick._observation.pairs.common_of(theory, ()))
    quick_gradient = quick.gradient(theory, jitter=0.1)
    plain_gradient = plain.gradient(theory, jitter=0.1)
    assert quick_gradient.value == pytest.approx(plain_gradient.value, abs=0.01)
    assert quick_gradient.parameters["jitter"] == pytest.approx(plain_gradient.parameters["jitter"], rel=1e-3)


def test_cobaya_samples_its_parameter_with_the_user_s_prior(tmp_path):
    estimate = CHANNELS.estimate(1)
    estimate.save(tmp_path / "e.h5")
    instrument = {"pointing_jitter": 143, "jitter": {"max": 50}}
    block = {"hybrid_likelihood": {"data_file": str(tmp_path / "e.h5"), "instrument": instrument}}
    model = cobaya.get_model({"likelihood": block, "theory": {"sky": Even}, "params": {"angle": 0}})
    assert model.logprior({"jitter": 40}) == pytest.approx(-np.log(50))
    standalone = hl.SpectrumLikelihood(estimate, instrument=instrument)
    assert model.loglike({"jitter": 40}, return_derived=False) == pytest.approx(standalone(SKY, jitter=40))
