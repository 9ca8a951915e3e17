"""The likelihood beside other theories and likelihoods in Cobaya."""

import logging
from typing import ClassVar

import cobaya
import numpy as np
import pytest
from cobaya.likelihood import Likelihood
from cobaya.likelihoods.planck_2018_lowl.TT import TT
from cobaya.yaml import yaml_load_file

import hybrid_likelihood as hl
from hybrid_likelihood.likelihood import overlap
from tests.experiments import small
from tests.likelihood.oracles import EVERY_KIND
from tests.likelihood.toy_theories import SKY, Even, Rotating, Strict
from tests.oracles.closed_form import rotated

ANGLES = (-3, 3)


class Calibrated(Likelihood):
    """Declares A_planck, as Planck's likelihoods do."""

    params: ClassVar = {"A_planck": {"prior": {"dist": "norm", "loc": 1, "scale": 0.0025}}}

    def logp(self, **values):
        return 0.0


def polarised_block(tmp_path, spectra):
    small.estimate("TQU").save(tmp_path / "e.h5")
    return {"hybrid_likelihood": {"data_file": str(tmp_path / "e.h5"), "spectra": spectra}}


def model_with_angle(tmp_path, theory, spectra):
    params = {"angle": {"prior": {"min": -20, "max": 20}}}
    return cobaya.get_model(
        {"likelihood": polarised_block(tmp_path, spectra), "theory": {"sky": theory}, "params": params}
    )


@pytest.mark.parametrize("spectra", [["eb"], ["ee", "bb", "eb"], EVERY_KIND.split()])
def test_eb_and_tb_are_requested_where_they_are_used(tmp_path, caplog, spectra):
    model = model_with_angle(tmp_path, Rotating, spectra)
    with caplog.at_level(logging.WARNING):
        values = [model.loglike({"angle": angle}, return_derived=False) for angle in ANGLES]
    standalone = hl.SpectrumLikelihood(small.estimate("TQU"), spectra=spectra)
    np.testing.assert_allclose(values, [standalone(rotated(SKY, angle)) for angle in ANGLES], atol=0.01)
    assert abs(values[0] - values[1]) > 0.1
    assert "gives no" not in caplog.text


@pytest.mark.parametrize("theory", [Even, Strict])
def test_a_theory_without_eb_still_runs_and_is_reported_once(tmp_path, caplog, theory):
    model = model_with_angle(tmp_path, theory, ["ee", "bb", "eb"])
    with caplog.at_level(logging.WARNING):
        values = [model.loglike({"angle": angle}, return_derived=False) for angle in ANGLES]
    assert values[0] == values[1] > -100
    assert caplog.text.count("The theory gives no EB") == 1


@pytest.mark.parametrize("other_likelihoods", [{}, {"other": Calibrated}])
def test_the_exported_block_makes_cmblikes_follow_the_calibration(tmp_path, other_likelihoods):
    hl.export(small.estimate(), tmp_path / "a b: c.dataset")
    info = yaml_load_file(str(next(tmp_path.glob("*_tables/cobaya.yaml"))))
    info["likelihood"] |= other_likelihoods
    info["params"] |= {"angle": 0}
    model = cobaya.get_model(info | {"theory": {"sky": Even}})
    low, high = (model.loglike({"A_planck": calibration}, return_derived=False) for calibration in (0.85, 1.05))
    ours = hl.SpectrumLikelihood(small.estimate())
    assert high - low == pytest.approx(ours(SKY, A_planck=1.05) - ours(SKY, A_planck=0.85), rel=0.01)
    assert abs(high - low) > 0.2


def test_the_range_of_planck_s_low_l_likelihood_is_read():
    planck = object.__new__(TT)  # without its data
    assert overlap.coverage(planck) == {"tt": (2, 29)}
    planck.lmin = 10
    planck.lmax = 50
    assert overlap.shared_ranges({"tt": (30, 800)}, overlap.coverage(planck)) == ["TT at l = 30-50"]
    assert not overlap.shared_ranges({"tt": (2, 9)}, overlap.coverage(planck))


@pytest.mark.long
def test_class_gives_camb_s_likelihood(tmp_path):
    pytest.importorskip("classy", reason="CLASS is not installed: pip install classy")
    amplitude = {"prior": {"min": 1e-9, "max": 4e-9}}

    def change_with_amplitude(code, params):
        likelihood = polarised_block(tmp_path, EVERY_KIND.split())
        model = cobaya.get_model({"likelihood": likelihood, "theory": {code: None}, "params": params | {"H0": 67.32}})
        return model.loglike({"A_s": 3e-9}, return_derived=False) - model.loglike({"A_s": 2.1e-9}, return_derived=False)

    camb_params = {"ns": 0.966, "ombh2": 0.0224, "omch2": 0.12, "tau": 0.054, "mnu": 0}
    camb_params |= {"A_s": amplitude | {"drop": True}, "As": {"value": "lambda A_s: A_s"}}
    class_params = {"A_s": amplitude, "n_s": 0.966, "omega_b": 0.0224, "omega_cdm": 0.12, "tau_reio": 0.054}
    with_camb = change_with_amplitude("camb", camb_params)
    assert abs(with_camb) > 2
    assert change_with_amplitude("classy", class_params) == pytest.approx(with_camb, rel=0.03)
