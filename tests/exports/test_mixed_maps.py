"""The exports, for channels that differ in their fields or their pixels."""

import numpy as np
import pytest
import sacc

import hybrid_likelihood as hl
from tests.experiments import mixed_grids
from tests.exports.readers import cmblikes_chi2, read_dataset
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
    our_changes = np.diff([-2 * likelihood(theory) for theory in theories])
    their_changes = np.diff([cmblikes_chi2(dataset, theory) for theory in theories])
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
