"""The CMBlikes export, read back by Cobaya."""

import numpy as np
import pytest

import hybrid_likelihood as hl
from tests.experiments import small
from tests.exports.readers import chi2_changes, cmblikes_chi2, read_dataset
from tests.oracles.closed_form import Channels
from validation.tools.cases import tilted


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("T", {}),
        ("cross", {"lmin": 5, "lmax": 20}),
        ("TQU", {}),
        ("TQU", {"spectra": ["ee", "bb"]}),
        ("channels", {}),
        ("channels", {"ranges": {"100": "none"}}),
        ("channels", {"spectra": "100 x 217"}),
        ("channels", {"spectra": "143"}),
        ("channels TQU", {}),
        ("channels TQU", {"spectra": "ee"}),
        ("channels TQU", {"spectra": "100 x 143 te, 100 x 143 et"}),
        ("channels TQU", {"spectra": "100 x 143", "ranges": {"100 x 143 te": "none"}}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*do not fill a matrix")
def test_cmblikes_gives_our_chi_squared(tmp_path, name, options):
    estimate = small.estimate(name)
    dataset = read_dataset(hl.export(estimate, tmp_path / "ours.dataset", **options))
    likelihood = hl.SpectrumLikelihood(estimate, **options)
    cmb = {kind: cl for kind, cl in small.experiment(name).fiducial.items() if " " not in kind}
    theories = [tilted(cmb, 1, 0), tilted(cmb, 1.2, 0.1), tilted(cmb, 0.8, -0.1)]
    our_changes, their_changes = chi2_changes(dataset, likelihood, theories)
    assert np.abs([our_changes, their_changes]).min() > 0.03
    np.testing.assert_allclose(our_changes, their_changes, atol=0.01)


def test_it_reads_channels_whose_names_hold_its_separator(tmp_path):
    channels = Channels(masks=[(0, 0.9), (0.1, 1)], noise=1e-3, names=("box", "f090"))
    estimate = channels.estimate(1)
    dataset = read_dataset(hl.export(estimate, tmp_path / "ours.dataset"))
    our_chi2 = -2 * hl.SpectrumLikelihood(estimate)(channels.common)
    assert cmblikes_chi2(dataset, channels.common) == pytest.approx(our_chi2, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ranges": {"ee": {"lmax": 10}}}, "100 x 100 ee ends at 10. Set lmin, lmax or spectra"),
        ({"spectra": "100 x 143"}, "ranges: {100 x 143 et: none}"),
    ],
)
def test_what_cmblikes_cannot_hold_is_refused_with_the_remedy(tmp_path, options, message):
    with pytest.raises(hl.InputError, match=message):
        hl.export(Channels("TQU", lmax=14).expected, tmp_path / "ours.dataset", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("fields", "lmax"), [("T", 1000), ("TQU", 1500)])
def test_it_asks_the_theory_for_as_many_multipoles_as_our_likelihood_does(tmp_path, fields, lmax):
    estimate = Channels(fields, lmax=14).expected
    estimate.save(tmp_path / "ours.h5")
    likelihood = hl.HybridLikelihood({"data_file": str(tmp_path / "ours.h5")})
    dataset = read_dataset(hl.export(estimate, tmp_path / "ours.dataset"))
    assert set(likelihood.get_requirements()["Cl"].values()) == {lmax}
    assert set(dataset.get_requirements()["Cl"].values()) == {lmax}
