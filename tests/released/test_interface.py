"""A program against release 0.1.0 that uses every name, argument, flag and key that its manual listed.

Add to it, and change nothing in it: what it does must keep working.
"""

import logging

import cobaya
import healpy as hp
import numpy as np
import pytest
import yaml
from astropy.io import fits

import hybrid_likelihood as hl
from hybrid_likelihood.cli import main

NSIDE, NPIX, LMAX = 4, 192, 7
ELL = np.arange(40)
ENTRY = {"beam": {"fwhm_arcmin": 600}, "noise": {"rms": 20, "hits": "planck_like"}}
SETTINGS = {"nside": NSIDE, "lmax": LMAX, "mask": {"galactic_cut_deg": 5}, "maps": [ENTRY], "qml": {"lmax": 4}}


def table(path, header, *columns):
    np.savetxt(path, np.c_[(ELL, *columns)][2:], header=header)


@pytest.fixture(scope="module")
def made():
    experiment = hl.Experiment.from_dict(SETTINGS, folder=".")
    operators, sky = hl.precompute(experiment), hl.simulate(experiment, seed=1, index=0)
    return experiment, operators, sky, operators.estimate(sky, check=True)


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A current folder with a table of each kind."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    table("theory.txt", "L TT TE EE BB", 1000 + 0 * ELL, 1 + 0 * ELL, 0.05 + 0 * ELL, 0.001 + 0 * ELL)
    table("dust.txt", "L TT", 50 / (ELL + 1))
    table("modes.txt", "L one", ELL / 1000)
    return tmp_path


def test_the_public_names():
    names = "AnalysisWarning BandPowers Estimate Experiment HybridLikelihood InputError Operators PixelLikelihood"
    names += " SpectrumLikelihood __version__ correct estimate_many export forecast nrml precompute refit_fiducial"
    assert set(f"{names} set_threads simulate validate".split()) <= set(hl.__all__)
    for name in hl.__all__:  # a subpackage of the same name would take a function's place
        assert name == "__version__" or callable(getattr(hl, name))
    assert issubclass(hl.InputError, ValueError)
    assert issubclass(hl.AnalysisWarning, UserWarning)


def test_experiments_operators_and_estimates(made, here, caplog):
    experiment, operators, sky, estimate = made
    assert (experiment.fields, experiment.nside, experiment.lmax, list(experiment.fiducial)) == ("T", 4, 7, ["tt"])
    hp.write_map("sky.fits", sky, column_units="uK", dtype=float)
    np.testing.assert_array_equal(experiment.read_maps(files=["sky.fits"]), sky)
    with caplog.at_level(logging.INFO, "hybrid_likelihood.progress"):
        assert hl.precompute(experiment=experiment.replace(lmax=5)).expected.edges[-1] == 6
    assert caplog.records
    operators.save(path="operators.h5")
    hl.Operators.load(path="operators.h5").check(experiment=experiment)
    assert list(operators.convolved(sky=sky)) == list(estimate.components) == list(estimate.shares)
    assert set(operators.weight_maps) == set(estimate.components)
    assert [weight.shape for weight in operators.weight_maps["equal"]] == [(NPIX,)]
    assert (operators.fisher_matrix.shape, operators.e_matrix(ell=2, spectrum="tt").shape) == ((3, 3), (NPIX, NPIX))
    assert {"settings", "fingerprints", "nside", "fsky", "qml_lmax", "exact_lmax", "notes"} <= set(operators.metadata)
    assert (estimate.ell.tolist(), estimate.edges.tolist()) == ([*range(2, 8)], [*range(2, 9)])
    np.testing.assert_array_equal(estimate.vector, estimate.cl["tt"])
    np.testing.assert_allclose(estimate.errors["tt"] ** 2, estimate.covariance.diagonal())
    predicted = estimate.predict(theory=experiment.fiducial)["tt"]
    np.testing.assert_allclose([predicted] * 2, [estimate.windows.matrix()[:, 0] @ estimate.fiducial["tt"], predicted])
    np.testing.assert_allclose(operators.expected.vector, predicted)
    assert (estimate.offset["tt"].shape, estimate.metadata["nside"]) == ((6,), NSIDE)
    assert estimate.regularised(width=2).covariance.shape == estimate.regularised().covariance.shape == (6, 6)
    estimate.with_vector(vector=2 * predicted).save(path="estimate.h5")
    np.testing.assert_array_equal(hl.Estimate.load(path="estimate.h5").vector, 2 * predicted)
    assert hl.refit_fiducial(experiment=experiment, estimate=estimate).fiducial["tt"][4] != experiment.fiducial["tt"][4]


def test_every_key_of_an_experiment_file(here):
    rng, ones = np.random.default_rng(0), np.ones(NPIX)
    sky = rng.standard_normal((3, NPIX)) * [[40], [0.3], [0.3]]
    columns = ["A", "B", "C", "N_OBS"]
    hp.write_map("one.fits", [*sky / 1e3, ones + (np.arange(NPIX) < 50)], column_names=columns, dtype=float)
    np.save("two.npy", hp.reorder(sky + rng.standard_normal((3, NPIX)), r2n=True))
    for name, values in {
        "mask": np.arange(NPIX) != 90,
        "weight": ones,
        "variance": [ones, ones, 0 * ones, ones],
    }.items():
        hp.write_map(f"{name}.fits", values, dtype=float)
    hp.write_map("template.fits", rng.standard_normal((3, NPIX)), dtype=float)
    np.save("covariance.npy", np.eye(144))
    table("noise.txt", "L TT", ELL * (ELL + 1) / 1000)
    fits.BinTableHDU.from_columns([fits.Column("BL", "D", array=np.exp(-(ELL**2) / 300))]).writeto("beam.fits")
    (here / "e.yaml").write_text("""
fields: TQU
nside: 4
lmax: 6
signal_lmax: 9
coordinates: galactic
mask: {temperature: mask.fits, polarisation: {galactic_cut_deg: 5}}
fiducial: {file: theory.txt, holds: dl, unit: uK, columns: [l, tt, te, ee, bb]}
maps:
  - file: one.fits
    column: [A, B, C]
    hdu: 1
    unit: mK
    beam: {temperature: {file: beam.fits, column: BL, hdu: 1}, polarisation: {fwhm_arcmin: 500}}
    pixel_window: false
    noise:
      temperature: {rms: 3, hits: {column: N_OBS}, spectrum: noise.txt}
      polarisation: {uK_arcmin: 300, hits: planck_like}
    low_resolution: {nside: 2, signal_lmax: 4, noise: {covariance: {file: covariance.npy, ordering: nested}, unit: uK}}
  - file: two.npy
    ordering: nested
    coordinates: galactic
    polarisation_convention: iau
    unit: uK
    beam: none
    noise: {variance: variance.fits, unit: uK}
    low_resolution: {noise: {rms: 1}, beam: {fwhm_arcmin: 900}, pixel_window: true}
templates: [template.fits]
qml: {lmax: 3, mask: none}
weights: [equal, wmap, {apodised_deg: 20, lmin: 4}, {inverse_variance: 0.5, lmax: 5}, {file: weight.fits, name: own}]
bins: [2, 3, 4, 7]
auto_spectra: true
probes: 0
forecast:
  parameters: [logA]
  priors: {logA: 1}
  steps: {logA: 0.01}
  step_scale: 1
  spectra: [tt]
  lmin: 2
  lmax: 6
  point_sources: false
  foregrounds: {A_dust: dust.txt}
  beam_modes: modes.txt
""")
    experiment = hl.Experiment.from_yaml(path="e.yaml")
    names = ["qml", "equal", "wmap", "apodised_20", "inverse_variance_0.5", "own"]
    estimate = hl.precompute(experiment).estimate(hl.simulate(experiment, seed=0), check=False)
    assert (list(estimate.components), list(estimate.cl)) == (names, ["tt", "te", "ee", "bb", "tb", "eb"])
    measured = [
        {"file": sky[0] + rng.standard_normal(NPIX), "noise": n} for n in ("auto", {"auto": True, "hits": ones})
    ]
    others = {"mask": "none", "qml": False, "weights": "auto", "bins": "auto", "probes": "auto", "maps": measured}
    assert len(hl.Experiment.from_dict(SETTINGS | others).read_maps()) == 2
    for keys in ({"weights": "none", "qml": True, "bins": 2}, {"fields": "QU", "maps": [{"noise": "none"}]}):
        assert hl.precompute(hl.Experiment.from_dict(SETTINGS | keys)).expected.edges[-1] == LMAX + 1
    for fiducial in ({"camb": {"r": 0.01, "logA": 3}}, {"tt": 6000 / (ELL + 1.0) ** 2}, "theory.txt"):
        assert 300 < hl.Experiment.from_dict(SETTINGS | {"fiducial": fiducial}).fiducial["tt"][2] < 2000


OPTIONS = {
    "form": "gaussian",
    "lmin": 3,
    "lmax": 6,
    "spectra": ["tt"],
    "calibration": "gain",
    "point_sources": "A_ps",
    "foregrounds": {"A_dust": "dust.txt"},
    "beam_modes": "modes.txt",
    "beam_prefix": "b",
    "marginalise_beam": False,
}


def test_the_likelihoods(made, here):
    experiment, _, sky, estimate = made
    theory, values = experiment.fiducial, {"gain": 1.01, "A_ps": 10.0, "A_dust": 2.0, "b1": 0.5}
    for form in ("hamimeche_lewis", "rescaled", "gaussian", "offset_lognormal", "wmap"):
        assert hl.SpectrumLikelihood(estimate, form, 2, 7)(theory, A_planck=1.0) < 0
    assert hl.SpectrumLikelihood(estimate=estimate, beam_modes="modes.txt", marginalise_beam=True)(theory) < 0
    estimate.save("estimate.h5")
    info = {
        "likelihood": {"hybrid_likelihood.HybridLikelihood": {"data_file": "estimate.h5", **OPTIONS}},
        "theory": {"camb": {"extra_args": {"lens_potential_accuracy": 0}}},
        "params": {"H0": 67.3, "ombh2": 0.0224, "omch2": 0.12, "As": 2.1e-9, "gain": 1.01, "A_ps": 10, "A_dust": 2},
    }
    model = cobaya.get_model(info)
    value = model.loglike({"b1": 0.5}, return_derived=False)
    spectra = model.provider.get_Cl(units="FIRASmuK2")
    assert value == pytest.approx(hl.SpectrumLikelihood(estimate, **OPTIONS)(spectra, **values))
    pixel = hl.PixelLikelihood(experiment=experiment, sky=sky, lmin=2, lmax=5)
    doubled = {"tt": 2 * theory["tt"]}
    assert pixel.for_skies(skies=[sky])(doubled)[0] == pytest.approx(pixel(doubled))
    assert pixel.fisher_matrix().shape == (4, 4)
    assert hl.nrml(experiment=experiment, sky=sky, lmax=7, bins=3).edges.tolist() == [2, 5, 8]
    for name in ("a.txt", "a.dat", "a.dataset", "a.fits", "a.sacc"):
        assert hl.export(estimate=estimate, path=name, lmin=2, lmax=6, spectra=["tt"]).stat().st_size


def test_simulations_and_forecasts(made, here):
    experiment, operators, sky, estimate = made
    effects = {"theory": experiment.fiducial, "noise_scale": 1.0, "stripes": 0.0, "beam_error": 0.0}
    np.testing.assert_array_equal(hl.simulate(experiment=experiment, seed=1, signal=True, **effects), sky)
    report = hl.validate(experiment=experiment, operators=operators, count=30, seed=1, **effects)
    assert (report.passed, report.failures, bool(report.rows)) == (True, [], True)
    assert "Bias" in report.table()
    assert len(report.save(folder="report")) == 3
    for k in range(20):
        hp.write_map(f"sky_{k}.fits", hl.simulate(experiment, seed=1, index=k), column_units="uK", dtype=float)
    hl.estimate_many(experiment=experiment, operators=operators, patterns="sky_*.fits", output="many.h5")
    powers = hl.BandPowers.load(path="many.h5")
    np.testing.assert_allclose([powers.vectors[0], powers.cl["tt"][0]], [estimate.vector] * 2)
    assert powers.names[0] == "sky_0.fits"
    assert not hl.correct(estimate=estimate, skies=powers, noise=None, signal=None).components
    result = hl.forecast(experiment=experiment, operators=operators, parameters=["A_planck"], priors={"A_planck": 1})
    assert result.values == {"A_planck": 1}
    assert result.errors["A_planck"] == pytest.approx(result.covariance[0, 0] ** 0.5)
    assert 0 < result.knox_errors["A_planck"] < 1.2 * result.pcl_errors["A_planck"]
    assert ("A_planck" in result.table(), result.estimate.edges[-1]) == (True, LMAX + 1)
    hl.set_threads(count=1)


def test_every_command_and_flag(here, capsys):
    (here / "e.yaml").write_text(yaml.safe_dump(SETTINGS | {"maps": [{**ENTRY, "file": "sky.fits"}]}))
    effects = "--theory theory.txt --noise-scale 1 --stripes 0 --beam-error 0"
    lines = {
        "--version": hl.__version__,
        "demo --help": "--output",
        f"--threads 1 simulate e.yaml --output sky.fits --seed 1 --count 1 --signal {effects}": "sky.fits",
        "precompute e.yaml -o o.h5 --threads 1": "o.h5",
        "estimate e.yaml -o e.h5 --operators o.h5 --iterate 0": "e.h5",
        "estimate e.yaml --iterate 1": "estimate.h5",
        "simulate e.yaml -o sims -n 20": "sims",
        "estimate e.yaml --operators o.h5 --maps sims -o skies.h5": "20 skies",
        "simulate e.yaml -o noise.h5 -n 5 --no-signal --operators o.h5": "noise.h5",
        "simulate e.yaml -o signal.h5 -n 50 --noise-scale 0 --theory theory.txt": "signal.h5",
        "correct e.h5 --skies skies.h5 --noise noise.h5 --signal signal.h5 --theory theory.txt -o c.h5": "c.h5",
        f"validate e.yaml -n 20 --seed 2 -o v --operators o.h5 {effects}": "Passed",
        "forecast e.yaml -o f --parameters A_planck --prior A_planck=1 --operators o.h5": "e.covmat",
        "info c.h5": "Corrected by",
        "plot e.h5 -o p --theory theory.txt --format svg": "e_spectrum.svg",
        "export e.h5 -o x.txt --format text --lmin 3 --lmax 6 --spectra tt": "x.txt",
    }
    for line, text in lines.items():
        with pytest.raises(SystemExit) as stopped:
            main(line.split())
        captured = capsys.readouterr()
        assert (stopped.value.code, text in captured.out) == (0, True), (line, captured)
