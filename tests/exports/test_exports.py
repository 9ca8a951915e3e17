"""Exported files, read back by the codes that they are for."""

import numpy as np
import pytest
import sacc
from cobaya.likelihoods.base_classes import CMBlikes

import hybrid_likelihood as hl
from tests import small
from validation.cases import tilted


class Exported(CMBlikes):
    pass


@pytest.mark.parametrize(
    ("name", "options"),
    [("T", {}), ("cross", {"lmin": 5, "lmax": 20}), ("TQU", {}), ("TQU", {"spectra": ["ee", "bb"]})],
)
def test_cobaya_s_cmblikes_gives_our_chi_squared(tmp_path, name, options):
    path = hl.export(small.estimate(name), tmp_path / "ours.dataset", **options)
    theirs, ours = Exported({"dataset_file": str(path)}), hl.SpectrumLikelihood(small.estimate(name), **options)
    values = []
    for amplitude, tilt in ((1, 0), (1.2, 0.1), (0.8, -0.1)):
        theory = tilted(small.experiment(name).fiducial, amplitude, tilt)
        ell = np.arange(len(theory["tt"]))
        dl = {key: cl * ell * (ell + 1) / (2 * np.pi) for key, cl in theory.items()}
        values.append([-2 * ours(theory), -2 * theirs.log_likelihood(dl, A_planck=1.0)])
    changes = np.diff(values, axis=0)
    assert np.abs(changes).min() > 0.05
    np.testing.assert_allclose(*changes.T, atol=0.01)


def test_sacc_reads_back_the_bands_windows_and_covariance(tmp_path):
    estimate, theory = small.estimate(), tilted(small.experiment().fiducial, 1.2, 0.1)
    file = sacc.Sacc.load_fits(str(hl.export(estimate, tmp_path / "ours.fits")))
    ell, cl, covariance, rows = file.get_ell_cl("cl_00", "cmb_s0", "cmb_s0", return_cov=True, return_ind=True)
    np.testing.assert_allclose([ell, cl], [estimate.ell, estimate.cl["tt"]])
    np.testing.assert_allclose(covariance, estimate.covariance)
    np.testing.assert_allclose(theory["tt"] @ file.get_bandpower_windows(rows).weight, estimate.predict(theory)["tt"])


def test_sacc_holds_every_polarised_spectrum(tmp_path):
    file = sacc.Sacc.load_fits(str(hl.export(small.estimate("TQU"), tmp_path / "ours.sacc")))
    assert set(file.get_data_types()) == {"cl_00", "cl_0e", "cl_ee", "cl_bb", "cl_0b", "cl_eb"}
    np.testing.assert_allclose(file.covariance.dense, small.estimate("TQU").covariance)


def test_the_text_table_holds_d_l_and_its_errors(tmp_path):
    estimate = small.estimate()
    ell, dl, below, above = np.loadtxt(hl.export(estimate, tmp_path / "ours.txt")).T
    expected = [estimate.cl["tt"], estimate.errors["tt"], estimate.errors["tt"]]
    np.testing.assert_allclose([dl, below, above] / (ell * (ell + 1) / (2 * np.pi)), expected, rtol=1e-8)
