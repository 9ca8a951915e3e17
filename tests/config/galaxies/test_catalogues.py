"""Catalogues against healpy's binning, and the shear's signs against the shapes around a mass."""

import gzip
import tracemalloc

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

import hybrid_likelihood as hl
from hybrid_likelihood.galaxies.binning import PixelSums, rotate_catalogue
from hybrid_likelihood.io.tables import catalogue_file
from hybrid_likelihood.sphere.pixels.grids import healpix
from tests.experiments.galaxies import FIDUCIAL, experiment


def objects(count, seed=0):
    """A catalogue of unclustered galaxies with random shapes, weights and redshifts."""
    rng = np.random.default_rng(seed)
    columns = {
        "RA": rng.uniform(0, 360, count),
        "DEC": np.degrees(np.arcsin(rng.uniform(-1, 1, count))),
        "e1": rng.normal(0, 0.3, count),
        "e2": rng.normal(0, 0.3, count),
        "weight": rng.uniform(0.2, 2, count),
        "z": rng.uniform(0, 1, count),
    }
    return Table(columns)


def saved(table, folder):
    table.write(folder / "c.fits")
    return folder / "c.fits"


def catalogue_experiment(path, tracer="counts", map_keys=None, **catalogue_keys):
    """The experiment of one catalogue, on the full sky."""
    catalogue = {"file": str(path), **catalogue_keys}
    return experiment({"tracer": tracer, "catalogue": catalogue, "pixel_window": False} | (map_keys or {}), mask="none")


SHEAR = {"shear_convention": "healpix"}


@pytest.mark.parametrize("name", ["c.fits", "c.fits.gz", "c.csv", "c.csv.gz", "c.txt", "semicolons.csv"])
def test_a_catalogue_is_binned_as_healpy_would(name, tmp_path, monkeypatch):
    monkeypatch.setattr(catalogue_file, "_CHUNK_ROWS", 3001)
    path = tmp_path / name
    rows = objects(20_000)
    rows["name"] = "a"
    plain = tmp_path / name.removesuffix(".gz")
    rows.write(plain, **({"format": "ascii.commented_header"} if name == "c.txt" else {}))
    if name == "semicolons.csv":
        path.write_text("My survey\r\n\r\n" + path.read_text().replace(",", ";").replace(".", ","), "utf-16")
    elif path != plain:
        path.write_bytes(gzip.compress(plain.read_bytes(), 1))
    rows = rows[rows["z"] < 0.7]
    pixels = hp.ang2pix(8, rows["RA"], rows["DEC"], lonlat=True)
    w = np.array(rows["weight"])
    counts = catalogue_experiment(path, "counts", select={"z": [0, 0.7]})
    shear = catalogue_experiment(path, "shear", SHEAR, select={"z": [0, 0.7]})
    total = np.bincount(pixels, w)
    assert counts.coordinates == "equatorial"
    np.testing.assert_allclose(counts.read_maps(), total)
    np.testing.assert_allclose(shear.read_maps(), [np.bincount(pixels, w * rows[e]) / total for e in ("e1", "e2")])
    assert counts.analysis.survey[0].fields[0].noise.variance == pytest.approx(768 * (w @ w) / w.sum() ** 2)
    variance = shear.analysis.survey[0].fields[0].noise.variance
    np.testing.assert_allclose(variance, 0.09 * np.bincount(pixels, w**2) / total**2, rtol=4 / np.sqrt(len(w)))


def test_memory_does_not_grow_with_the_number_of_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(catalogue_file, "_CHUNK_ROWS", 4000)
    path = saved(objects(400_000), tmp_path)
    catalogue_experiment(path, "shear", SHEAR)  # so that no import is counted
    tracemalloc.start()
    catalogue_experiment(path, "shear", SHEAR)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 8


#: The position angle, from north through east, of each convention's x axis; and the sense from x to y.
AXES = {"iau": (0, 1), "healpix": (180, -1), "west_north": (270, 1), "east_north": (90, -1)}


@pytest.mark.parametrize("frame", ["equatorial", "galactic"])
@pytest.mark.parametrize("convention", AXES)
def test_shapes_that_lie_around_a_mass_have_its_sign_in_e(convention, frame, tmp_path):
    rows = objects(40_000)
    mass = SkyCoord(40, 35, unit="deg")
    positions = SkyCoord(rows["RA"], rows["DEC"], unit="deg")
    axis, sense = AXES[convention]
    tangential_angle = sense * np.radians(positions.position_angle(mass).deg + 90 - axis)
    distance = positions.separation(mass).rad
    ellipticity = 0.1 * np.sin(distance) ** 2 * np.exp(-2 * distance**2)
    rows["e1"] = ellipticity * np.cos(2 * tangential_angle)
    rows["e2"] = ellipticity * np.sin(2 * tangential_angle)
    path = saved(rows, tmp_path)
    entry = {"tracer": "shear", "catalogue": str(path), "shear_convention": convention, "pixel_window": False}
    shear = experiment(entry, mask="none", coordinates=frame).read_maps()
    _, e, b = hp.map2alm([0 * shear[0], *shear], lmax=8)
    centre = (mass.galactic if frame == "galactic" else mass).cartesian.xyz.value
    e_map = hp.alm2map(e, 8)
    assert np.dot(hp.pix2vec(8, e_map.argmax()), centre) > 0.99
    assert e_map.max() > -2 * e_map.min()
    assert hp.alm2cl(b).sum() < 1e-3 * hp.alm2cl(e).sum()


@given(st.integers(0, 2**31))
def test_a_rotation_and_its_inverse_give_the_shapes_back(seed):
    rng = np.random.default_rng(seed)
    matrix = hp.Rotator(rot=rng.uniform(0, 180, 3)).mat
    lon = rng.uniform(0, 6, 20)
    lat = rng.uniform(-1.5, 1.5, 20)
    shapes = rng.standard_normal(40).view(complex)
    vectors, rotated_shapes = rotate_catalogue(lon, lat, shapes, matrix)
    rotated_lon, rotated_lat = np.radians(hp.vec2ang(vectors, lonlat=True))
    _, restored_shapes = rotate_catalogue(rotated_lon, rotated_lat, rotated_shapes, matrix.T)
    np.testing.assert_allclose(restored_shapes, shapes)


def test_the_shape_noise_leaves_out_the_shear_that_a_pixel_shares():
    rng = np.random.default_rng(0)
    grid = healpix(4)
    count = 100_000
    pixels = rng.integers(0, grid.npix, count)
    shear = 0.2 * rng.standard_normal(2 * grid.npix).view(complex)
    weights = rng.uniform(1, 3, count)
    ellipticities = shear[pixels] + 0.3 * rng.standard_normal(2 * count).view(complex)
    sums = PixelSums.empty(grid, True)
    sums.add(grid.vectors(pixels), weights, ellipticities)
    assert sums.sigma_e(np.ones(grid.npix, bool)) == pytest.approx(0.3, rel=4 / np.sqrt(count))


def test_a_catalogue_s_pixels_are_taken_to_average_the_sky(tmp_path):
    entry = {"tracer": "counts", "catalogue": saved(objects(100_000), tmp_path)}
    settings = {"nside": 8, "lmax": 20, "mask": "none", "fiducial": FIDUCIAL, "maps": [entry]}
    observed = hl.Experiment.from_dict(settings).analysis.survey[0]
    assert (observed.fine_nside, observed.signal_lmax) == (32, 95)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("ra,dec\n10,20\n30,\n", {}, "row 2: dec is no number"),
        ("ra,dec\n10,20\n30,100\n", {}, "row 2: dec is 100"),
        ("ra,dec,w\n10,20,1\n30,40,-1\n", {}, "row 2: w is -1"),
        ("ra,dec\n1,0.2\n3,-1\n", {}, "could be in radians"),
        ("ra [rad],dec [rad]\n1,0.2\n", {"unit": "deg"}, "positions in 'rad'"),
        ("x,y\n10,20\n", {}, "Say which are ra and dec"),
        ("x,y\n10,20\n", {"lon": "x", "lat": "y"}, "does not give its coordinates"),
        ("ra,dec\n10,20\n", {"select": {"z": [0, 1]}}, "no column 'z'"),
        ("ra,dec\n10,20\n", {"select": {"ra": [0, 1]}}, "no selected row"),
        ("ra,dec\n10,20\n1,2,3\n", {}, "cannot be read as a table"),
        ("nothing\n", {}, "neither a FITS table nor text"),
    ],
)
def test_a_bad_catalogue_is_refused(text, keys, message, tmp_path):
    path = tmp_path / "c.csv"
    path.write_text(text)
    with pytest.raises(hl.InputError, match=rf"maps\[0\].catalogue: .*{message}"):
        catalogue_experiment(path, **keys)


def test_a_truncated_table_is_refused(tmp_path):
    path = saved(objects(5000), tmp_path)
    path.write_bytes(path.read_bytes()[:100_000])
    with pytest.raises(hl.InputError, match="truncated"):
        catalogue_experiment(path)
