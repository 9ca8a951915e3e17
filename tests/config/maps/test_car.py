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

SHAPE = (30, 50)
CARDS = header(2.0, 70.0, -70.0)
LON, LAT = car_maps.angles(CARDS, SHAPE)
SKY = np.random.default_rng(0).standard_normal((3, *SHAPE)) * np.array([40, 1, 1])[:, None, None]
CONVENTION_CARDS = {"BUNIT": "uK", "POLCCONV": "COSMO"}


def experiment(entry, **keys):
    return hl.Experiment.from_dict({"fields": "TQU", "lmax": 40, "mask": "none", "maps": [completed(entry)], **keys})


def test_the_unit_and_the_sign_of_u_come_from_the_header(tmp_path):
    in_kelvin = experiment({"file": write(tmp_path / "a.fits", SKY * 1e-6, CARDS, BUNIT="K", POLCCONV="IAU")})
    t, q, u = SKY
    np.testing.assert_allclose(in_kelvin.read_maps(), [t, q, -u])
    assert in_kelvin.coordinates == "equatorial"
    assert "30 x 50 CAR pixels of 120 arcmin" in repr(in_kelvin)
    with pytest.raises(hl.InputError, match="has no POLCCONV"):
        experiment({"file": write(tmp_path / "b.fits", SKY, CARDS, BUNIT="uK")}).read_maps()


def test_each_stokes_parameter_may_have_its_own_image(tmp_path):
    images = fits.HDUList([fits.PrimaryHDU()])
    for letter in "UTQ":
        values = SKY["TQU".index(letter)]
        images.append(fits.ImageHDU(values, fits.Header({**CARDS, **CONVENTION_CARDS}), name=letter))
    images.writeto(tmp_path / "a.fits")
    np.testing.assert_allclose(experiment({"file": str(tmp_path / "a.fits")}).read_maps(), SKY)


def test_another_cut_out_in_another_orientation_is_aligned():
    mask_cards = header(2.0, -10.0, -20.0, (1, -1))
    longitudes, latitudes = car_maps.angles(mask_cards, (20, 45))
    mask = enmap(car_maps.cap(longitudes, latitudes, (30, -40), 15), mask_cards)
    (observed,) = experiment({"file": enmap(SKY, CARDS)}, mask=mask).analysis.survey
    np.testing.assert_allclose(observed.masks[0].reshape(SHAPE), car_maps.cap(LON, LAT, (30, -40), 15), atol=1e-6)


def test_a_healpix_mask_is_sampled_and_a_galactic_cut_is_turned():
    healpix_mask = np.random.default_rng(1).random(768).round()
    masks = [{"file": healpix_mask, "coordinates": "G"}, {"galactic_cut_deg": 50}]
    with pytest.warns(hl.AnalysisWarning, match="was turned"):
        (observed,) = experiment({"file": enmap(SKY, CARDS)}, mask=masks).analysis.survey

    galactic_lon, galactic_lat = hp.Rotator(coord="CG")(LON.ravel(), LAT.ravel(), lonlat=True)
    pixels = hp.ang2pix(8, galactic_lon, galactic_lat, lonlat=True)
    expected = np.where(np.abs(galactic_lat) >= 50, healpix_mask[pixels], 0)
    np.testing.assert_array_equal(observed.masks[0], expected)


def test_noise_has_the_variance_of_each_pixel_s_own_area(tmp_path):
    area_arcmin2 = 120**2 * np.cos(np.radians(LAT))
    depth = 1 + LON % 360 / 100
    weight_matrix = np.diag([1, 0.5, 0.5])[:, :, None, None] * depth
    noises_and_t_variances = [
        ({"uK_arcmin": 50}, 50**2 / area_arcmin2),
        ({"inverse_variance": write(tmp_path / "w.fits", weight_matrix, CARDS), "unit": "uK"}, 1 / depth),
        ({"uK_arcmin": 50, "hits": enmap(depth, CARDS)}, 50**2 * depth.sum() / area_arcmin2.sum() / depth),
    ]
    for noise, t_variance in noises_and_t_variances:
        noisy = experiment({"file": enmap(SKY, CARDS), "noise": noise})
        simulations = np.array([hl.simulate(noisy, seed=1, index=index, signal=False) for index in range(8)])
        ratios = simulations**2 / t_variance
        # The pixels of the southern half are much smaller than those of the northern half.
        for half in np.split(ratios, 2, axis=2):
            monte_carlo_error = np.sqrt(2 / half[:, 0].size)
            np.testing.assert_allclose(half.mean(axis=(0, 2, 3)), [1, 2, 2], rtol=4 * monte_carlo_error)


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
    path = write(tmp_path / "a.fits", SKY, {**CARDS, **cards}, **CONVENTION_CARDS)
    with pytest.raises(hl.InputError, match=words):
        experiment({"file": path, **entry}, **keys)


@pytest.mark.long
def test_one_band_limited_sky_gives_one_spectrum_on_both_grids(tmp_path):
    keys = dict(signal_lmax=25, lmax=25, lmin=6, bins=10, qml={"lmax": 15}, weights=["equal"], probes=0)
    entry = {"pixel_window": False, "noise": {"uK_arcmin": 0.5}}
    healpix_lon, healpix_lat = hp.pix2ang(32, np.arange(12 * 32**2), lonlat=True)
    car = experiment(entry, mask=enmap(car_maps.cap(LON, LAT, (20, -40), 28), CARDS), **keys)
    healpix = experiment(entry, mask=car_maps.cap(healpix_lon, healpix_lat, (20, -40), 28), **keys)
    alm = car.analysis.fiducial.draw(25, np.random.default_rng(3))[0]
    car_sky = car_maps.sampled(alm, LON, LAT)
    healpix_sky = car_maps.sampled(alm, healpix_lon, healpix_lat)

    hl.precompute(car).save(tmp_path / "car.h5")
    car_operators = hl.Operators.load(tmp_path / "car.h5")
    on_car = car_operators.estimate(car_sky, check=False)
    on_healpix = hl.precompute(healpix).estimate(healpix_sky, check=False)
    sigma = np.sqrt(on_healpix.covariance.diagonal())
    np.testing.assert_allclose(np.sqrt(on_car.covariance.diagonal()), sigma, rtol=0.02)
    np.testing.assert_array_less(np.abs(on_car.vector - on_healpix.vector), 0.1 * sigma)

    mirrored = car_operators.estimate(car_sky[..., ::-1], check=False)
    assert np.max(np.abs(mirrored.vector - on_healpix.vector) / sigma) > 1

    assert car_operators.weight_maps["equal"][0].shape == SHAPE
    with pytest.raises(hl.InputError, match="Give the same pixels"):
        car_operators.estimate(enmap(SKY, header(2.0, 72.0, -70.0)))


def test_namaster_s_benchmark(data):
    """NaMaster's bands are plain means of five C_l, and ours are unbinned."""
    folder = data / "namaster"
    entry = {"file": str(folder / "mps_car.fits"), "unit": "uK", "pixel_window": False}
    keys = {"lmax": 96, "signal_lmax": 100, "qml": False, "weights": ["equal"], "probes": 0}
    fiducial = {"tt": np.ones(101), "holds": "cl"}
    benchmark = experiment(entry, fields="T", mask=str(folder / "msk_car.fits"), fiducial=fiducial, **keys)
    estimate = hl.precompute(benchmark).estimate(benchmark.read_maps(), check=False)
    band_means = estimate.cl["tt"].reshape(-1, 5).mean(axis=1)
    np.testing.assert_allclose(band_means, np.loadtxt(folder / "bm_car.txt")[:, 1], rtol=1e-3)


PATCH_YAML = """
lmax: 24
qml: false
probes: 0
mask: mask.fits
maps: [{file: sky.fits, beam: {fwhm_arcmin: 300}, noise: none}]
coordinates: equatorial
"""


def test_the_commands_write_and_read_images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("mask.fits", car_maps.cap(LON, LAT, (20, -40), 28), CARDS)
    (tmp_path / "e.yaml").write_text(PATCH_YAML)
    commands = ["simulate e.yaml --seed 1 -o sky.fits", "check e.yaml -o .", "precompute e.yaml -o o.h5", "plot o.h5"]
    for command in commands:
        with pytest.raises(SystemExit, match="0"):
            main(command.split())

    patch = hl.Experiment.from_yaml("e.yaml")
    np.testing.assert_allclose(patch.read_maps(), hl.simulate(patch, seed=1))
    np.testing.assert_allclose(car_maps.angles(fits.getheader("sky.fits"), SHAPE), (LON % 360, LAT), atol=1e-9)
    assert (tmp_path / "check_maps_0.png").is_file()
    assert (tmp_path / "o_weights.png").is_file()
