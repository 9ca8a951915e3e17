"""Fiducials as arrays, from CAMB, and with TB and EB."""

import camb
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.config.fiducial.camb_theory import camb_results
from tests.config.files import experiment
from tests.experiments import galaxies, small
from tests.oracles.closed_form import rotated

PLANCK = experiment(fields="TQU", nside=32, mask="none").fiducial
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
    arrays = {name: 1.1 * cl * factor for name, cl in PLANCK.items()}
    with pytest.raises(hl.InputError, match=message):
        experiment(fields=fields, fiducial=arrays)
    for name, cl in experiment(fields=fields, fiducial=arrays | remedy).fiducial.items():
        np.testing.assert_allclose(cl, 1.1 * PLANCK[name][: len(cl)])


def test_a_pair_s_fiducial_needs_only_the_spectra_of_its_own_fields():
    maps = [{"channel": "t", "noise": "none"}, {"channel": "tqu", "fields": "TQU", "noise": "none"}]
    pair_fiducials = {"t x t": {"tt": 2 * PLANCK["tt"]}, "tqu x t": PLANCK | {"et": 0.5 * PLANCK["te"]}}
    fiducial = experiment(maps=maps, pair_fiducials=pair_fiducials).fiducial
    assert {key for key in fiducial if " x " in key} == {"t x t tt", "t x tqu tt", "t x tqu te"}
    np.testing.assert_allclose(fiducial["t x t tt"], 2 * PLANCK["tt"][:24])
    np.testing.assert_allclose(fiducial["t x tqu te"], 0.5 * PLANCK["te"][:24])


def test_a_toy_spectrum_is_kept_with_a_warning():
    with pytest.warns(hl.AnalysisWarning, match="holds: cl"):
        assert (experiment(fiducial={"tt": np.ones(96)}).fiducial["tt"][2:] == 1).all()


def test_tb_and_eb_are_read_from_a_table_and_must_be_possible(tmp_path):
    birefringent = rotated(PLANCK, 10)
    columns = [ELL, *(cl * TO_DL for cl in birefringent.values())]
    np.savetxt(tmp_path / "f.txt", np.transpose(columns), header=" ".join(["l", *birefringent]))
    fiducial = experiment(fields="TQU", fiducial=tmp_path / "f.txt").fiducial
    for name, cl in birefringent.items():
        np.testing.assert_allclose(fiducial[name], cl[:24])
    for name, factor, message in (("eb", 2, r"EB\^2 above EE BB"), ("tb", -1, "no sky can have together")):
        with pytest.raises(hl.InputError, match=message):
            experiment(fields="TQU", fiducial=birefringent | {name: factor * birefringent[name]})
    zeros = {**PLANCK, "eb": 0 * ELL, "tb": 0 * ELL}
    assert (
        experiment(fields="TQU", fiducial=zeros).fingerprints == experiment(fields="TQU", fiducial=PLANCK).fingerprints
    )


def test_a_fiducial_with_eb_has_the_wishart_covariance_and_a_theory_without_it_predicts_none():
    keys = dict(fields="TQU", mask="none", lmax=10, signal_lmax=10, qml={"lmax": 10}, weights="none")
    birefringent = rotated(PLANCK, 20)
    expected = hl.precompute(experiment(fiducial=birefringent, **keys)).expected

    def cl(x, y):
        return birefringent.get(x + y, birefringent.get(y + x))[2:11]

    for (a, b), rows in expected.layout.rows.items():
        for (c, d), columns in expected.layout.rows.items():
            block = expected.covariance[rows, columns].diagonal()
            wishart = (cl(a, c) * cl(b, d) + cl(a, d) * cl(b, c)) / (2 * ELL[2:11] + 1)
            scale = np.sqrt(cl(a, a) * cl(b, b) * cl(c, c) * cl(d, d))
            np.testing.assert_allclose(block / scale, wishart / scale, atol=5e-3)
    np.testing.assert_allclose(expected.cl["eb"], birefringent["eb"][2:11], rtol=1e-3)
    assert np.abs(expected.predict(PLANCK)["eb"] / birefringent["eb"][2:11]).max() < 1e-2


@pytest.mark.long
def test_a_masked_sky_with_eb_is_calibrated_only_by_its_own_fiducial():
    plain = small.experiment("TQU").replace(
        nside=16, lmax=36, qml={"lmax": 6}, maps=[{"beam": {"fwhm_arcmin": 240}, "noise": {"rms": 0.02}}], probes="auto"
    )
    with_eb = plain.replace(fiducial=rotated(plain.fiducial, 20))
    operators = hl.precompute(with_eb)
    report = hl.validate(with_eb, operators, count=300, seed=1)
    assert report.passed, report.summary
    parity_even = {kind: cl for kind, cl in with_eb.fiducial.items() if kind not in ("tb", "eb")}
    wrong = hl.precompute(with_eb.replace(fiducial=parity_even, probes=0))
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


def test_the_spectrum_of_one_pair_is_refused_in_the_common_fiducial():
    with pytest.raises(hl.InputError, match=r"'a x b tt' belongs to one pair .* under 'pair_fiducials'"):
        experiment(fiducial={"tt": PLANCK["tt"], "a x b tt": 0 * PLANCK["tt"]})
