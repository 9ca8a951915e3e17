"""The SACC export, read back by sacc."""

import numpy as np
import sacc

import hybrid_likelihood as hl
from tests.experiments import small
from validation.tools.cases import tilted


def exported(estimate, path, **options):
    return sacc.Sacc.load_fits(str(hl.export(estimate, path, **options)))


def test_it_holds_the_bands_the_windows_and_the_covariance(tmp_path):
    estimate = small.estimate()
    file = exported(estimate, tmp_path / "ours.fits")
    ell, cl, covariance, rows = file.get_ell_cl("cl_00", "cmb_s0", "cmb_s0", return_cov=True, return_ind=True)
    np.testing.assert_allclose([ell, cl], [estimate.ell, estimate.cl["tt"]])
    np.testing.assert_allclose(covariance, estimate.covariance)
    theory = tilted(small.experiment().fiducial, 1.2, 0.1)
    np.testing.assert_allclose(theory["tt"] @ file.get_bandpower_windows(rows).weight, estimate.predict(theory)["tt"])


def test_it_holds_every_polarised_spectrum(tmp_path):
    file = exported(small.estimate("TQU"), tmp_path / "ours.sacc")
    assert set(file.get_data_types()) == {"cl_00", "cl_0e", "cl_ee", "cl_bb", "cl_0b", "cl_eb"}
    np.testing.assert_allclose(file.covariance.dense, small.estimate("TQU").covariance)


def test_it_holds_each_pair_with_te_and_et_apart_and_the_covariance_between_pairs(tmp_path):
    estimate = small.estimate("channels TQU")
    fiducial = small.experiment("channels TQU").fiducial
    file = exported(estimate, tmp_path / "ours.sacc", ranges={"100 x 143 te": [4, 9]})
    assert set(file.tracers) == {"100_s0", "100_s2", "143_s0", "143_s2"}
    bands_left_out = len(estimate.ell) - 6
    assert len(file.mean) == len(estimate.vector) - bands_left_out

    # Our label, its type and tracers in SACC, and its fiducial.
    spectra = [
        ("100 x 143 te", ("cl_0e", "100_s0", "143_s2"), fiducial["te"]),
        ("100 x 143 et", ("cl_0e", "143_s0", "100_s2"), fiducial["te"]),
        ("100 x 143 be", ("cl_be", "100_s2", "143_s2"), np.zeros_like(fiducial["tt"])),
        ("143 x 143 ee", ("cl_ee", "143_s2", "143_s2"), fiducial["143 x 143 ee"]),
    ]
    our_rows = []
    their_rows = []
    for label, sacc_key, fiducial_cl in spectra:
        ell, cl, rows = file.get_ell_cl(*sacc_key, return_ind=True)
        bands = np.flatnonzero(np.isin(estimate.ell, ell))
        leakage = np.array([file.data[row].get_tag("leakage") for row in rows])
        np.testing.assert_allclose(cl + leakage, estimate.cl[label][bands])
        predicted = fiducial_cl @ file.get_bandpower_windows(rows).weight + leakage
        np.testing.assert_allclose(predicted, estimate.predict(fiducial)[label][bands], atol=1e-12)
        our_rows.extend(estimate.layout.rows[label].start + bands)
        their_rows.extend(rows)
    their_covariance = file.covariance.dense[np.ix_(their_rows, their_rows)]
    np.testing.assert_allclose(their_covariance, estimate.covariance[np.ix_(our_rows, our_rows)])
