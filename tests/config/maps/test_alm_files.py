"""Maps that are given as healpy's a_lm files."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

import hybrid_likelihood as hl
from hybrid_likelihood.config import schema
from hybrid_likelihood.config.maps.grid_choice import find_grids
from hybrid_likelihood.config.maps.sky_grid import SkyGrid
from hybrid_likelihood.config.maps.sky_maps import read_sky, read_stokes, standing_in
from hybrid_likelihood.config.schema.files import MapFile
from hybrid_likelihood.sphere.pixels.car import Lattice
from hybrid_likelihood.sphere.pixels.window import pixel_window
from hybrid_likelihood.sphere.stokes import STOKES
from tests.config.files import NSIDE, experiment
from tests.experiments import car_maps

TOP = 3 * NSIDE - 1


def draw(lmax, rng, count=3):
    """a_lm with C_l = 1."""
    m = hp.Alm.getlm(lmax)[1]
    real, imaginary = rng.standard_normal((2, count, len(m)))
    return np.where(m > 0, (real + 1j * imaginary) / np.sqrt(2), real)


ALM = draw(60, np.random.default_rng(0)) * [[4], [0.1], [0.1]]


def entry(path, alm, **options):
    hp.write_alm(str(path), list(alm) if alm.ndim > 1 else alm, overwrite=True, **options)
    return {"file": str(path), "unit": "uK", "beam": "none", "noise": "none"}


def cut(alm, lmax):
    return np.array(hp.resize_alm(alm, 60, 60, lmax, lmax))


@pytest.mark.parametrize(("fields", "stored"), [("T", 0), ("T", slice(3)), ("TQU", slice(3)), ("QU", slice(1, 3))])
def test_they_give_healpy_s_maps_without_the_multipoles_that_would_alias(tmp_path, fields, stored):
    made = experiment(entry(tmp_path / "alm.fits", ALM[stored]), fields=fields, mask="none")
    expected = hp.alm2map(cut(ALM, TOP), NSIDE)[["TQU".index(letter) for letter in fields]]
    np.testing.assert_allclose(made.read_maps(), expected.squeeze(), atol=1e-9)


def test_they_are_evaluated_on_car_pixels(tmp_path):
    lattice = Lattice(ny=10, nx=12, lat=-50, dlat=7.5, lon=20, dlon=-7.5)
    grid = SkyGrid(lattice.nside, "equatorial", True, tmp_path, lattice.nside, lattice)
    values = read_stokes(MapFile(file=entry(tmp_path / "alm.fits", ALM)["file"]), STOKES["TQU"], grid).values
    expected = car_maps.sampled(cut(ALM, TOP), *car_maps.angles(car_maps.header(7.5), (10, 12)))
    np.testing.assert_allclose(values, expected.reshape(3, -1), atol=1e-6)


def test_the_nside_holds_them_all_and_there_is_no_pixel_window_unless_it_is_stated(tmp_path):
    keys = entry(tmp_path / "alm.fits", cut(ALM, 47)[0])
    (plain,) = experiment(keys, nside=None, mask="none").analysis.survey
    (windowed,) = experiment(keys | {"pixel_window": True}, nside=None, mask="none").analysis.survey
    assert plain.nside == 16
    assert np.array_equal(plain.fields[0].transfer, np.ones(48))
    assert np.array_equal(windowed.fields[0].transfer, pixel_window(16, 47))


def test_a_header_s_unit_is_obeyed_and_higher_m_than_stored_are_zero(tmp_path):
    keys = entry(tmp_path / "alm.fits", ALM[0] / 1e3, mmax=15) | {"unit": None}
    fits.setval(keys["file"], "TUNIT2", value="mK", ext=1)
    with pytest.warns(hl.AnalysisWarning, match="only to m = 15"):
        values = experiment(keys, mask="none").read_maps()
    expected = hp.alm2map(cut(ALM, TOP)[0] * (hp.Alm.getlm(TOP)[1] <= 15), NSIDE)
    np.testing.assert_allclose(values, expected, atol=1e-9)


def test_what_cannot_be_right_is_refused(tmp_path):
    keys = entry(tmp_path / "alm.fits", ALM)
    with pytest.raises(hl.InputError, match="polarisation_convention is iau, but"):
        experiment(keys | {"polarisation_convention": "iau"})
    with pytest.raises(hl.InputError, match="no pixels to count in"):
        experiment({"file": keys["file"], "tracer": "counts"})
    with pytest.raises(hl.InputError, match="Put T, E and B in one file"):
        experiment(keys | {"file": [entry(tmp_path / f"{k}.fits", ALM[k])["file"] for k in (1, 2)]}, fields="QU")
    with pytest.raises(hl.InputError, match="NaN or huge, from l = 5"):
        experiment(entry(tmp_path / "nan.fits", np.where(hp.Alm.getlm(60)[0] == 5, np.nan, ALM[0]))).read_maps()
    fits.BinTableHDU(fits.getdata(keys["file"])[:-2]).writeto(tmp_path / "short.fits")
    with pytest.raises(hl.InputError, match="lacks or repeats"):
        experiment(keys | {"file": str(tmp_path / "short.fits")})


@pytest.mark.parametrize("is_even", [True, False])
def test_the_signal_and_the_noise_end_where_the_a_lm_do(tmp_path, is_even):
    """The noise covariance of two pixels is their rms times the sum of (2l + 1) P_l / npix."""
    points = np.transpose(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2)))
    rms = np.full(len(points), 3.0) if is_even else 3 + points[:, 2]
    keys = entry(tmp_path / "alm.fits", cut(ALM, 18)[0]) | {"noise": {"rms": 3} if is_even else {"variance": rms**2}}
    (observed,) = experiment(keys, mask="none").analysis.survey
    assert np.array_equal(observed.transfer(TOP)[:, 0], np.arange(TOP + 1) <= 18)
    correlation = np.polynomial.legendre.legval(points @ points[100], 2 * np.arange(19) + 1) / len(points)
    covariance = observed.apply_noise(np.eye(1, len(points), 100))[0]
    np.testing.assert_allclose(covariance, rms * rms[100] * correlation, atol=1e-5)


def test_multipoles_that_the_file_lacks_are_refused(tmp_path):
    keys = entry(tmp_path / "alm.fits", cut(ALM, 12)[0])
    with pytest.raises(hl.InputError, match=r"lmax is 16, and the a_lm of .* end at l = 12"):
        experiment(keys)
    (for_pixels,) = find_grids({"map": schema.Map()}, {"map": []}, NSIDE, None, tmp_path).values()
    with pytest.raises(hl.InputError, match="was not set up for those"):
        read_sky(standing_in(for_pixels, [tmp_path / "alm.fits"]), STOKES["T"], [np.ones(12 * NSIDE**2)])


@pytest.mark.filterwarnings("error:Aliasing")
def test_the_real_wise_overdensity_has_healpy_s_spectrum(data):
    """At nside 32, a pixel window would change C_l by 20% at l = 48, and aliasing would too."""
    file = str(data / "formats/WISE_overdensityalm.fits")
    expected = hp.alm2cl(hp.read_alm(file))
    keys = {"nside": 32, "lmax": 48, "mask": "none", "qml": False, "weights": "equal", "bins": 1, "probes": 0}
    made = experiment({"file": file, "tracer": "density", "noise": "none"}, fiducial={"00": expected}, **keys)
    estimate = hl.precompute(made).estimate(made.read_maps(), check=False)
    np.testing.assert_allclose(estimate.vector, expected[estimate.ell.astype(int)], rtol=0.01)
