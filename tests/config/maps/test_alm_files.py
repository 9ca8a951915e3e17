"""Maps that are given as healpy's a_lm files."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

import hybrid_likelihood as hl
from hybrid_likelihood.config import schema
from hybrid_likelihood.config.grids.choice import find_grids
from hybrid_likelihood.config.grids.sky_grid import SkyGrid
from hybrid_likelihood.config.maps.sky_maps import read_sky, read_stokes, standing_in
from hybrid_likelihood.config.schema.files import MapFile
from hybrid_likelihood.sphere.pixels.car import Lattice
from hybrid_likelihood.sphere.pixels.window import pixel_window
from hybrid_likelihood.sphere.stokes import STOKES
from tests.config.files import NSIDE, experiment
from tests.experiments import car_maps

MAP_LMAX = 3 * NSIDE - 1
ALM_LMAX = 60
NPIX = 12 * NSIDE**2


def draw_unit_alm(lmax, rng):
    """Draw a_lm of T, E and B with C_l = 1."""
    _, m = hp.Alm.getlm(lmax)
    real, imaginary = rng.standard_normal((2, 3, len(m)))
    return np.where(m > 0, (real + 1j * imaginary) / np.sqrt(2), real)


ALM = draw_unit_alm(ALM_LMAX, np.random.default_rng(0)) * [[4], [0.1], [0.1]]


def write_alm(path, alm, **options):
    """Write a_lm to a file, and return the settings of a map that reads the file."""
    hp.write_alm(str(path), list(alm) if alm.ndim > 1 else alm, overwrite=True, **options)
    return {"file": str(path), "unit": "uK", "beam": "none", "noise": "none"}


def alm_up_to(lmax):
    return np.array(hp.resize_alm(ALM, ALM_LMAX, ALM_LMAX, lmax, lmax))


@pytest.mark.parametrize(("fields", "rows"), [("T", 0), ("T", slice(3)), ("TQU", slice(3)), ("QU", slice(1, 3))])
def test_alm_give_healpy_s_maps_without_the_multipoles_that_would_alias(tmp_path, fields, rows):
    entry = write_alm(tmp_path / "alm.fits", ALM[rows])
    maps = experiment(entry, fields=fields, mask="none").read_maps()
    tqu = hp.alm2map(alm_up_to(MAP_LMAX), NSIDE)
    expected = tqu[["TQU".index(letter) for letter in fields]]
    np.testing.assert_allclose(maps, expected.squeeze(), atol=1e-9)


def test_alm_are_evaluated_on_car_pixels(tmp_path):
    lattice = Lattice(ny=10, nx=12, lat=-50, dlat=7.5, lon=20, dlon=-7.5)
    grid = SkyGrid(lattice.nside, "equatorial", True, tmp_path, lattice.nside, lattice)
    entry = write_alm(tmp_path / "alm.fits", ALM)
    values = read_stokes(MapFile(file=entry["file"]), STOKES["TQU"], grid).values
    longitudes, latitudes = car_maps.angles(car_maps.header(7.5), (10, 12))
    expected = car_maps.sampled(alm_up_to(MAP_LMAX), longitudes, latitudes)
    np.testing.assert_allclose(values, expected.reshape(3, -1), atol=1e-6)


def test_the_nside_holds_all_alm_and_there_is_no_pixel_window_unless_it_is_stated(tmp_path):
    entry = write_alm(tmp_path / "alm.fits", alm_up_to(47)[0])
    (plain,) = experiment(entry, nside=None, mask="none").analysis.survey
    (windowed,) = experiment(entry | {"pixel_window": True}, nside=None, mask="none").analysis.survey
    assert plain.nside == 16
    assert np.array_equal(plain.fields[0].transfer, np.ones(48))
    assert np.array_equal(windowed.fields[0].transfer, pixel_window(16, 47))


def test_a_header_s_unit_is_obeyed_and_higher_m_than_stored_are_zero(tmp_path):
    entry = write_alm(tmp_path / "alm.fits", ALM[0] / 1e3, mmax=15) | {"unit": None}
    fits.setval(entry["file"], "TUNIT2", value="mK", ext=1)
    with pytest.warns(hl.AnalysisWarning, match="only to m = 15"):
        values = experiment(entry, mask="none").read_maps()
    _, m = hp.Alm.getlm(MAP_LMAX)
    stored_alm = np.where(m <= 15, alm_up_to(MAP_LMAX)[0], 0)
    np.testing.assert_allclose(values, hp.alm2map(stored_alm, NSIDE), atol=1e-9)


def test_settings_that_make_no_sense_for_alm_are_refused(tmp_path):
    entry = write_alm(tmp_path / "alm.fits", ALM)
    with pytest.raises(hl.InputError, match="polarisation_convention is iau, but"):
        experiment(entry | {"polarisation_convention": "iau"})
    with pytest.raises(hl.InputError, match="no pixels to count in"):
        experiment({"file": entry["file"], "tracer": "counts"})

    e_file = write_alm(tmp_path / "e.fits", ALM[1])["file"]
    b_file = write_alm(tmp_path / "b.fits", ALM[2])["file"]
    with pytest.raises(hl.InputError, match="Put T, E and B in one file"):
        experiment(entry | {"file": [e_file, b_file]}, fields="QU")


def test_alm_that_are_nan_are_refused(tmp_path):
    ell, _ = hp.Alm.getlm(ALM_LMAX)
    entry = write_alm(tmp_path / "nan.fits", np.where(ell == 5, np.nan, ALM[0]))
    with pytest.raises(hl.InputError, match="NaN or huge, from l = 5"):
        experiment(entry).read_maps()


def test_a_file_with_missing_rows_is_refused(tmp_path):
    entry = write_alm(tmp_path / "alm.fits", ALM)
    table = fits.getdata(entry["file"])
    fits.BinTableHDU(table[:-2]).writeto(tmp_path / "short.fits")
    with pytest.raises(hl.InputError, match="lacks or repeats"):
        experiment(entry | {"file": str(tmp_path / "short.fits")})


@pytest.mark.parametrize("is_even", [True, False])
def test_the_signal_and_the_noise_end_where_the_a_lm_do(tmp_path, is_even):
    """The noise covariance of two pixels is the product of their rms times the sum of (2l + 1) P_l / npix."""
    lmax = 18
    pixel = 100
    directions = np.transpose(hp.pix2vec(NSIDE, np.arange(NPIX)))
    if is_even:
        rms = np.full(NPIX, 3.0)
        noise = {"rms": 3}
    else:
        rms = 3 + directions[:, 2]
        noise = {"variance": rms**2}
    entry = write_alm(tmp_path / "alm.fits", alm_up_to(lmax)[0])
    (observed,) = experiment(entry | {"noise": noise}, mask="none").analysis.survey
    assert np.array_equal(observed.transfer(MAP_LMAX)[:, 0], np.arange(MAP_LMAX + 1) <= lmax)

    cosines = directions @ directions[pixel]
    correlation = np.polynomial.legendre.legval(cosines, 2 * np.arange(lmax + 1) + 1) / NPIX
    unit_map = np.eye(1, NPIX, pixel)
    covariance = observed.noise.apply(unit_map)[0]
    np.testing.assert_allclose(covariance, rms * rms[pixel] * correlation, atol=1e-5)


def test_multipoles_that_the_file_lacks_are_refused(tmp_path):
    path = tmp_path / "alm.fits"
    entry = write_alm(path, alm_up_to(12)[0])
    with pytest.raises(hl.InputError, match=r"lmax is 16, and the a_lm of .* end at l = 12"):
        experiment(entry)

    (pixel_map_entry,) = find_grids({"map": schema.Map()}, {"map": []}, NSIDE, None, tmp_path).values()
    with pytest.raises(hl.InputError, match="was not set up for those"):
        read_sky(standing_in(pixel_map_entry, [path]), STOKES["T"], [np.ones(NPIX)])


@pytest.mark.filterwarnings("error:Aliasing")
def test_the_real_wise_overdensity_has_healpy_s_spectrum(data):
    """At nside 32, a pixel window would change C_l by 20% at l = 48, and aliasing would too."""
    file = str(data / "formats/WISE_overdensityalm.fits")
    expected = hp.alm2cl(hp.read_alm(file))
    keys = {"nside": 32, "lmax": 48, "mask": "none", "qml": False, "weights": "equal", "bins": 1, "probes": 0}
    wise = experiment({"file": file, "tracer": "density", "noise": "none"}, fiducial={"00": expected}, **keys)
    estimate = hl.precompute(wise).estimate(wise.read_maps(), check=False)
    np.testing.assert_allclose(estimate.vector, expected[estimate.ell.astype(int)], rtol=0.01)
