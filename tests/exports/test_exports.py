"""Exported files, read back by the codes that they are for."""

import os
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import sacc
from cobaya.likelihoods.base_classes import CMBlikes
from getdist import IniFile

import hybrid_likelihood as hl
from tests.experiments import small
from tests.oracles.closed_form import Channels
from validation.tools.cases import tilted


class Exported(CMBlikes):
    pass


def as_asked(likelihood, theory):
    """D_l as far as CMBlikes asks for it. Past the theory's end it is huge, which no window may see."""
    ell = np.arange(likelihood.pcl_lmax + 1)
    padded = {kind: np.pad(cl, (0, len(ell) - len(cl)), constant_values=1e9) for kind, cl in theory.items()}
    return {kind: cl * ell * (ell + 1) / (2 * np.pi) for kind, cl in padded.items()}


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
        values.append([-2 * ours(theory), -2 * theirs.log_likelihood(as_asked(theirs, theory), A_planck=1.0)])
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
    estimate = channels.estimate(1)
    theirs = Exported({"dataset_file": str(hl.export(estimate, tmp_path / "ours.dataset"))})
    value = theirs.log_likelihood(as_asked(theirs, channels.common))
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


@pytest.mark.parametrize(("fields", "lmax"), [("T", 1000), ("TQU", 1500)])
def test_cmblikes_asks_the_theory_for_as_many_multipoles_as_our_likelihood_does(tmp_path, fields, lmax):
    estimate = Channels(fields, lmax=14).expected
    estimate.save(tmp_path / "ours.h5")
    ours = hl.HybridLikelihood({"data_file": str(tmp_path / "ours.h5")})
    theirs = Exported({"dataset_file": str(hl.export(estimate, tmp_path / "ours.dataset"))})
    assert set(theirs.get_requirements()["Cl"].values()) == set(ours.get_requirements()["Cl"].values()) == {lmax}


def test_every_export_keeps_and_repeats_the_stored_warnings(tmp_path):
    plain = Channels().expected
    notes = ["The beam is odd.\ncl_lmax = 3\rINCLUDE(other.ini)\n1 2 3", "5 \u00b5K\u2028END"]
    lines = [r"The beam is odd.\ncl_lmax = 3\rINCLUDE(other.ini)\n1 2 3", "5 \u00b5K\\u2028END"]
    estimate = replace(plain, metadata=plain.metadata | {"notes": notes})
    for name in ("ours.txt", "ours.dataset", "ours.sacc"):
        with pytest.warns(hl.AnalysisWarning) as caught:
            hl.export(estimate, tmp_path / name)
        assert [str(warning.message) for warning in caught if warning.category is hl.AnalysisWarning] == lines
        hl.export(plain, tmp_path / "plain" / name)
    for name in ("ours.txt", "ours.dataset"):
        assert {f"# Warning: {line}" for line in lines} < set((tmp_path / name).read_text("utf-8").splitlines())
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "ours.txt"), np.loadtxt(tmp_path / "plain/ours.txt"))
    assert IniFile(str(tmp_path / "ours.dataset")).params == IniFile(str(tmp_path / "plain/ours.dataset")).params
    metadata = sacc.Sacc.load_fits(str(tmp_path / "ours.sacc")).metadata
    assert [metadata["warning_1"], metadata["warning_2"]] == [lines[0], r"5 \xb5K\u2028END"]


def tables_of(path):
    """All that CMBlikes reads through a .dataset."""
    likelihood = Exported({"dataset_file": str(path)})
    return [table.tolist() for table in (likelihood.bandpowers, likelihood.cov, likelihood.bins.binning_matrix)]


def test_no_export_changes_the_tables_of_another_or_a_user_s_folder(tmp_path):
    estimate = Channels().estimate(1)
    (tmp_path / "mine_tables").mkdir()
    (tmp_path / "mine_tables/cl_hat.dat").write_text("the user's")
    first = hl.export(estimate, tmp_path / "a b.dataset", lmax=4)
    copy = shutil.copy(first, tmp_path / "copy.dataset")
    before = tables_of(first)
    second = hl.export(estimate, tmp_path / "a+b.dataset", lmax=5)
    assert tables_of(first) == before != tables_of(second)
    hl.export(estimate, first, lmax=6)
    assert tables_of(copy) == before != tables_of(first)
    assert tables_of(hl.export(estimate, tmp_path / "mine.dataset", lmax=4)) == before
    assert (tmp_path / "mine_tables/cl_hat.dat").read_text() == "the user's"


@pytest.fixture
def ctrl_c_interrupts():
    """A shell starts its background jobs with Ctrl-C ignored, and the tests may be run as one."""
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous_handler)


@pytest.mark.usefixtures("ctrl_c_interrupts")
def test_at_every_step_of_an_export_the_data_set_is_the_old_one_or_the_new_one(tmp_path, monkeypatch):
    """Ctrl-C comes at each step, and each is looked at as a kill would leave it."""
    channels = Channels()
    path = tmp_path / "ours.dataset"
    new = tables_of(hl.export(channels.estimate(2), tmp_path / "other/ours.dataset", lmin=3, lmax=5))
    old = tables_of(hl.export(channels.estimate(1), path, lmax=6))
    (tmp_path / "ours_tables/notes.txt").write_text("the user's")
    states, rename = [], Path.replace

    def watched_rename(source, target):
        os.kill(os.getpid(), signal.SIGINT)
        states.append(tables_of(path))
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", watched_rename)
    with pytest.raises(KeyboardInterrupt):
        hl.export(channels.estimate(2), path, lmin=3, lmax=5)
    assert len(states) > 5
    assert [*states, tables_of(path)] == [old] + [new] * len(states)
    ours, fresh = ({table.name for table in folder.glob("ours_tables/*")} for folder in (tmp_path, tmp_path / "other"))
    assert ours == fresh | {"notes.txt"}
