"""The commands, for channels that differ in their pixels, their coordinates and their fields."""

from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import yaml
from astropy.io import fits

import hybrid_likelihood as hl
from tests.experiments import car_maps
from tests.experiments.mixed_grids import entry, polarised_noise

CAR_SHAPE = (15, 36)
CAR_HEADER = car_maps.header(step=10.0, lon=200.0, lat=-70.0)
MAPS = [
    entry("t", 1200, 6000, file="sky_0.fits", nside=4, coordinates="galactic"),
    entry("tqu", 700, 0, file="sky_1.fits", nside=8, coordinates="ecliptic", fields="TQU", noise=polarised_noise(15)),
    entry("car", 1000, 0, file="sky_2.fits", noise={"uK_arcmin": 5000, "hits": "car_hits.fits"}),
]
SETTINGS = {"coordinates": "galactic", "lmax": 9, "bins": 4, "mask": {"galactic_cut_deg": 8}, "maps": MAPS}
SETTINGS |= {"qml": {"lmax": 5}, "weights": ["equal"], "probes": "none"}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A current folder that holds e.yaml, and the hits of its equatorial CAR map."""
    monkeypatch.chdir(tmp_path)
    car_maps.write("car_hits.fits", np.ones(CAR_SHAPE), CAR_HEADER)
    (tmp_path / "e.yaml").write_text(yaml.safe_dump(SETTINGS))
    return tmp_path


def test_each_simulated_file_has_its_own_pixels_coordinates_and_fields(run):
    run("simulate e.yaml -o sky.fits --seed 2")
    headers = [fits.getheader(f"sky_{number}.fits", 1) for number in (0, 1)]
    assert [(header["NSIDE"], header["COORDSYS"], header["TFIELDS"]) for header in headers] == [
        (4, "G", 1),
        (8, "E", 3),
    ]
    car_values, car_header = fits.getdata("sky_2.fits", header=True)
    assert (car_header["CTYPE1"], car_values.shape[-2:]) == ("RA---CAR", CAR_SHAPE)
    np.testing.assert_allclose(car_maps.angles(car_header, CAR_SHAPE), car_maps.angles(CAR_HEADER, CAR_SHAPE))

    experiment = hl.Experiment.from_yaml("e.yaml")
    for read_map, simulated_map in zip(experiment.read_maps(), hl.simulate(experiment, seed=2), strict=True):
        np.testing.assert_allclose(read_map, simulated_map)


def test_the_simulated_files_show_one_sky_once_healpy_rotates_them(run):
    run("simulate e.yaml -o sky.fits --noise-scale 0")
    galactic_alm = hp.map2alm(hp.read_map("sky_0.fits"), lmax=5)
    ecliptic_alm = hp.map2alm(hp.read_map("sky_1.fits"), lmax=5)

    def correlations(alm):
        return (hp.alm2cl(alm, galactic_alm) / np.sqrt(hp.alm2cl(alm) * hp.alm2cl(galactic_alm)))[2:]

    assert correlations(hp.Rotator(coord="EG").rotate_alm(ecliptic_alm)).min() > 0.99
    assert correlations(ecliptic_alm).min() < 0.5


@pytest.mark.usefixtures("blank_plots")
def test_check_describes_and_draws_each_map_on_its_own_pixels(run, folder):
    run("simulate e.yaml -o sky.fits")
    report = run("check e.yaml -o pictures")
    assert "nside 4, RING, galactic coordinates" in report
    assert "nside 8, RING, ecliptic coordinates" in report
    assert "T, TQU at nside 4 and nside 8 and " in report
    assert "for 6 pairs of channels" in report
    assert "Found no fault" in report
    pictures = {path.stem for path in (folder / "pictures").iterdir()}
    assert pictures == {f"check_{kind}_{number}" for kind in ("maps", "weights") for number in range(3)}


@pytest.mark.long
@pytest.mark.usefixtures("blank_plots")
def test_from_simulated_files_to_a_validated_estimate(run):
    run("simulate e.yaml -o sky.fits --seed 2")
    run("precompute e.yaml")
    run("estimate e.yaml --operators operators.h5")
    estimate = hl.Estimate.load("estimate.h5")
    operators = hl.Operators.load("operators.h5")
    experiment = hl.Experiment.from_yaml("e.yaml")
    np.testing.assert_allclose(estimate.vector, operators.estimate(hl.simulate(experiment, seed=2)).vector)

    description = run("info estimate.h5")
    assert "t, tqu, car" in description
    assert "Pair t x t:           TT (l = 2-9)\n" in description
    assert "Pair t x tqu:         TT, TE, TB (l = 2-9)\n" in description
    assert "nside 4 and nside 8 and " in description

    assert "Passed all" in run("validate e.yaml -n 100 -o v --operators operators.h5")
    assert "FAILED" in run("validate e.yaml -n 20 -o v --operators operators.h5 --noise-scale 2", status=1)

    run("simulate e.yaml -o sims -n 2")
    run("estimate e.yaml --operators operators.h5 --maps sims/map0 --maps sims/map1 --maps sims/map2 -o many.h5")
    second_estimate = operators.estimate(hl.simulate(experiment, seed=0, index=1))
    np.testing.assert_allclose(hl.BandPowers.load("many.h5").vectors[1], second_estimate.vector)
    run("plot operators.h5 -o plots")
    run("export estimate.h5")
    assert "txtqu_TE" in Path("estimate.txt").read_text()
