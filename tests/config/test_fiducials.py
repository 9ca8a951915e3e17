"""Fiducials as arrays, and with TB and EB."""

import numpy as np
import pytest

import hybrid_likelihood as hl
from tests import small
from tests.closed_form import rotated
from tests.config.files import experiment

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
