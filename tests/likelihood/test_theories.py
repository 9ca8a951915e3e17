"""The likelihood beside other theories and likelihoods in Cobaya."""

import logging

import cobaya
import numpy as np
import pytest
from cobaya.likelihood import Likelihood
from cobaya.likelihoods.planck_2018_lowl.TT import TT
from cobaya.log import LoggedError
from cobaya.theory import Theory
from cobaya.yaml import yaml_load_file

import hybrid_likelihood as hl
from hybrid_likelihood.io.tables.planck_2018 import default_fiducial
from hybrid_likelihood.likelihood import overlap
from tests.experiments import small
from tests.oracles.closed_form import rotated

SKY = default_fiducial(3000)
ANGLE = {"angle": {"prior": {"min": -20, "max": 20}}}


class Rotating(Theory):
    """Gives only what it is asked for."""

    params = {"angle": None}  # noqa: RUF012
    offers = ("tt", "te", "ee", "bb", "tb", "eb")
    is_strict = False

    def initialize(self):
        self.asked = set()

    def must_provide(self, **requirements):
        wanted = {kind.lower() for kind in requirements["Cl"]}
        if self.is_strict and wanted - set(self.offers):
            raise LoggedError(self.log, "No such spectrum")
        self.asked |= wanted & set(self.offers)

    def calculate(self, state, want_derived=True, angle=0):
        state["Cl"] = {kind: cl for kind, cl in rotated(SKY, angle).items() if kind in self.asked}

    def get_Cl(self, ell_factor=False, units="FIRASmuK2"):
        ell = np.arange(3001)
        return {k: cl * (ell * (ell + 1) / (2 * np.pi)) ** ell_factor for k, cl in self.current_state["Cl"].items()}


class Even(Rotating):
    offers = ("tt", "te", "ee", "bb")


class Strict(Even):
    is_strict = True


class Calibrated(Likelihood):
    params = {"A_planck": {"prior": {"dist": "norm", "loc": 1, "scale": 0.0025}}}  # noqa: RUF012

    def logp(self, **values):
        return 0.0


def model(tmp_path, theory, **options):
    small.estimate("TQU").save(tmp_path / "e.h5")
    likelihood = {"hybrid_likelihood": {"data_file": str(tmp_path / "e.h5"), **options}}
    return cobaya.get_model({"likelihood": likelihood, "theory": {"sky": theory}, "params": ANGLE})


@pytest.mark.parametrize("spectra", [["eb"], ["ee", "bb", "eb"], ["tt", "te", "ee", "bb", "tb", "eb"]])
def test_eb_and_tb_are_requested_where_they_are_used(tmp_path, caplog, spectra):
    made, ours = (
        model(tmp_path, Rotating, spectra=spectra),
        hl.SpectrumLikelihood(small.estimate("TQU"), spectra=spectra),
    )
    with caplog.at_level(logging.WARNING):
        values = [made.loglike({"angle": angle}, return_derived=False) for angle in (-3, 3)]
    np.testing.assert_allclose(values, [ours(rotated(SKY, angle)) for angle in (-3, 3)], atol=0.01)
    assert abs(values[0] - values[1]) > 0.1
    assert "gives no" not in caplog.text


@pytest.mark.parametrize("theory", [Even, Strict])
def test_a_theory_without_eb_still_runs_and_is_reported_once(tmp_path, caplog, theory):
    made = model(tmp_path, theory, spectra=["ee", "bb", "eb"])
    with caplog.at_level(logging.WARNING):
        values = [made.loglike({"angle": angle}, return_derived=False) for angle in (-3, 3)]
    assert values[0] == values[1] > -100
    assert caplog.text.count("The theory gives no EB") == 1


@pytest.mark.parametrize("others", [{}, {"other": Calibrated}])
def test_the_exported_block_makes_cmblikes_follow_the_calibration(tmp_path, others):
    hl.export(small.estimate(), tmp_path / "a b: c.dataset")
    info = yaml_load_file(str(next(tmp_path.glob("*_tables/cobaya.yaml"))))
    info["likelihood"] |= others
    made, ours = (
        cobaya.get_model(info | {"theory": {"sky": Even}, "params": info["params"] | {"angle": 0}}),
        hl.SpectrumLikelihood(small.estimate()),
    )
    theirs = np.diff([made.loglike({"A_planck": a}, return_derived=False) for a in (0.85, 1.05)])
    assert theirs == pytest.approx(ours(SKY, A_planck=1.05) - ours(SKY, A_planck=0.85), rel=0.01)
    assert abs(theirs) > 0.2


def test_the_range_of_planck_s_low_l_likelihood_is_read():
    low = object.__new__(TT)  # without its data
    assert overlap.coverage(low) == {"tt": (2, 29)}
    low.lmin, low.lmax = 10, 50
    assert overlap.shared({"tt": (30, 800)}, overlap.coverage(low)) == ["TT at l = 30-50"]
    assert not overlap.shared({"tt": (2, 9)}, overlap.coverage(low))


def test_class_gives_camb_s_likelihood(tmp_path):
    pytest.importorskip("classy", reason="CLASS is not installed: pip install classy")
    small.estimate("TQU").save(tmp_path / "e.h5")
    shared = {"A_s": {"prior": {"min": 1e-9, "max": 4e-9}}, "H0": 67.32}
    codes = {
        "camb": {
            "As": {"value": "lambda A_s: A_s"},
            "A_s": shared["A_s"] | {"drop": True},
            "ns": 0.966,
            "ombh2": 0.0224,
            "omch2": 0.12,
            "tau": 0.054,
            "mnu": 0,
        },
        "classy": {"n_s": 0.966, "omega_b": 0.0224, "omega_cdm": 0.12, "tau_reio": 0.054},
    }
    changes = []
    for code, params in codes.items():
        likelihood = {
            "hybrid_likelihood": {"data_file": str(tmp_path / "e.h5"), "spectra": ["tt", "te", "ee", "bb", "tb", "eb"]}
        }
        made = cobaya.get_model({"likelihood": likelihood, "theory": {code: None}, "params": shared | params})
        changes.append(np.diff([made.loglike({"A_s": a}, return_derived=False) for a in (2.1e-9, 3e-9)])[0])
    assert abs(changes[0]) > 2
    assert changes[1] == pytest.approx(changes[0], rel=0.03)
