"""Map files with nulls, with listed pixels, with nameless columns, and gzipped ones that are damaged or huge."""

import gzip
import tracemalloc
from pathlib import Path
from unittest.mock import Mock

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import hybrid_likelihood as hl
from hybrid_likelihood.config.schema.files import MapFile
from hybrid_likelihood.io import gzipped_fits
from hybrid_likelihood.io.fits_file import open_fits
from hybrid_likelihood.io.maps.map_columns import WantedColumns
from hybrid_likelihood.io.maps.map_file import choose_columns, read_columns, read_header
from tests.config.files import MASK, NPIX, NSIDE, SKY, first_map, write
from tests.experiments import car_maps

COUNTS = np.random.default_rng(0).poisson(3, NPIX)
IS_NULL = np.arange(NPIX) % 7 == 0
WITH_NANS = np.where(IS_NULL, np.nan, COUNTS)


def read(file):
    """Read a file's only map, with NaN in its missing pixels."""
    spec = MapFile(file=str(file))
    header = read_header(spec, Path())
    choice = choose_columns(spec, header, WantedColumns([], [["T"]], any_name=True))
    return read_columns(spec, Path(), header, choice).values[0]


def write_with_replaced_card(path, key, card):
    """Write a map, and overwrite the header's card for `key` with other bytes."""
    write(path, SKY[0])
    content = path.read_bytes()
    start = content.index(key)
    path.write_bytes(content[:start] + card.ljust(fits.Card.length) + content[start + fits.Card.length :])
    return path


def write_table(path, columns, **cards):
    """The cards are added after the values are stored, so astropy scales nothing."""
    table = fits.table_to_hdu(Table(columns))
    table.writeto(path)
    with fits.open(path, "update") as units:
        units[1].header.update({"NSIDE": NSIDE, "ORDERING": "RING"} | cards)
    return str(path)


@pytest.mark.parametrize(
    ("stored", "null", "cards"),
    [
        (COUNTS.astype("i4"), 999999, {"TNULL1": 999999}),
        (COUNTS.astype("u1"), 255, {"TNULL1": 255}),
        ((2 * COUNTS - 20).astype("i2"), 99, {"TNULL1": 99, "TSCAL1": 0.5, "TZERO1": 10}),
        ((COUNTS - 32768).astype("i2"), 32767, {"TNULL1": 32767, "TZERO1": 32768}),
        (COUNTS.astype("u2"), 65535, {"TNULL1": 65535}),
        (COUNTS.astype("i4"), -1, {"BAD_DATA": -1}),
        (COUNTS.astype("f4"), -999.9, {"BAD_DATA": "-999.9"}),
    ],
)
@pytest.mark.parametrize("row_length", [1, 16])
def test_a_table_s_nulls_are_missing_pixels(tmp_path, stored, null, cards, row_length):
    values = np.where(IS_NULL, null, stored).astype(stored.dtype)
    column = values.reshape(-1, row_length).squeeze()
    path = write_table(tmp_path / "m.fits", {"N": column}, **cards)
    np.testing.assert_array_equal(read(path), WITH_NANS)


def test_the_nulls_of_an_ascii_table_are_missing_pixels(tmp_path):
    column = fits.Column("N", "I6", null="999999", array=np.where(IS_NULL, 999999, COUNTS))
    header = fits.Header({"NSIDE": NSIDE, "ORDERING": "RING"})
    fits.TableHDU.from_columns([column], header).writeto(tmp_path / "m.fits")
    np.testing.assert_array_equal(read(tmp_path / "m.fits"), WITH_NANS)


@pytest.mark.parametrize(
    ("shift", "null", "cards"),
    [
        (0, -99, {"BLANK": -99}),
        (-100, 0, {"BLANK": 0, "BZERO": 100}),
        (-32768, 32767, {"BLANK": 32767, "BZERO": 32768}),
        (0, -99, {"BAD_DATA": -99}),
    ],
)
def test_an_image_s_blanks_are_missing_pixels(tmp_path, shift, null, cards):
    stored = np.where(IS_NULL, null, COUNTS + shift).astype("i2")
    image = fits.PrimaryHDU(stored.reshape(24, -1), car_maps.header())
    image.header.update(cards)
    image.writeto(tmp_path / "m.fits")
    np.testing.assert_array_equal(read(tmp_path / "m.fits"), WITH_NANS)


def test_the_nulls_of_a_mask_and_of_hits_are_masked(tmp_path):
    ones = write_table(tmp_path / "m.fits", {"N": np.where(IS_NULL, 999999, 1)}, TNULL1=999999)
    assert np.array_equal(first_map({}, mask=ones).masks[0], ~IS_NULL)
    with pytest.warns(hl.AnalysisWarning, match="They are masked"):
        assert np.array_equal(first_map({"noise": {"rms": 1, "hits": ones}}).masks[0], MASK * ~IS_NULL)


@pytest.mark.parametrize(
    ("index", "cards"),
    [("CELL", {"OBJECT": "PARTIAL"}), ("CELL", {"INDXSCHM": "EXPLICIT", "ORDERING": "NESTED"}), ("CELL", {})],
)
def test_listed_pixels_are_read_as_healpy_reads_them(tmp_path, index, cards):
    pixels = np.random.default_rng(1).permutation(NPIX)[:300]
    file = write_table(tmp_path / "m.fits", {index: pixels, "VALUE": SKY[0, :300]}, **cards)
    np.testing.assert_array_equal(read(file), hp.ma(hp.read_map(file, partial=True)).filled(np.nan))


def test_an_index_of_every_pixel_is_obeyed(tmp_path):
    pixels = np.random.default_rng(1).permutation(NPIX)
    assert np.array_equal(read(write_table(tmp_path / "m.fits", {"HPIX": pixels, "T": SKY[0, pixels]})), SKY[0])


def test_a_repeated_pixel_is_refused(tmp_path):
    with pytest.raises(hl.InputError, match="lists the pixel 5 more than once"):
        read(write_table(tmp_path / "m.fits", {"PIXEL": [5, 2, 5], "T": [1.0, 2.0, 3.0]}))


@pytest.mark.parametrize("card", [b"", b"TTYPE1  = ''"])
def test_a_column_with_no_name_is_read(tmp_path, card):
    path = write_with_replaced_card(tmp_path / "m.fits", b"TTYPE1", card)
    assert np.array_equal(read(path), SKY[0])
    with open_fits(path) as units:
        assert np.array_equal(units[1].data["column_0"], SKY[0])


@pytest.mark.parametrize(("key", "card"), [(b"XTENSION", b""), (b"TTYPE1", b"TTYPE1  = 3"), (b"TFORM1", b"")])
def test_a_damaged_header_is_refused(tmp_path, key, card):
    path = write_with_replaced_card(tmp_path / "m.fits", key, card)
    with pytest.raises(hl.InputError, match="damaged"):
        read(path)


@pytest.mark.parametrize(
    ("card", "expected"), [("143", 143), (28.4, 28.4), ("408 MHz", 0.408), ("W-band", None), (1.43e11, None)]
)
def test_the_frequency_is_taken_where_a_card_plainly_states_it(tmp_path, card, expected):
    file = write(tmp_path / "m.fits", SKY[0], extra_header=[("FREQ", card)])
    assert read_header(MapFile(file=file), Path()).frequency_ghz == pytest.approx(expected)


def test_a_gzipped_file_is_unpacked_once_and_refused_if_its_crc_fails(tmp_path, monkeypatch):
    unpack = Mock(wraps=gzipped_fits._unpack)
    monkeypatch.setattr(gzipped_fits, "_unpack", unpack)
    content = Path(write(tmp_path / "m.fits", SKY[0])).read_bytes()
    packed = bytearray(gzip.compress(content, compresslevel=0))
    path = tmp_path / "m.fits.gz"
    path.write_bytes(packed)
    assert np.array_equal(read(path), SKY[0])
    assert np.array_equal(read(path), SKY[0])
    assert unpack.call_count == 1

    packed[8000] ^= 1  # within the values, which level 0 stores as they are
    path.write_bytes(packed)
    with pytest.raises(hl.InputError, match=r"m\.fits\.gz is truncated or damaged \(CRC check failed"):
        read(path)


def headers(nside, rows):
    table = fits.table_to_hdu(Table({"T": np.zeros(1, "f4")}))
    table.header.update(NSIDE=nside, ORDERING="RING", NAXIS2=rows)
    return (fits.PrimaryHDU().header.tostring() + table.header.tostring()).encode()


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (headers(16384, 12 * 16384**2), "would unpack to 12.0 GiB or more.*gunzip"),
        (headers(NSIDE, 2**31), "would unpack to 8.0 GiB"),
        (headers(NSIDE, NPIX), "that its headers do not declare"),
        (headers(NSIDE, NPIX)[:80], "that its headers do not declare"),
    ],
    ids=["honest", "too many rows", "more than it declares", "a header with no end"],
)
def test_a_gzipped_file_that_is_huge_when_unpacked_is_refused_in_little_memory(tmp_path, start, message):
    twelve_gib_of_zeros = gzip.compress(bytes(2**22)) * 3072
    (tmp_path / "m.fits.gz").write_bytes(gzip.compress(start) + twelve_gib_of_zeros)
    tracemalloc.start()
    with pytest.raises(hl.InputError, match=message):
        read(tmp_path / "m.fits.gz")
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 50e6
