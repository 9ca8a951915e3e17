"""Text as people save it: no number is changed, and no row or column vanishes."""

import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hybrid_likelihood as hl
from hybrid_likelihood.io.tables.table import read_table
from tests.experiments import galaxies
from tests.io.text_tables import DL, save_columns, spectra_text


@given(
    st.lists(st.floats(-1e30, 1e30), min_size=2, max_size=8),
    st.sampled_from([" ", "\t", ",", ", ", ";"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_any_numbers_come_back(tmp_path_factory, numbers, separator, ending):
    path = tmp_path_factory.mktemp("table") / "t.txt"
    path.write_bytes(ending.join(f"{ell}{separator}{value!r}" for ell, value in enumerate(numbers)).encode())
    assert read_table(path).by_multipole(1).tolist() == numbers


@pytest.mark.parametrize(("row", "word"), [("n/a,0.5", "n/a"), ("#DIV/0!,0.5", "#DIV/0!"), ("90,#N/A", "#N/A")])
def test_a_bad_cell_in_the_first_row_is_not_taken_for_a_title_or_a_comment(tmp_path, row, word):
    path = tmp_path / "band.csv"
    path.write_text(f"Band 143\nfrequency,response\n{row}\n100,1\n110,0.5\n")
    with pytest.raises(hl.InputError, match=f"line 3: '{word}' is not a number"):
        read_table(path)


def test_a_first_row_in_full_width_digits_is_not_taken_for_a_title(tmp_path):
    path = tmp_path / "band.csv"
    path.write_text("Band 143\n\uff19\uff10,0.5\n100,1\n", encoding="utf-8")
    assert read_table(path).values.tolist() == [[90, 0.5], [100, 1]]


ROWS = [[0.5, 1.25, 7], [1.5, 2.25, 8]]
BLANKS = ["", "", ""]


@pytest.mark.parametrize(
    ("header", "separator", "names", "units"),
    [
        ("z_lower,z_upper,n", ",", ["z_lower", "z_upper", "n"], BLANKS),
        ("# n z_phot bin", " ", ["n", "z_phot", "bin"], BLANKS),
        ("Survey,DES,Y3\nMade,2024,May\n\nlower,upper,n(z)", ",", ["lower", "upper", "n(z)"], BLANKS),
        ("# nu/THz T [%] dN/dz\n# made by me", "\t", ["nu", "T", "dN/dz"], ["THz", "%", ""]),
        ("freq;T;n\nGHz;-;-\n---;---;---", ";", ["freq", "T", "n"], ["GHz", "-", "-"]),
        ("z,100,143", ",", ["z", "100", "143"], BLANKS),
        ("# Planck fit TT", " ", BLANKS, BLANKS),
        ("# Date: 23 May", " ", BLANKS, BLANKS),
        ("Release 2018 v3", " ", BLANKS, BLANKS),
    ],
)
def test_a_header_is_told_from_a_title(tmp_path, header, separator, names, units):
    np.savetxt(tmp_path / "t.txt", ROWS, delimiter=separator, header=header, comments="")
    table = read_table(tmp_path / "t.txt")
    assert table.values.tolist() == ROWS
    assert table.names == names
    assert table.units == units


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("n/a 0.5\n1 2\n2 3", "line 1: 'n/a'"),
        ("abc,0.5\n1,2\n2,3", "line 1: 'abc'"),
        ("l,b\nabc,def\n1,2\n2,3", "line 2: 'abc'"),
        ("l b e\n0\n1 2 3\n2 3 4", "line 2: it has 1 values"),
        ("1 2\n2 3\nTotal 5", "line 3: 'Total'"),
        ('l,TT,EE\n2,"1,026.5",1\n3,"1,030.5",2', "line 2: '1,026.5'"),
    ],
)
def test_a_faulty_row_or_column_does_not_vanish(tmp_path, content, message):
    (tmp_path / "t.txt").write_text(content)
    with pytest.raises(hl.InputError, match=message):
        read_table(tmp_path / "t.txt")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_every_encoding_gives_the_same_unit(tmp_path, encoding):
    content = spectra_text("tt", "# Mesur\u00e9 \u2013 2018\n# l TT [\u00b5K\u00b2]").replace("\n5 ", " # a note\n5 ")
    (tmp_path / "cl.txt.gz").write_bytes(gzip.compress(content.encode(encoding)))
    table = read_table(tmp_path / "cl.txt.gz")
    assert table.units == ["", "\u03bcK^2"]
    np.testing.assert_allclose(table.values[:, 1], DL["tt"][2:])


def test_a_gzipped_table_is_checked_and_bounded(tmp_path):
    path = tmp_path / "t.txt.gz"
    path.write_bytes(gzip.compress(spectra_text("tt").encode(), 0).replace(b"E+03", b"E+02", 1))
    with pytest.raises(hl.InputError, match="CRC check failed"):
        read_table(path)
    for piece, message in ((b"1", "a line of over"), (b"1 ", "a line of over"), (b"#" * 999 + b"\n", "200 times")):
        path.write_bytes(gzip.compress(b"0 1\n") + gzip.compress(piece * (2**22 // len(piece))) * 1000)
        with pytest.raises(hl.InputError, match=message):
            read_table(path)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("zlow zhigh n(z) Nbin", "choose a 'column'"),
        ("zlow zhigh nbar Vol", "comoving volume"),
        ("zlow zhigh N Vol", "could be a count or dN / dz"),
    ],
)
def test_a_number_in_a_volume_or_in_a_bin_is_not_dndz(header, message, tmp_path):
    edges = np.array([0.1, 0.2, 0.3, 0.5, 0.8, 1.2])
    table = save_columns(tmp_path, header, edges[:-1], edges[1:], [5, 9, 4, 2, 0.5], [1, 4, 9, 30, 80])
    redshifts = {"file": table, "column": "nbar"} if "nbar" in header else table
    with pytest.raises(hl.InputError, match=message):
        galaxies.experiment(galaxies.COUNTS | {"redshifts": redshifts})


def test_a_typographic_minus_in_a_short_utf_8_table_is_a_minus(tmp_path):
    content = "ell,TT,TE\n2,1025.5,2.61\n3,963.25,\u22122.93\n4,912.75,2.75\n5,874.5,2.35\n"
    (tmp_path / "cl.csv").write_text(content, encoding="utf-8")
    assert read_table(tmp_path / "cl.csv").values[:, 2].tolist() == [2.61, -2.93, 2.75, 2.35]
