"""Masks in HealSparse, as MOCs and as lists of pixels, which may be finer than any map."""

import gzip
import sys
import tracemalloc
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from pydantic import TypeAdapter

import hybrid_likelihood as hl
from hybrid_likelihood.config.grids.sky_grid import SkyGrid
from hybrid_likelihood.config.masks.coverage import mask_coverages
from hybrid_likelihood.config.masks.masks import mask_product
from hybrid_likelihood.config.schema.files import Masks
from hybrid_likelihood.io.maps import healsparse_file
from hybrid_likelihood.sphere.pixels.car import Lattice
from hybrid_likelihood.sphere.stokes import STOKES
from tests.config.files import experiment

healsparse = pytest.importorskip("healsparse")
mocpy = pytest.importorskip("mocpy")
pytestmark = pytest.mark.filterwarnings("ignore:At .* the mask .* keeps")

NSIDE, FINE = 8, 64
CENTRES = np.transpose(hp.pix2vec(FINE, np.arange(12 * FINE**2), nest=True))
IS_KEPT = (CENTRES[:, 0] > 0.2) & (np.random.default_rng(0).random(len(CENTRES)) > 0.02)  # NESTED
VALUES = IS_KEPT * np.random.default_rng(1).choice([0.5, 1], len(CENTRES))


def grid(nside=NSIDE, frame="equatorial", lattice=None):
    return SkyGrid(nside, frame, True, Path(), nside, lattice)


def mask_on(sky_grid, **keys):
    return mask_product(TypeAdapter(Masks).validate_python(keys), STOKES["T"], sky_grid)[0]


def coverage_on(sky_grid, **keys):
    return mask_coverages(TypeAdapter(Masks).validate_python(keys), sky_grid)[0]


def averaged(nested, nside=NSIDE):
    """healpy's mean of a NESTED map over RING pixels."""
    return hp.ud_grade(nested * 1.0, nside, order_in="NEST", order_out="RING")


def write_sparse(path, values, nside=FINE, pixels=None, coverage=4, **options):
    """Write a HealSparse map with these values in some NESTED pixels, by default those of IS_KEPT."""
    pixels = np.flatnonzero(IS_KEPT) if pixels is None else pixels
    sparse = healsparse.HealSparseMap.make_empty(coverage, nside, values.dtype, **options)
    for half in np.array_split(np.arange(len(pixels)), 2)[::-1]:  # so that the blocks are stored out of order
        sparse[pixels[half]] = values[half]
    sparse.write(str(path))
    return str(path)


def write_moc(path, pixels, order):
    moc = mocpy.MOC.from_healpix_cells(pixels, order, max_depth=29)
    moc.save(str(path))
    return str(path)


def write_uniq(path):
    table = Table({"UNIQ": (4 * FINE**2 + np.flatnonzero(IS_KEPT)).astype("i4")})
    table.meta.update(PIXTYPE="HEALPIX", ORDERING="NUNIQ", COORDSYS="C", MOCORDER=6)
    table.write(path)
    return str(path)


def write_records(path):
    records = np.rec.fromarrays([24 * VALUES[IS_KEPT], VALUES[IS_KEPT]], names="depth,mask")
    return write_sparse(path, np.array(records, records.dtype.descr), primary="depth")


def gzipped(file):
    Path(f"{file}.gz").write_bytes(gzip.compress(Path(file).read_bytes(), 1))
    return f"{file}.gz"


#: For each format, the mask that it holds, and a function that writes it and returns the file.
FORMATS = {
    "float": (VALUES, lambda path: write_sparse(path, VALUES[IS_KEPT].astype("f4"))),
    "records": (VALUES, write_records),
    "boolean": (IS_KEPT, lambda path: write_sparse(path, IS_KEPT[IS_KEPT], coverage=16)),
    "bit-packed": (IS_KEPT, lambda path: write_sparse(path, IS_KEPT[IS_KEPT], bit_packed=True)),
    "255, gzipped": (IS_KEPT, lambda path: gzipped(write_sparse(path, np.full(IS_KEPT.sum(), 255, "u1")))),
    "integer": (IS_KEPT, lambda path: write_sparse(path, np.ones(IS_KEPT.sum(), "i4"))),
    "MOC 2": (IS_KEPT, lambda path: write_moc(path, np.flatnonzero(IS_KEPT), 6)),
    "MOC 1, gzipped": (IS_KEPT, lambda path: gzipped(write_uniq(path))),
}


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_healpy_s_averages(tmp_path, monkeypatch, name):
    monkeypatch.setattr(healsparse_file, "_BATCH_BYTES", 2**14)
    monkeypatch.setattr(healsparse_file, "_PIXELS_AT_ONCE", 1000)
    values, writer = FORMATS[name]
    file = writer(tmp_path / "mask.fits")
    mean = averaged(values)
    kept = averaged(values > 0)
    expected = np.where(kept >= 0.97, mean / kept.clip(0.97), 0)
    assert 0 < np.count_nonzero(expected) < np.count_nonzero(kept > 0.9)
    np.testing.assert_allclose(mask_on(grid(), file=file, threshold=0.97), expected, 1e-6)
    coverage = coverage_on(grid(), file=file)
    np.testing.assert_allclose(coverage.fraction, mean)
    assert np.array_equal(coverage.contains(CENTRES), IS_KEPT)
    assert np.array_equal(mask_on(grid(128), file=file), averaged(values, 128))


def test_a_moc_is_exact_to_its_deepest_order(tmp_path):
    """The first pixel lacks one cell of order 25, the second a quarter of its area, and the third nothing."""
    size = 4**26  # cells of order 29 in a pixel
    ranges = np.array([[4**4, size], [size + size // 4, 3 * size]], np.uint64)
    mocpy.MOC.from_depth29_ranges(29, ranges).save(str(tmp_path / "moc.fits"))
    coverage = coverage_on(grid(), file=str(tmp_path / "moc.fits"))
    assert coverage.fraction[hp.nest2ring(NSIDE, np.arange(4))].tolist() == [1 - 4.0**-22, 0.75, 1, 0]
    assert coverage.contains(np.transpose(hp.pix2vec(2**25, [0, 1], nest=True))).tolist() == [False, True]


@pytest.mark.parametrize("name", ["bit-packed", "listed pixels"])
def test_a_mask_at_nside_32768_takes_little_memory(tmp_path, name):
    """The full sky has 1.3e10 such pixels. Of one pixel at nside 128, 3 in 4 are kept."""
    pixels = 1000 * 4**8 + np.flatnonzero(np.arange(4**8) % 4)
    if name == "bit-packed":
        write_sparse(tmp_path / "m.fits", pixels > 0, 32768, pixels, 32, bit_packed=True)
    else:
        table = Table({"PIXEL": hp.nest2ring(32768, pixels), "SIGNAL": np.ones(len(pixels))})
        table.meta.update(NSIDE=32768, ORDERING="RING")
        table.write(tmp_path / "m.fits")
    tracemalloc.start()
    masks = [mask_on(grid(128), file=str(tmp_path / "m.fits"), threshold=share) for share in (0.75, 0.76)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    assert np.flatnonzero(masks[0]).tolist() == [hp.nest2ring(128, 1000)]
    assert not masks[1].any()


@pytest.mark.parametrize("nside", [8, 6])
def test_a_moc_is_turned_into_the_maps_coordinates(tmp_path, nside):
    file = write_moc(tmp_path / "moc.fits", np.flatnonzero(IS_KEPT), 6)
    points = np.array(hp.pix2vec(32 * nside, np.arange(12 * (32 * nside) ** 2)))
    is_kept = IS_KEPT[hp.vec2pix(FINE, *hp.Rotator(coord="GC")(points), nest=True)]
    expected = np.bincount(hp.vec2pix(nside, *points), is_kept) / 32**2
    coverage = coverage_on(grid(nside, "galactic"), file=file)
    np.testing.assert_allclose(coverage.fraction, expected, atol=1e-9)
    assert np.array_equal(coverage.contains(points.T), is_kept)
    assert np.array_equal(mask_on(grid(nside, "galactic"), file=file, threshold=0.9) > 0, expected >= 0.9)


def test_a_moc_is_averaged_over_car_pixels(tmp_path):
    """The MOC is the cap above 40 degrees, whose edge lies in the row from 30 to 60."""
    file = write_moc(tmp_path / "moc.fits", hp.query_disc(256, [0, 0, 1], np.radians(50), nest=True), 8)
    lattice = Lattice(ny=3, nx=2, lat=75, dlat=-30, lon=10, dlon=-30)
    low, edge, high = np.sin(np.radians([30, 40, 60]))
    expected = np.repeat([1, (high - edge) / (high - low), 0], 2)
    car_grid = grid(lattice.nside, lattice=lattice)
    np.testing.assert_allclose(coverage_on(car_grid, file=file).fraction, expected, atol=0.02)
    assert mask_on(car_grid, file=file, threshold=0.5).tolist() == [1, 1, 1, 1, 0, 0]


def test_healsparse_serves_as_a_map_and_as_a_template(tmp_path):
    file = write_sparse(tmp_path / "map.hsp", 50 * VALUES[IS_KEPT])
    entry = {"file": file, "tracer": "convergence", "noise": {"rms": 1}, "templates": [file]}
    spectra = {"fiducial": {"00": np.ones(200)}}
    lensing = experiment(entry, mask=averaged(IS_KEPT) == 1, coordinates="equatorial", **spectra)
    inside = lensing.analysis.survey.masks[0] > 0
    np.testing.assert_allclose(lensing.read_maps()[inside], 50 * averaged(VALUES)[inside])
    np.testing.assert_allclose(lensing.analysis.survey[0].templates[0, 0, inside], 50 * averaged(VALUES)[inside])


def test_what_is_no_mask_or_has_no_known_coordinates_is_refused(tmp_path):
    flags = write_sparse(tmp_path / "flags.hsp", np.resize(np.array([1, 8, 255], "u1"), IS_KEPT.sum()))
    with pytest.raises(hl.InputError, match="has values from 0 to 255"):
        mask_on(grid(), file=flags)
    with pytest.raises(hl.InputError, match="usually equatorial, and the analysis is galactic"):
        mask_on(grid(frame="galactic"), file=flags)
    wide = healsparse.HealSparseMap.make_empty(4, FINE, healsparse.WIDE_MASK, wide_mask_maxbits=16)
    wide.write(str(tmp_path / "wide.hsp"))
    with pytest.raises(hl.InputError, match="wide mask"):
        mask_on(grid(), file=str(tmp_path / "wide.hsp"))
    moc = write_moc(tmp_path / "moc.fits", np.flatnonzero(IS_KEPT), 6)
    with pytest.raises(hl.InputError, match="nside is missing"):
        experiment(mask=moc, nside=None)


@pytest.mark.parametrize("name", ["float", "MOC 2"])
def test_a_truncated_file_is_refused(tmp_path, name):
    path = Path(FORMATS[name][1](tmp_path / "mask.fits"))
    path.write_bytes(path.read_bytes()[:-4000])
    with pytest.raises(hl.InputError, match=r"truncated or damaged|that mocpy can read"):
        mask_on(grid(), file=str(path))


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("float", "healsparse", "healsparse"), ("MOC 2", "mocpy", "moc")]
)
def test_a_missing_library_is_named_as_an_extra(tmp_path, monkeypatch, name, module, extra):
    file = FORMATS[name][1](tmp_path / "mask.fits")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(hl.InputError, match=rf"hybrid-likelihood\[{extra}\]"):
        mask_on(grid(), file=file)


@pytest.mark.parametrize("name", ["test_dr8_mask_hs.fit", pytest.param("test_dr8_mask.fit", marks=pytest.mark.long)])
def test_the_real_sdss_mask_in_both_of_its_forms(data, name):
    rows = fits.getdata(data / "formats/test_dr8_mask.fit")
    parents = hp.nest2ring(256, hp.ring2nest(2048, rows["HPIX"]) // 64)
    expected = np.bincount(parents, rows["FRACGOOD"], 12 * 256**2) / 64
    np.testing.assert_allclose(coverage_on(grid(256), file=str(data / "formats" / name)).fraction, expected, 1e-6)


def test_the_real_sdss_footprint_has_the_area_of_its_cells(data):
    orders = np.log2(fits.getdata(data / "formats/P-SDSS9-r.fits")["UNIQ"] / 4) // 2
    coverage = coverage_on(grid(64), file=str(data / "formats/P-SDSS9-r.fits"))
    assert coverage.fraction.mean() == pytest.approx(np.sum(4.0**-orders) / 12, rel=1e-12)
