"""Fiducials as arrays, from CAMB, and with TB and EB."""

import camb
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.config.fiducial.fiducial import camb_results
from tests.config.files import experiment
from tests.experiments import galaxies, small
from tests.oracles.closed_form import rotated

SKY = experiment(fields="TQU", nside=32, mask="none").fiducial
ELL = np.arange(96)
TO_DL = ELL * (ELL + 1) / (2 * np.pi)


@pytest.mark.parametrize("fields", ["T", "QU"])
@pytest.mark.parametrize(
    ("factor", "message", "remedy"),
    [
        (TO_DL, "has the shape of D_l", {"holds": "dl"}),
        (1e-12, "Add its unit", {"unit": "K"}),
        (2.7255e6**-2, "Add its unit", {"unit": "dimensionless"}),
    ],
)
def test_arrays_are_checked_as_files_are(fields, factor, message, remedy):
    given = {name: 1.1 * cl * factor for name, cl in SKY.items()}
    with pytest.raises(hl.InputError, match=message):
        experiment(fields=fields, fiducial=given)
    for name, cl in experiment(fields=fields, fiducial=given | remedy).fiducial.items():
        np.testing.assert_allclose(cl, 1.1 * SKY[name][: len(cl)])


def test_a_toy_spectrum_is_kept_with_a_warning():
    with pytest.warns(hl.AnalysisWarning, match="holds: cl"):
        assert (experiment(fiducial={"tt": np.ones(96)}).fiducial["tt"][2:] == 1).all()


def test_tb_and_eb_are_read_from_a_table_and_must_be_possible(tmp_path):
    turned = rotated(SKY, 10)
    np.savetxt(
        tmp_path / "f.txt", np.c_[ELL, np.array([*turned.values()]).T * TO_DL[:, None]], header="l " + " ".join(turned)
    )
    read = experiment(fields="TQU", fiducial=tmp_path / "f.txt").fiducial
    for name, cl in turned.items():
        np.testing.assert_allclose(read[name], cl[:24])
    for name, factor, message in (("eb", 2, r"EB\^2 above EE BB"), ("tb", -1, "no sky can have together")):
        with pytest.raises(hl.InputError, match=message):
            experiment(fields="TQU", fiducial=turned | {name: factor * turned[name]})
    zeros = {**SKY, "eb": 0 * ELL, "tb": 0 * ELL}
    assert experiment(fields="TQU", fiducial=zeros).fingerprints == experiment(fields="TQU", fiducial=SKY).fingerprints


def test_a_fiducial_with_eb_has_the_wishart_covariance_and_a_theory_without_it_predicts_none():
    keys = dict(fields="TQU", mask="none", lmax=10, signal_lmax=10, qml={"lmax": 10}, weights="none")
    made = experiment(fiducial=(turned := rotated(SKY, 20)), **keys)
    expected = hl.precompute(made).expected

    def cl(x, y):
        return turned.get(x + y, turned.get(y + x))[2:11]

    for first, (a, b) in enumerate(expected.cl):
        for second, (c, d) in enumerate(expected.cl):
            block = expected.covariance[9 * first : 9 * first + 9, 9 * second : 9 * second + 9].diagonal()
            wishart = (cl(a, c) * cl(b, d) + cl(a, d) * cl(b, c)) / (2 * ELL[2:11] + 1)
            scale = np.sqrt(cl(a, a) * cl(b, b) * cl(c, c) * cl(d, d))
            np.testing.assert_allclose(block / scale, wishart / scale, atol=5e-3)
    np.testing.assert_allclose(expected.cl["eb"], turned["eb"][2:11], rtol=1e-3)
    assert np.abs(expected.predict(SKY)["eb"] / turned["eb"][2:11]).max() < 1e-2


@pytest.mark.long
def test_a_masked_sky_with_eb_is_calibrated_only_by_its_own_fiducial():
    plain = small.experiment("TQU").replace(
        nside=16, lmax=36, qml={"lmax": 6}, maps=[{"beam": {"fwhm_arcmin": 240}, "noise": {"rms": 0.02}}], probes="auto"
    )
    made = plain.replace(fiducial=rotated(plain.fiducial, 20))
    operators = hl.precompute(made)
    report = hl.validate(made, operators, count=300, seed=1)
    assert report.passed, report.summary
    wrong = hl.precompute(
        made.replace(fiducial={k: cl for k, cl in made.fiducial.items() if k not in ("tb", "eb")}, probes=0)
    )
    scatter = report.band_powers.cl["eb"].std(axis=0)
    assert np.median(scatter / operators.expected.errors["eb"]) == pytest.approx(1, abs=0.03)
    assert np.median(scatter / wrong.expected.errors["eb"]) > 1.15


@pytest.mark.parametrize(
    ("name", "value", "measure"),
    [
        ("zrei", 9.0, lambda results: results.Params.get_zre()),
        ("Reion.redshift", 9.0, lambda results: results.Params.get_zre()),
        ("thetastar", 0.0105, lambda results: results.get_derived_params()["thetastar"] / 100),
        ("sigma8", 0.7, lambda results: results.get_sigma8_0()),
        ("omnuh2_active", 0.002, lambda results: results.Params.omnuh2),
        ("num_massive_neutrinos", 0, lambda results: results.Params.omnuh2),
    ],
)
def test_another_measure_takes_the_place_of_planck_s_parameter(name, value, measure):
    if name == "omnuh2_active" and name not in camb.get_valid_numerical_params():
        pytest.skip("this CAMB has no omnuh2_active")
    quick = {"WantCls": False, "WantTransfer": True, "lens_potential_accuracy": 0}
    assert measure(camb_results({name: value, **quick}, 100)) == pytest.approx(value, rel=1e-3)


def test_two_measures_of_one_quantity_are_refused():
    with pytest.raises(hl.InputError, match="tau and zrei are both given"):
        experiment(fiducial={"camb": {"zrei": 9, "tau": 0.06}})


def test_curvature_is_refused_for_galaxies():
    counts = galaxies.COUNTS | {"redshifts": galaxies.REDSHIFTS, "bias": 1.5}
    with pytest.raises(hl.InputError, match=r"omk is 0\.01, .* only in a flat universe"):
        galaxies.experiment(counts, fiducial={"camb": {"omk": 0.01}})
