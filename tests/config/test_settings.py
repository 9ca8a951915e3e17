"""Experiment files, their errors and their fingerprints."""

import json

import numpy as np
import pytest

import hybrid_likelihood as hl
from tests.config.files import MASK, NPIX, SKY, experiment, variances, write


def test_a_file_as_people_type_it_runs_from_another_folder(tmp_path, monkeypatch):
    (tmp_path / "run").mkdir()
    write(tmp_path / "mask.fits", MASK)
    write(tmp_path / "run/sky.fits", SKY[0] / 1e3)
    (tmp_path / "run/e.yaml").write_bytes(
        b"\xef\xbb\xbffields: t\r\nlmax: 016\r\nmask: ~/mask.fits\r\nweights: AUTO\r\nbins: Auto\r\n"
        b"maps:\r\n- {file: sky.fits, unit: MK, beam: None, noise: {rms: 1e-4}}\r\n"
    )
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    loaded = hl.Experiment.from_yaml("run/e.yaml")
    monkeypatch.chdir("/")
    np.testing.assert_allclose(loaded.read_maps(), SKY[0])
    assert loaded.fingerprints == experiment({"noise": {"rms": 0.0001}}).fingerprints


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("lmax: 8\nlmax: 9", "line 2.*comes twice"),
        ("lmax: [8", "not valid YAML"),
        ("", "holds no settings"),
        ("lmax: !!python/name:os.system", "not valid YAML"),
        ("lmax: 8\nmaps: [{}]", "'mask' is missing"),
        ("lmax: 8\nmask: none\nmaps: [{}]", "nside is missing"),
    ],
)
def test_a_bad_file_is_named(tmp_path, content, message):
    (tmp_path / "e.yaml").write_text(content)
    with pytest.raises(hl.InputError, match=rf"e\.yaml.*{message}"):
        hl.Experiment.from_yaml(tmp_path / "e.yaml")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (dict(l_max=3), "unknown key 'l_max'. Did you mean 'lmax'"),
        (dict(maps=[{"beam": {"fwhm": 5}}]), r"maps\[0\].beam: unknown key 'fwhm'.*fwhm_arcmin"),
        (dict(maps=[{"noise": {"rms": -1}}]), r"maps\[0\].noise.rms is -1"),
        (dict(maps=[{"noise": 5}]), "5 has no unit"),
        (dict(maps=[{"noise": {"rms": 1, "uK_arcmin": 1}}]), "exclude each other"),
        (dict(maps=[{"noise": "auto"}]), "two or more maps"),
        (dict(lmax=24), "hold l up to 23"),
        (dict(lmax=True), "not a number"),
        (dict(lmax=10**6), "lmax is 1000000.*8192"),
        (dict(nside=2**20), "nside is 1048576.*8192"),
        (dict(bins=[2, 9, 5]), "rising whole edges"),
        (dict(bins=[2, 40]), "last edge is 40"),
        (dict(weights=["apodised"]), "not a weight"),
        (dict(fields="TE"), "fields is 'TE'"),
        (dict(fiducial={"camb": {"H_0": 70}}), "CAMB cannot use"),
    ],
)
def test_a_bad_setting_is_named(keys, message):
    with pytest.raises(hl.InputError, match=message):
        experiment(**keys)


@pytest.mark.parametrize(
    ("keys", "name"),
    [
        (dict(mask={"galactic_cut_deg": 20}), "mask"),
        (dict(maps=[{"beam": {"fwhm_arcmin": 5}}]), "maps[0].beam"),
        (dict(maps=[{"noise": {"rms": 5}}]), "maps[0].noise.rms"),
        (dict(maps=[{"pixel_window": False}]), "maps[0].pixel_window"),
        (dict(fiducial=np.ones(30)), "fiducial"),
        (dict(templates=[SKY[0]]), "templates[0]"),
        (dict(qml=False), "qml"),
    ],
)
def test_a_change_shows_in_its_own_fingerprint_alone(keys, name):
    changed = experiment(**keys)
    differing = {key for key, _ in changed.fingerprints.items() ^ experiment().fingerprints.items()}
    assert differing - {"maps[0].noise.terms.t"} == {name}  # which lists the terms that the noise has
    assert json.loads(json.dumps(changed.settings)) == changed.settings


def test_noise_levels_follow_their_conventions():
    pixel_arcmin = 60 * np.degrees(np.sqrt(4 * np.pi / NPIX))
    np.testing.assert_allclose(variances({"noise": {"uK_arcmin": 3 * pixel_arcmin}}, fields="TQU"), [9, 18])
    split = {"temperature": {"rms": 1}, "polarization": {"rms": 5}}
    assert variances({"noise": split}, fields="TQU") == [1, 25]
    assert variances({"noise": {"temperature": {"rms": 1}}}, fields="QU") == [2]


def test_a_pixel_s_polarised_covariance_is_drawn_with_the_sign_of_its_file(tmp_path):
    names = ["II_COV", "QQ_COV", "QU_COV", "UU_COV"]
    rows = np.outer([1, 5, 1.5, 2], np.ones(NPIX))
    path = write(tmp_path / "v.fits", rows, column_names=names, extra_header=[("POLCCONV", "IAU")])
    noisy = experiment({"noise": {"variance": path}}, fields="TQU")
    draws = np.hstack([hl.simulate(noisy, seed=1, index=k, signal=False) for k in range(20)])
    error = 5 * np.sqrt(2 / draws.shape[1])
    np.testing.assert_allclose(np.cov(draws), [[1, 0, 0], [0, 5, -1.5], [0, -1.5, 2]], atol=4 * error)
