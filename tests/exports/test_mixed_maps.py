"""The exports, for channels that differ in their fields or their pixels."""

from dataclasses import replace
from typing import ClassVar

import mflike
import numpy as np
import pytest
import sacc

import hybrid_likelihood as hl
from hybrid_likelihood.spectra.bandpass import Bandpass
from hybrid_likelihood.spectra.theory import dl_factor
from tests.experiments import mixed_grids
from tests.exports.readers import chi2_changes, read_dataset
from validation.tools.cases import tilted


def simulated_estimate(name):
    return mixed_grids.operators(name).estimate(hl.simulate(mixed_grids.experiment(name), seed=1), check=False)


@pytest.mark.parametrize(("name", "options"), [("fields", {}), ("resolutions", {"lmax": 16})])
def test_cmblikes_gives_our_chi_squared(tmp_path, name, options):
    estimate = simulated_estimate(name)
    dataset = read_dataset(hl.export(estimate, tmp_path / "ours.dataset", **options))
    likelihood = hl.SpectrumLikelihood(estimate, **options)
    cmb = mixed_grids.experiment(name).fiducial
    theories = [tilted(cmb, 1, 0), tilted(cmb, 1.4, 0.1), tilted(cmb, 0.8, -0.1)]
    our_changes, their_changes = chi2_changes(dataset, likelihood, theories)
    assert np.abs(our_changes).min() > 0.03
    np.testing.assert_allclose(our_changes, their_changes, atol=0.01)


def test_cmblikes_refuses_a_channel_that_ends_before_the_others(tmp_path):
    with pytest.raises(hl.InputError, match=r"coarse x coarse tt ends at 16\. Set lmin, lmax or spectra"):
        hl.export(simulated_estimate("resolutions"), tmp_path / "ours.dataset")


def test_sacc_and_the_text_table_hold_just_the_spectra_that_each_pair_has(tmp_path):
    estimate = simulated_estimate("fields")
    file = sacc.Sacc.load_fits(str(hl.export(estimate, tmp_path / "ours.fits")))
    assert set(file.tracers) == {"t_s0", "tqu_s0", "tqu_s2"}
    np.testing.assert_allclose(file.covariance.dense, estimate.covariance)
    _, cl, rows = file.get_ell_cl("cl_0e", "t_s0", "tqu_s2", return_ind=True)
    leakage = np.array([file.data[row].get_tag("leakage") for row in rows])
    np.testing.assert_allclose(cl + leakage, estimate.cl["t x tqu te"])

    path = hl.export(estimate, tmp_path / "ours.txt")
    comments = [line for line in path.read_text().splitlines() if line.startswith("#")]
    headings = comments[-1].removeprefix("#").split()
    assert headings[1::3][:5] == ["txt_TT", "txtqu_TT", "txtqu_TE", "txtqu_TB", "tquxtqu_TT"]
    assert np.loadtxt(path).shape == (len(estimate.ell), 1 + 3 * 10)


class LocalMFLike(mflike.TTTEEE):
    install_options: ClassVar[dict] = {}  # its own data are not needed


def test_mflike_reads_a_channel_that_has_no_polarisation(tmp_path):
    estimate = simulated_estimate("fields")
    bandpass = Bandpass.sampled(np.linspace(130, 160, 5), np.ones(5)).as_json()
    estimate = replace(estimate, metadata=estimate.metadata | {"bandpasses": {"t": bandpass, "tqu": bandpass}})
    hl.export(estimate, tmp_path / "ours.fits", "mflike", spectra="tt te ee")
    kinds = ["TT", "TE", "ET", "EE"]
    spectra = [
        {"experiments": ["t", "t"], "polarizations": ["TT"]},
        {"experiments": ["t", "tqu"], "polarizations": ["TT", "TE"]},
        {"experiments": ["tqu", "tqu"], "polarizations": ["TT", "TE", "EE"]},
    ]
    theirs = LocalMFLike(
        {
            "path": str(tmp_path),
            "data_folder": ".",
            "input_file": "ours.fits",
            "data": {"experiments": ["t", "tqu"], "spectra": spectra},
            "defaults": {"polarizations": kinds, "scales": dict.fromkeys(kinds, (0, 9000)), "symmetrize": False},
        }
    )
    residuals = theirs.data_vec.copy()
    for spectrum in theirs.spec_meta:
        ell = spectrum["bpw"].values
        dl = dl_factor(ell) * estimate.fiducial[spectrum["pol"]][ell]
        residuals[spectrum["ids"]] -= dl @ spectrum["bpw"].weight
    our_chi2 = -2 * hl.SpectrumLikelihood(estimate, "gaussian", spectra="tt te ee")(estimate.fiducial)
    assert residuals @ theirs.inv_cov @ residuals == pytest.approx(our_chi2)
