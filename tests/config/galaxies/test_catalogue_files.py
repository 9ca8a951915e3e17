"""Catalogues in every format: each row is used, cut by a rule, or named in an error."""

import gzip
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

import hybrid_likelihood as hl
from hybrid_likelihood.config.galaxies.catalogue_rows import CatalogueRows
from hybrid_likelihood.config.schema.catalogues import Catalogue
from hybrid_likelihood.config.sections import parse
from hybrid_likelihood.io import text
from hybrid_likelihood.io.tables import catalogue_file
from hybrid_likelihood.remarks import collect_remarks

RA = np.array([15.0, 100.5, 200.25, 300.0])
DEC = np.array([-0.5, 20.25, 60.5, -45.0])
POSITIONS = [f"{ra},{dec}" for ra, dec in zip(RA, DEC, strict=True)]


def read(file, **keys):
    """The right ascensions and declinations that are used, in degrees."""
    rows = CatalogueRows.of(parse({"file": file, **keys}, Catalogue), Path(), has_shapes=False)
    chunks = list(rows.chunks())
    return np.degrees([np.concatenate([chunk[key] for chunk in chunks]) for key in ("lon", "lat")])


def assert_rows(positions, rows=slice(None)):
    np.testing.assert_allclose(positions, [RA[rows], DEC[rows]])


def write(table, path):
    """Write a table in the format that the name asks for, by astropy or h5py."""
    if path.name == "columns.h5":
        with h5py.File(path, "w") as file:
            for name, column in table.columns.items():
                file[f"catalog/{name}"] = np.array(column, "S" if column.dtype.kind == "U" else None)
                file[f"catalog/{name}"].attrs["units"] = str(column.unit or "")
    else:
        options = {"path": "objects", "serialize_meta": True} if path.suffix == ".h5" else {}
        table.write(path, **options)
    return path


FORMATS = ["c.fits", "c.fits.gz", "c.ecsv", "c.parquet", "compound.h5", "columns.h5"]


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_its_units_and_exact_cuts(tmp_path, monkeypatch, name):
    monkeypatch.setattr(catalogue_file, "_CHUNK_ROWS", 3)
    largest = 2**64 - 1 if pd.__version__ >= "3" else 2**64 - 2  # in text, pandas 2 takes the first for a blank
    columns = {
        "name": ["NGC 1", "M#2", "a, b", "NGC 1"],
        "RA": RA / 15,
        "DEC": DEC * 60,
        "id": np.array([2**63, 2**63 + 1, largest, 0], np.uint64),
        "good": [True, False, False, True],
        "big": 2**53 + np.arange(4),
        "z": np.float32([0.1, 0.2, 0.3, 0.1]),
    }
    path = write(Table(columns, units={"RA": "h", "DEC": "arcmin"}), tmp_path / name)
    assert_rows(read(path))
    for select, rows in [
        ({"id": 2**63 + 1}, [1]),
        ({"id": [2**63 + 1, 2**64]}, [1, 2]),
        ({"id": [-1, 0.5]}, [3]),
        ({"big": [2**53 + 1, np.inf]}, [1, 2, 3]),
        ({"good": False}, [1, 2]),
        ({"good": [1, 2], "z": 0.1}, [0, 3]),
        ({"name": ["M#2", "a, b"]}, [1, 2]),
        ({"name": "NGC 1"}, [0, 3]),
    ]:
        assert_rows(read(path, select=select), rows)


@pytest.mark.parametrize("name", [*FORMATS[:-1], "c.csv"])
@pytest.mark.parametrize("values", [[True, True, False, True], [1, 1, 0, 1], np.uint16([1, 1, 0, 1]), [1.0, 1, 0, 1]])
def test_a_blank_is_cut_only_on_request(tmp_path, name, values):
    path = tmp_path / name
    table = Table({"ra": RA, "dec": DEC, "flag": np.ma.MaskedArray(values, [0, 1, 0, 0])})
    if ".fits" in name and values[0] is True:  # astropy cannot write an undefined logical value
        table.write(tmp_path / "plain.fits")
        content = bytearray((tmp_path / "plain.fits").read_bytes())
        header_bytes, row_bytes, position_bytes = 2 * 2880, 17, 16
        content[header_bytes + row_bytes + position_bytes] = 0  # the flag of the second row
        path.write_bytes(content)
    else:
        write(table, path)
    with collect_remarks() as remarks, pytest.raises(hl.InputError, match=r"row 2: flag is .*'drop_missing: \[flag\]'"):
        read(path, select={"flag": 1})
    assert remarks.readings[""][0] == f"{name}: 4 rows: 2 used, 1 cut by your rules, 1 faulty"
    assert_rows(read(path, select={"flag": 1}, drop_missing="flag"), [0, 3])
    assert_rows(read(path, select={"flag": 1, "dec": [-90, 0]}), [0, 3])


def test_fits_bits_scales_and_columns_without_names(tmp_path):
    bits = np.array([[0, 0, 0], [0, 0, 1], [1, 0, 0], [0, 0, 0]], bool)
    columns = [
        fits.Column("RA", "J", array=4 * RA),
        fits.Column("DEC", "D", array=DEC),
        fits.Column("one", "X", array=bits[:, :1]),
        fits.Column("three", "3X", array=bits),
        fits.Column("list", "PJ()", array=[[1], [1, 2], [3], [4]]),
        fits.Column("NAMELESS", "I", array=RA),
    ]
    fits.BinTableHDU.from_columns(columns).writeto(tmp_path / "c.fits")
    # The last column's name gives way to a scale for the first.
    content = (tmp_path / "c.fits").read_bytes().replace(b"TTYPE6  = 'NAMELESS'", b"TSCAL1  =       0.25")
    (tmp_path / "c.fits").write_bytes(content)
    assert_rows(read(tmp_path / "c.fits", select={"one": 0}), [0, 1, 3])
    assert_rows(read(tmp_path / "c.fits", select={"three": [1, 4]}), [1])
    assert_rows(read(tmp_path / "c.fits", select={5: 300}), [3])
    with pytest.raises(hl.InputError, match="holds a list"):
        read(tmp_path / "c.fits", select={"list": 1})


def test_a_fits_table_of_text_is_read(tmp_path):
    columns = [fits.Column(name, "F8.3", "deg", array=values) for name, values in (("RAJ2000", RA), ("DEJ2000", DEC))]
    fits.TableHDU.from_columns([*columns, fits.Column("n", "I4", array=[0, 1234, 0, 1])]).writeto(tmp_path / "c.fits")
    (tmp_path / "c.fits").write_bytes((tmp_path / "c.fits").read_bytes().replace(b"1234", b"    "))
    assert_rows(read(tmp_path / "c.fits", select={"n": 0}, drop_missing="n"), [0, 2])


@pytest.mark.parametrize(
    ("old", "new"), [(b"'D       '", b"'0       '"), (b"TFIELDS", b"XFIELDS"), (b"'deg  ", b"deg   ")]
)
def test_a_damaged_fits_header_is_named(tmp_path, old, new):
    path = write(Table({"ra": RA, "dec": DEC}, units={"ra": "deg"}), tmp_path / "c.fits")
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    with pytest.raises(hl.InputError, match="damaged"):
        read(path)


def lines(header, row):
    """A text table. In the pattern of a row, {0} stands for "ra,dec" and {1} for the row's number."""
    return "\n".join([header, *(row.format(position, number) for number, position in enumerate(POSITIONS))])


SEXAGESIMAL = ["01 00 00.0\t-00 30 00", "06 42 00.0\t+20 15 00", "13 21 00.0\t+60 30 00", "20 00 00.0\t-45 00 00"]
VIZIER = (
    "#\n#RESOURCE=yCat\n#Column\tRAJ2000\t(F9.5)\tRight ascension\n\nRAJ2000\tDEJ2000\tz\n{}\t \n-----\t-----\t---\n"
)
TEXTS = {
    "a mark in a cell": lines("name,ra,dec", "Field #{1},{0}"),
    "a quoted mark": lines("name,ra,dec", '"#{1}",{0}'),
    "nan in unused columns": lines("ra,dec,u,g,r,i,z", "{0},nan,nan,nan,,NA"),
    "many text columns": lines("name,ra,dec,type,survey,field,flag", "G{1},{0},QSO,DESI,north,ok"),
    "a quoted comma": lines("name,ra,dec", '"Abell {1}, ""core""",{0}'),
    "a quoted space": lines('"object name",ra,dec', '"NGC {1}",{0}').replace(",", " "),
    "ditto marks": lines("ra,dec,note", '{0},"'),
    "comments": lines("# ra dec", "{0} # object {1}\n#1,2\n").replace(",", " "),
    "absent notes": lines("ra,dec,note", "{0}") + ",last",
    "VizieR": VIZIER.format("deg\tdeg") + "\n".join(f"{row}\t   " for row in POSITIONS).replace(",", "\t") + "\n\n",
    "VizieR, sexagesimal": VIZIER.format('"h:m:s"\t"d:m:s"') + "\n".join(f"{row}\t0.5" for row in SEXAGESIMAL),
    "VizieR, semicolons": (VIZIER.format("h:m:s\td:m:s") + "\t1\n".join([*SEXAGESIMAL, ""])).replace("\t", ";"),
    "hours": "ra [h] dec [deg]\n" + "\n".join(f"{ra / 15} {dec}" for ra, dec in zip(RA, DEC, strict=True)),
    "one in radians": "ra/rad,dec/deg\n"
    + "\n".join(f"{np.radians(ra)},{dec}" for ra, dec in zip(RA, DEC, strict=True)),
}


@pytest.mark.parametrize("case", TEXTS)
def test_text_loses_no_row(tmp_path, case):
    (tmp_path / "c.txt").write_text(TEXTS[case])
    assert_rows(read(tmp_path / "c.txt"))


def test_select_reads_fortran_s_numbers_and_long_ones_beside_blanks(tmp_path):
    cells = [f"0.5D+00,{2**64 - 1}", f"0.5,{2**64 - 2}", "2.5D+00,", f"0.5,{2**64 - 1}"]
    (tmp_path / "c.csv").write_text("\n".join(["ra,dec,z,id", *map(",".join, zip(POSITIONS, cells, strict=True))]))
    assert_rows(read(tmp_path / "c.csv", select={"z": [0, 2]}), [0, 1, 3])
    assert_rows(read(tmp_path / "c.csv", select={"id": 2**64 - 1}, drop_missing=["id"]), [0, 3])


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("ra,dec,z\n10,20,1\n30,40,high", {"select": {"z": [0, 2]}, "drop_missing": "z"}, "line 3, row 2: z is 'high'"),
        ("name,ra,dec\nA,,\nB,30,40", {}, "line 2, row 1: ra is no number.*1 used, 0 cut by your rules, 1 faulty"),
        ("name,ra,dec\nA,10,20\n#2,30,40", {}, "line 3: '#2' may start a comment or a row"),
        ("name,ra,dec\n#1,10,20\nB,30,40", {}, "line 2: '#1' may start a comment or a row"),
        ("name ra dec z\nA 10 20 1\n30 40 1\nC 50 60 1", {}, "line 3: it has 3 values"),
        ('ra,dec,name\n10,20,"A\nB"\n50,60,C', {}, "line 3: it has 1 values.*on one line"),
        ("ra,dec\n12:30:00,+10:00:00", {}, "ra is sexagesimal"),
        ("ra,dec\n1,-40\n23,50", {}, "could be in hours"),
        ("ra [mm],dec\n10,20", {}, "positions in 'mm'"),
        ("ra,dec,z,z\n10,20,1,2", {"select": {"z": 1}}, "several columns named 'z'"),
        ("ra,dec,flag\n10,20,0", {"select": {"flag": [0, 0]}}, r"write 0 or \[0, 1\]"),
    ],
)
def test_a_doubtful_row_is_named(tmp_path, content, keys, message):
    (tmp_path / "c.csv").write_text(content)
    with pytest.raises(hl.InputError, match=message):
        read(tmp_path / "c.csv", **keys)


@given(
    st.lists(st.text(" ab1#%!,;|\t\"'/-", max_size=6), min_size=4, max_size=4),
    st.sampled_from([",", ";", "\t"]),
    st.integers(0, 2),
)
def test_no_name_makes_a_row_vanish(tmp_path_factory, names, separator, place):
    names = [name.replace("1", "b") for name in names] if place == 0 else names  # before a number, # is a comment
    path = tmp_path_factory.mktemp("names") / "c.csv"
    frame = pd.DataFrame({"ra": RA, "dec": DEC})
    frame.insert(place, "name", names)
    frame.to_csv(path, sep=separator, index=False)
    # At the start of a line, such a name could begin a comment. The file may then be refused.
    has_comment_mark = any(name.strip().startswith(("#", "%", "!", "//")) for name in names)
    may_be_comment = has_comment_mark and place == 0
    try:
        assert_rows(read(path))
    except hl.InputError:
        if not may_be_comment:
            raise


def test_text_is_the_same_in_small_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK", 200)
    (tmp_path / "c.csv").write_text("ra,dec\n" + "\n".join(POSITIONS * 50))
    assert_rows(read(tmp_path / "c.csv"), [0, 1, 2, 3] * 50)
    (tmp_path / "c.csv").write_text("ra,dec\n" + "\n".join(POSITIONS * 50) + "\n\n1,x")
    with pytest.raises(hl.InputError, match="line 203, row 201"):
        read(tmp_path / "c.csv")


def test_several_files_are_one_catalogue(tmp_path):
    north = write(Table({"ra": RA[:1], "dec": DEC[:1]}), tmp_path / "north.fits")
    south = write(Table({"DEC": DEC[1:], "RA": RA[1:]}), tmp_path / "south.csv")
    weighted = write(Table({"ra": RA, "dec": DEC, "weight": RA}), tmp_path / "weighted.csv")
    assert_rows(read([north, south]))
    for files, message in (([north, north], "given twice"), ([north, weighted], "has weights")):
        with pytest.raises(hl.InputError, match=message):
            read(files)


def test_one_of_several_hdf5_groups_is_chosen(tmp_path):
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file.update({"lenses/ra": RA[:2], "lenses/dec": DEC[:2], "sources/ra": RA[2:], "sources/dec": DEC[2:]})
    assert_rows(read(tmp_path / "c.h5", hdu="sources"), [2, 3])
    with pytest.raises(hl.InputError, match="Choose one with 'hdu', from: /lenses, /sources"):
        read(tmp_path / "c.h5")


def test_parquet_names_its_extra(tmp_path, monkeypatch):
    path = write(Table({"ra": RA, "dec": DEC}), tmp_path / "c.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(hl.InputError, match=r"hybrid-likelihood\[parquet\]"):
        read(path)


@pytest.mark.parametrize("name", ["c.fits", "c.csv"])
def test_a_failed_checksum_is_refused(tmp_path, name):
    path = write(Table({"ra": np.repeat(RA, 500), "dec": np.repeat(DEC, 500)}), tmp_path / name)
    old, new = (b"100.5", b"101.5") if name == "c.csv" else np.array([[100.5], [101.5]], ">f8")
    path.write_bytes(gzip.compress(path.read_bytes(), 0).replace(bytes(old), bytes(new), 1))
    with pytest.raises(hl.InputError, match="damaged"):
        read(path)
