"""Exported files, read back by the codes that they are for."""

import numpy as np
import pytest
import sacc
from cobaya.likelihoods.base_classes import CMBlikes

import hybrid_likelihood as hl
from tests import small
from tests.closed_form import Channels
from validation.cases import tilted


class Exported(CMBlikes):
    pass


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
def test_cobaya_s_cmblikes_gives_our_chi_squared(tmp_path, name, options):
    path = hl.export(small.estimate(name), tmp_path / "ours.dataset", **options)
    theirs, ours = Exported({"dataset_file": str(path)}), hl.SpectrumLikelihood(small.estimate(name), **options)
    values = []
    for amplitude, tilt in ((1, 0), (1.2, 0.1), (0.8, -0.1)):
        theory = tilted({k: cl for k, cl in small.experiment(name).fiducial.items() if " " not in k}, amplitude, tilt)
        ell = np.arange(len(theory["tt"]))
        dl = {key: cl * ell * (ell + 1) / (2 * np.pi) for key, cl in theory.items()}
        values.append([-2 * ours(theory), -2 * theirs.log_likelihood(dl, A_planck=1.0)])
    changes = np.diff(values, axis=0)
    assert np.abs(changes).min() > 0.03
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


def test_cmblikes_reads_channels_whose_names_hold_its_separator(tmp_path):
    channels = Channels(masks=[(0, 0.9), (0.1, 1)], noise=1e-3, names=("box", "f090"))
    estimate, ell = channels.estimate(1), np.arange(31)
    theirs = Exported({"dataset_file": str(hl.export(estimate, tmp_path / "ours.dataset"))})
    value = theirs.log_likelihood({"tt": channels.common["tt"] * ell * (ell + 1) / (2 * np.pi)})
    assert value == pytest.approx(hl.SpectrumLikelihood(estimate)(channels.common), abs=0.005)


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


def test_sacc_holds_each_pair_with_te_and_et_apart_and_the_covariance_between_pairs(tmp_path):
    estimate, fiducial = small.estimate("channels TQU"), small.experiment("channels TQU").fiducial
    file = sacc.Sacc.load_fits(str(hl.export(estimate, tmp_path / "ours.sacc", ranges={"100 x 143 te": [4, 9]})))
    assert set(file.tracers) == {"100_s0", "100_s2", "143_s0", "143_s2"}
    assert len(file.mean) == len(estimate.vector) - (len(estimate.ell) - 6)
    places = {
        "100 x 143 te": ("cl_0e", "100_s0", "143_s2"),
        "100 x 143 et": ("cl_0e", "143_s0", "100_s2"),
        "100 x 143 be": ("cl_be", "100_s2", "143_s2"),
        "143 x 143 ee": ("cl_ee", "143_s2", "143_s2"),
    }
    ours, theirs = [], []
    for label, place in places.items():
        ell, cl, rows = file.get_ell_cl(*place, return_ind=True)
        bands, leakage = np.isin(estimate.ell, ell), np.array([file.data[k].get_tag("leakage") for k in rows])
        np.testing.assert_allclose(cl + leakage, estimate.cl[label][bands])
        own = fiducial.get(label, fiducial.get(label[-2:].replace("et", "te"), 0 * fiducial["tt"]))
        predicted = own @ file.get_bandpower_windows(rows).weight + leakage
        np.testing.assert_allclose(predicted, estimate.predict(fiducial)[label][bands], atol=1e-12)
        ours += list(estimate.layout.rows[label].start + np.flatnonzero(bands))
        theirs += list(rows)
    np.testing.assert_allclose(file.covariance.dense[np.ix_(theirs, theirs)], estimate.covariance[np.ix_(ours, ours)])


def test_the_text_table_names_each_pair_and_is_nan_outside_a_range(tmp_path):
    estimate = Channels(masks=[(0, 1)] * 2, names=("090", "143")).estimate(1)
    path = hl.export(estimate, tmp_path / "ours.txt", ranges={"090 x 143": {"lmax": 10}})
    header = [line for line in path.read_text().splitlines() if line.startswith("#")][-1].split()[1:]
    columns = dict(zip(header, np.loadtxt(path).T, strict=True))
    ell = columns["l"]
    to_dl = np.where(ell <= 10, ell * (ell + 1) / (2 * np.pi), np.nan)
    np.testing.assert_allclose(columns["090x143_TT"], to_dl * estimate.cl["090 x 143 tt"], rtol=1e-8)
    np.testing.assert_allclose(columns["+d090x143_TT"], to_dl * estimate.errors["090 x 143 tt"], rtol=1e-8)
    assert np.isfinite(columns["143x143_TT"]).all()
