"""CAR maps, from files to band powers."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

import hybrid_likelihood as hl
from hybrid_likelihood.cli import main
from tests.config.files import completed
from tests.experiments import car_maps
from tests.experiments.car_maps import enmap, header, write

SHAPE, CARDS = (30, 50), header(2.0, 70.0, -70.0)
LON, LAT = car_maps.angles(CARDS, SHAPE)
SKY = np.random.default_rng(0).standard_normal((3, *SHAPE)) * np.array([40, 1, 1])[:, None, None]
KNOWN = {"BUNIT": "uK", "POLCCONV": "COSMO"}


def experiment(entry, **keys):
    return hl.Experiment.from_dict({"fields": "TQU", "lmax": 40, "mask": "none", "maps": [completed(entry)], **keys})


def test_the_unit_and_the_sign_of_u_come_from_the_header(tmp_path):
    made = experiment({"file": write(tmp_path / "a.fits", SKY * 1e-6, CARDS, BUNIT="K", POLCCONV="IAU")})
    np.testing.assert_allclose(made.read_maps(), SKY * np.array([1, 1, -1])[:, None, None])
    assert made.coordinates == "equatorial" and "30 x 50 CAR pixels of 120 arcmin" in repr(made)
    with pytest.raises(hl.InputError, match="has no POLCCONV"):
        experiment({"file": write(tmp_path / "b.fits", SKY, CARDS, BUNIT="uK")}).read_maps()


def test_each_stokes_parameter_may_have_its_own_image(tmp_path):
    units = [fits.ImageHDU(SKY[k], fits.Header({**CARDS, **KNOWN}), name="TQU"[k]) for k in (2, 0, 1)]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(tmp_path / "a.fits")
    np.testing.assert_allclose(experiment({"file": str(tmp_path / "a.fits")}).read_maps(), SKY)


def test_another_cut_out_in_another_orientation_is_aligned():
    cards = header(2.0, -10.0, -20.0, (1, -1))
    mask = enmap(car_maps.cap(*car_maps.angles(cards, (20, 45)), (30, -40), 15), cards)
    found = experiment({"file": enmap(SKY, CARDS)}, mask=mask).analysis.survey[0].masks[0]
    np.testing.assert_allclose(found.reshape(SHAPE), car_maps.cap(LON, LAT, (30, -40), 15), atol=1e-6)


def test_a_healpix_mask_is_sampled_and_a_galactic_cut_is_turned():
    galactic = hp.Rotator(coord="CG")(LON.ravel(), LAT.ravel(), lonlat=True)
    mask = np.random.default_rng(1).random(768).round()
    with pytest.warns(hl.AnalysisWarning, match="was turned"):
        made = experiment(
            {"file": enmap(SKY, CARDS)}, mask=[{"file": mask, "coordinates": "G"}, {"galactic_cut_deg": 50}]
        )
    expected = mask[hp.ang2pix(8, *galactic, lonlat=True)] * (np.abs(galactic[1]) >= 50)
    np.testing.assert_array_equal(made.analysis.survey[0].masks[0], expected)


def test_noise_has_the_variance_of_each_pixel_s_own_area(tmp_path):
    arcmin2, depth = 120**2 * np.cos(np.radians(LAT)), 1 + LON % 360 / 100
    weights = np.eye(3)[:, :, None, None] * depth * np.array([1, 0.5, 0.5])[:, None, None]
    cases = [
        ({"uK_arcmin": 50}, 50**2 / arcmin2),
        ({"inverse_variance": write(tmp_path / "w.fits", weights, CARDS), "unit": "uK"}, 1 / depth),
        ({"uK_arcmin": 50, "hits": enmap(depth, CARDS)}, 50**2 * depth.sum() / arcmin2.sum() / depth),
    ]
    for noise, variance in cases:
        made = experiment({"file": enmap(SKY, CARDS), "noise": noise})
        ratios = np.array([hl.simulate(made, seed=1, index=k, signal=False) for k in range(8)]) ** 2 / variance
        for half in (ratios[:, :, :15], ratios[:, :, 15:]):
            np.testing.assert_allclose(half.mean(axis=(0, 2, 3)), [1, 2, 2], 4 * np.sqrt(2 / half[:, 0].size))


@pytest.mark.parametrize(
    ("cards", "keys", "entry", "words"),
    [
        ({"CRVAL2": -40.0}, {}, {}, "not circles of latitude"),
        ({"PC1_2": 0.1}, {}, {}, "not circles of latitude"),
        ({"CDELT1": -1.9}, {}, {}, "divide 360 degrees"),
        ({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}, {}, {}, "Give a CAR map"),
        ({}, {"nside": 16}, {}, "keeps its own pixels"),
        ({}, {"averaged_from": 64}, {}, "averaged_from is for HEALPix"),
        ({}, {"lmax": 90}, {}, "hold l up to 89"),
        ({}, {}, {"noise": {"rms": 1}}, "Give uK_arcmin"),
        ({}, {}, {"noise": {"variance": enmap(SKY[0] ** 2, header(2.0, 71.0, -70.0))}}, "Only a mask may differ"),
    ],
)
def test_what_cannot_be_transformed_is_refused(tmp_path, cards, keys, entry, words):
    with pytest.raises(hl.InputError, match=words):
        experiment({"file": write(tmp_path / "a.fits", SKY, {**CARDS, **cards}, **KNOWN), **entry}, **keys)


def test_one_band_limited_sky_gives_one_spectrum_on_both_grids(tmp_path):
    keys = {
        "signal_lmax": 25,
        "lmax": 25,
        "lmin": 6,
        "bins": 10,
        "qml": {"lmax": 15},
        "weights": ["equal"],
        "probes": 0,
    }
    entry = {"pixel_window": False, "noise": {"uK_arcmin": 0.5}}
    places = {"car": (LON, LAT), "healpix": hp.pix2ang(32, np.arange(12288), lonlat=True)}
    masks = {name: car_maps.cap(*own, (20, -40), 28) for name, own in places.items()}
    made = {
        "car": experiment(entry, mask=enmap(masks["car"], CARDS), **keys),
        "healpix": experiment(entry, mask=masks["healpix"], **keys),
    }
    alm = made["car"].analysis.fiducial.draw(25, np.random.default_rng(3))[0]
    hl.precompute(made["car"]).save(tmp_path / "car.h5")
    operators = {"car": hl.Operators.load(tmp_path / "car.h5"), "healpix": hl.precompute(made["healpix"])}
    ours, theirs = (operators[name].estimate(car_maps.sampled(alm, *places[name]), check=False) for name in made)
    sigma = np.sqrt(theirs.covariance.diagonal())
    np.testing.assert_allclose(np.sqrt(ours.covariance.diagonal()), sigma, rtol=0.02)
    np.testing.assert_array_less(np.abs(ours.vector - theirs.vector), 0.1 * sigma)
    flipped = operators["car"].estimate(car_maps.sampled(alm, LON, LAT)[..., ::-1], check=False)
    assert np.max(np.abs(flipped.vector - theirs.vector) / sigma) > 1
    assert operators["car"].weight_maps["equal"][0].shape == SHAPE
    with pytest.raises(hl.InputError, match="Give the same pixels"):
        operators["car"].estimate(enmap(SKY, header(2.0, 72.0, -70.0)))


def test_namaster_s_benchmark(data):
    """NaMaster's bands are plain means of C_l, and ours are unbinned."""
    folder = data / "namaster"
    entry = {"file": str(folder / "mps_car.fits"), "unit": "uK", "pixel_window": False}
    keys = {"lmax": 96, "signal_lmax": 100, "qml": False, "weights": ["equal"], "probes": 0}
    made = experiment(
        entry, fields="T", mask=str(folder / "msk_car.fits"), fiducial={"tt": np.ones(101), "holds": "cl"}, **keys
    )
    found = hl.precompute(made).estimate(made.read_maps(), check=False).cl["tt"]
    np.testing.assert_allclose(found.reshape(-1, 5).mean(axis=1), np.loadtxt(folder / "bm_car.txt")[:, 1], rtol=1e-3)


def test_the_commands_write_and_read_images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("mask.fits", car_maps.cap(LON, LAT, (20, -40), 28), CARDS)
    text = "lmax: 24\nqml: false\nprobes: 0\nmask: mask.fits\nmaps: [{file: sky.fits, beam: {fwhm_arcmin: 300}, "
    (tmp_path / "e.yaml").write_text(text + "noise: none}]\ncoordinates: equatorial")
    for line in (
        "simulate e.yaml --seed 1 -o sky.fits",
        "check e.yaml -o .",
        "precompute e.yaml -o o.h5",
        "plot o.h5",
    ):
        with pytest.raises(SystemExit, match="0"):
            main(line.split())
    made = hl.Experiment.from_yaml("e.yaml")
    np.testing.assert_allclose(made.read_maps(), hl.simulate(made, seed=1))
    np.testing.assert_allclose(car_maps.angles(fits.getheader("sky.fits"), SHAPE), (LON % 360, LAT), atol=1e-9)
    assert {"check_maps_0.png", "o_weights.png"} <= {path.name for path in tmp_path.iterdir()}
