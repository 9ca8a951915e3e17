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
from hybrid_likelihood.galaxies.binning import PixelSums, turned
from hybrid_likelihood.io.tables import catalogue_file
from hybrid_likelihood.sphere.pixels.grids import healpix
from tests.experiments.galaxies import FIDUCIAL, experiment


def objects(count, seed=0):
    rng = np.random.default_rng(seed)
    columns = {"RA": rng.uniform(0, 360, count), "DEC": np.degrees(np.arcsin(rng.uniform(-1, 1, count)))}
    columns |= {"e1": rng.normal(0, 0.3, count), "e2": rng.normal(0, 0.3, count)}
    return Table(columns | {"weight": rng.uniform(0.2, 2, count), "z": rng.uniform(0, 1, count)})


def made(path, tracer="counts", entry=None, **keys):
    entry = {"tracer": tracer, "catalogue": {"file": str(path), **keys}, "pixel_window": False, **(entry or {})}
    return experiment(entry, mask="none")


SHEAR = {"shear_convention": "healpix"}


@pytest.mark.parametrize("name", ["c.fits", "c.fits.gz", "c.csv", "c.csv.gz", "c.txt", "semicolons.csv"])
def test_it_is_binned_as_healpy_would(name, tmp_path, monkeypatch):
    monkeypatch.setattr(catalogue_file, "_CHUNK_ROWS", 3001)
    rows, path = objects(20_000), tmp_path / name
    rows["name"] = "a"
    plain = tmp_path / name.removesuffix(".gz")
    rows.write(plain, **({"format": "ascii.commented_header"} if name == "c.txt" else {}))
    if name == "semicolons.csv":
        path.write_text("My survey\r\n\r\n" + path.read_text().replace(",", ";").replace(".", ","), "utf-16")
    elif path != plain:
        path.write_bytes(gzip.compress(plain.read_bytes(), 1))
    rows = rows[rows["z"] < 0.7]
    pixels, w = hp.ang2pix(8, rows["RA"], rows["DEC"], lonlat=True), np.array(rows["weight"])
    counts, shear = (made(path, *own, select={"z": [0, 0.7]}) for own in (("counts",), ("shear", SHEAR)))
    total = np.bincount(pixels, w)
    assert counts.coordinates == "equatorial"
    np.testing.assert_allclose(counts.read_maps(), total)
    np.testing.assert_allclose(shear.read_maps(), [np.bincount(pixels, w * rows[e]) / total for e in ("e1", "e2")])
    assert counts.analysis.survey[0].fields[0].noise.variance == pytest.approx(768 * (w @ w) / w.sum() ** 2)
    variance = shear.analysis.survey[0].fields[0].noise.variance
    np.testing.assert_allclose(variance, 0.09 * np.bincount(pixels, w**2) / total**2, rtol=4 / np.sqrt(len(w)))


def test_its_memory_does_not_grow_with_its_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(catalogue_file, "_CHUNK_ROWS", 4000)
    objects(400_000).write(path := tmp_path / "c.fits")
    made(path, "shear", SHEAR)
    tracemalloc.start()
    made(path, "shear", SHEAR)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 8


#: The position angle, from north through east, of each convention's x axis; and the sense from x to y.
AXES = {"iau": (0, 1), "healpix": (180, -1), "west_north": (270, 1), "east_north": (90, -1)}


@pytest.mark.parametrize("frame", ["equatorial", "galactic"])
@pytest.mark.parametrize("convention", AXES)
def test_shapes_that_lie_around_a_mass_have_its_sign_in_e(convention, frame, tmp_path):
    rows, mass = objects(40_000), SkyCoord(40, 35, unit="deg")
    places, (axis, sense) = SkyCoord(rows["RA"], rows["DEC"], unit="deg"), AXES[convention]
    angle = sense * np.radians(places.position_angle(mass).deg + 90 - axis)
    size = 0.1 * np.sin(distance := places.separation(mass).rad) ** 2 * np.exp(-2 * distance**2)
    rows["e1"], rows["e2"] = size * np.cos(2 * angle), size * np.sin(2 * angle)
    rows.write(path := tmp_path / "c.fits")
    entry = {"tracer": "shear", "catalogue": str(path), "shear_convention": convention, "pixel_window": False}
    shear = experiment(entry, mask="none", coordinates=frame).read_maps()
    _, e, b = hp.map2alm([0 * shear[0], *shear], lmax=8)
    centre = (mass.galactic if frame == "galactic" else mass).cartesian.xyz.value
    peak = hp.alm2map(e, 8)
    assert np.dot(hp.pix2vec(8, peak.argmax()), centre) > 0.99 and peak.max() > -2 * peak.min()
    assert hp.alm2cl(b).sum() < 1e-3 * hp.alm2cl(e).sum()


@given(st.integers(0, 2**31))
def test_a_rotation_and_its_inverse_give_the_shapes_back(seed):
    rng = np.random.default_rng(seed)
    matrix = hp.Rotator(rot=rng.uniform(0, 180, 3)).mat
    lon, lat, shapes = rng.uniform(0, 6, 20), rng.uniform(-1.5, 1.5, 20), rng.standard_normal(40).view(complex)
    vectors, moved = turned(lon, lat, shapes, matrix)
    np.testing.assert_allclose(turned(*np.radians(hp.vec2ang(vectors, lonlat=True)), moved, matrix.T)[1], shapes)


def test_the_shape_noise_leaves_out_the_shear_that_a_pixel_shares():
    rng, grid, count = np.random.default_rng(0), healpix(4), 100_000
    pixels, shear = rng.integers(0, grid.npix, count), 0.2 * rng.standard_normal(2 * grid.npix).view(complex)
    sums = PixelSums.empty(grid, True)
    sums.add(
        grid.vectors(pixels),
        rng.uniform(1, 3, count),
        shear[pixels] + 0.3 * rng.standard_normal(2 * count).view(complex),
    )
    assert sums.sigma_e(np.ones(grid.npix, bool)) == pytest.approx(0.3, rel=4 / np.sqrt(count))


def test_its_pixels_are_taken_to_average_the_sky(tmp_path):
    objects(100_000).write(path := tmp_path / "c.fits")
    one = hl.Experiment.from_dict(
        {
            "nside": 8,
            "lmax": 20,
            "mask": "none",
            "fiducial": FIDUCIAL,
            "maps": [{"tracer": "counts", "catalogue": path}],
        }
    ).analysis.survey[0]
    assert (one.fine_nside, one.signal_lmax) == (32, 95)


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
    (path := tmp_path / "c.csv").write_text(text)
    with pytest.raises(hl.InputError, match=rf"maps\[0\].catalogue: .*{message}"):
        made(path, **keys)


def test_a_truncated_table_is_refused(tmp_path):
    objects(5000).write(path := tmp_path / "c.fits")
    path.write_bytes(path.read_bytes()[:100_000])
    with pytest.raises(hl.InputError, match="truncated"):
        made(path)
