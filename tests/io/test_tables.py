"""Tables of spectra and beams in every usual layout."""

import gzip
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

import hybrid_likelihood as hl
from hybrid_likelihood.config import schema
from hybrid_likelihood.config.fiducial.fiducial import camb_spectra
from hybrid_likelihood.config.fiducial.tracer_spectra import load_tracer_spectra
from hybrid_likelihood.io.tables import planck_2018
from hybrid_likelihood.io.tables.planck_2018 import default_fiducial
from hybrid_likelihood.io.tables.spectra import read_spectra
from hybrid_likelihood.io.tables.table import read_table
from hybrid_likelihood.io.text import read_yaml
from tests.config.files import LMAX, experiment, first_map

ELL = np.arange(101)
CL = {name: 1.1 * values for name, values in default_fiducial(100).items()}
DL = {name: values * ELL * (ELL + 1) / (2 * np.pi) for name, values in CL.items()}
BEAM = hp.gauss_beam(np.radians(5), 100)


def text(order, header="", first=2, factor=1.0, separator=" ", values=DL):
    rows = [[str(ell), *(f"{factor * values[name][ell]:.10E}" for name in order.split())] for ell in ELL[first:]]
    return "\n".join([header, *map(separator.join, rows)]) + "\n"


CLASS_HEADER = "# dimensionless total lensed [l(l+1)/2pi] C_l's\n#\n# 1:l  2:TT  3:EE  4:TE  5:BB"
LAYOUTS = {
    "CAMB": text("tt ee bb te", "#    L    TT    EE    BB    TE"),
    "CAMB, no header": text("tt ee bb te", first=0),
    "Planck": text("tt te ee bb", "     L    TT    TE    EE    BB"),
    "Planck, no header": text("tt te ee bb", first=1),
    "CLASS": text("tt ee te bb", CLASS_HEADER, factor=2.7255e6**-2),
    "commas": text("te tt bb ee", "ell,D_TE,D_TT,D_BB,D_EE", separator=","),
    "tabs, CRLF and a mark": "\ufeff" + text("tt te ee bb", "l\tTT\tTE\tEE\tBB", separator="\t").replace("\n", "\r\n"),
    "notes and an empty column": text("tt te ee bb", "L,TT,TE,EE,BB", separator=",,")
    .replace("\n", ",,ok\n")
    .replace("L,TT,TE,EE,BB", "L,,TT,,TE,,EE,,BB"),
    "Fortran": text("tt te ee bb").replace("E", "D"),
    "decimal commas": text("tt te ee bb", "Spectra\nL;TT;TE;EE;BB", separator=";").replace(".", ","),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_spectra(tmp_path, layout, encoding):
    (tmp_path / "cl.txt").write_bytes(LAYOUTS[layout].encode(encoding))
    for name, values in experiment(fields="TQU", fiducial=tmp_path / "cl.txt").fiducial.items():
        np.testing.assert_allclose(values, CL[name][: len(values)], rtol=1e-9)


def test_fits_spectra_follow_healpix_or_planck(tmp_path):
    hp.write_cl(tmp_path / "healpix.fits", [CL[name] for name in ("tt", "ee", "bb", "te")])
    Table({"ELL": ELL[2:], "D_ELL": DL["tt"][2:]}).write(tmp_path / "planck.fits")
    np.testing.assert_allclose(
        experiment(fields="TQU", fiducial=tmp_path / "healpix.fits").fiducial["te"], CL["te"][:24]
    )
    np.testing.assert_allclose(experiment(fiducial=tmp_path / "planck.fits").fiducial["tt"], CL["tt"][:24])


BAD_TABLES = {
    "has the shape of C_l": text("tt", values=CL),
    "column named C_l": text("tt", "# l C_l"),
    "Add its unit": text("tt", factor=1e-12),
    "ends at l = 11": "\n".join(text("tt").split("\n")[:11]),
    "starts at l = 30": text("tt", first=30),
    "goes from l = 2 to l = 4": "\n".join(text("tt").split("\n")[1::2]),
    "line 5: 'n/a'": text("tt").replace("\n5 ", "\nn/a "),
    "line 5: it has 3 values": text("tt").replace("\n5 ", "\n5 5 "),
    "no rows of numbers": "",
    "TT = -": text("tt", factor=-1),
}


@pytest.mark.parametrize("message", BAD_TABLES)
def test_a_bad_table_is_named(tmp_path, message):
    (tmp_path / "cl.txt").write_text(BAD_TABLES[message])
    with pytest.raises(hl.InputError, match=rf"fiducial: .*cl\.txt.*{message}"):
        experiment(fiducial=tmp_path / "cl.txt")


def test_a_table_s_form_and_unit_can_be_stated(tmp_path):
    (tmp_path / "cl.txt").write_text(text("tt", values=CL, factor=1e-12))
    fiducial = experiment(fiducial={"file": tmp_path / "cl.txt", "holds": "C_l", "unit": "K^2"}).fiducial
    np.testing.assert_allclose(fiducial["tt"], CL["tt"][:24])


def test_a_fiducial_that_ends_above_lmax_goes_on_with_planck_s_shape():
    short = experiment(fields="TQU", fiducial={name: values[: LMAX + 1] for name, values in CL.items()}).fiducial
    for name, values in short.items():
        np.testing.assert_allclose(values, CL[name][:24])


def test_the_default_fiducial_is_camb_s_for_the_stated_parameters():
    np.testing.assert_allclose(default_fiducial(1000)["tt"], camb_spectra({}, 1000)["tt"][:1001], rtol=2e-3)


def test_the_default_fiducial_is_planck_s_published_best_fit(data):
    published = read_spectra(next((data / "planck").glob("*minimum-theory*")))
    for name in ("tt", "ee"):
        np.testing.assert_allclose(default_fiducial(2000)[name][30:], published[name][30:2001], rtol=5e-3)


@pytest.mark.parametrize("first", [0, 1, 2])
def test_beam_tables_equal_the_gaussian(tmp_path, first):
    np.savetxt(tmp_path / "wmap.txt", np.c_[ELL, BEAM, 1e-3 * ELL][first : LMAX + 1], header="l, b_l and its error")
    np.savetxt(tmp_path / "plain.txt", BEAM)
    hp.write_cl(tmp_path / "beam.fits", BEAM)
    for beam in ({"fwhm_arcmin": 300}, BEAM, *({"file": path} for path in tmp_path.iterdir())):
        np.testing.assert_allclose(
            first_map({"beam": beam, "pixel_window": False}).transfer(23)[2:, 0], BEAM[2:24], rtol=2e-3
        )


def test_the_polarised_beam_is_healpy_s():
    transfer = first_map({"beam": {"fwhm_arcmin": 300}, "pixel_window": False}, fields="TQU").transfer(23).T
    np.testing.assert_allclose(transfer[:, 2:], hp.gauss_beam(np.radians(5), 23, pol=True).T[:3, 2:])


@pytest.mark.parametrize(
    ("beam", "message"), [(BEAM[:10], "ends at l = 9"), (100 * BEAM, "peaks at"), ({"fwhm_arcmin": 3600}, "falls to")]
)
def test_a_bad_beam_is_named(beam, message):
    with pytest.raises(hl.InputError, match=rf"maps\[0\].beam: .*{message}"):
        first_map({"beam": beam})


def test_a_noise_table_holds_d_l(tmp_path):
    noise = {"noise": {"spectrum": tmp_path / "nl.txt"}}
    np.savetxt(tmp_path / "nl.txt", np.c_[ELL, 3 * ELL * (ELL + 1) / (2 * np.pi)])
    np.testing.assert_allclose(first_map(noise, fields="TQU").noise_spectrum(23)[2:], np.tile([3, 6, 6], (22, 1)))
    np.savetxt(tmp_path / "nl.txt", np.c_[ELL, 3 + 0 * ELL])
    with pytest.raises(hl.InputError, match="does not rise"):
        first_map(noise)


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
    (path := tmp_path / "band.csv").write_text(f"Band 143\nfrequency,response\n{row}\n100,1\n110,0.5\n")
    with pytest.raises(hl.InputError, match=f"line 3: '{word}' is not a number"):
        read_table(path)
    path.write_text("Band 143\n\uff19\uff10,0.5\n100,1\n", encoding="utf-8")
    assert read_table(path).values.tolist() == [[90, 0.5], [100, 1]]


ROWS = [[0.5, 1.25, 7], [1.5, 2.25, 8]]


@pytest.mark.parametrize(
    ("header", "separator", "names", "units"),
    [
        ("z_lower,z_upper,n", ",", "z_lower z_upper n", "  "),
        ("# n z_phot bin", " ", "n z_phot bin", "  "),
        ("Survey,DES,Y3\nMade,2024,May\n\nlower,upper,n(z)", ",", "lower upper n(z)", "  "),
        ("# nu/THz T [%] dN/dz\n# made by me", "\t", "nu T dN/dz", "THz % "),
        ("freq;T;n\nGHz;-;-\n---;---;---", ";", "freq T n", "GHz - -"),
        ("z,100,143", ",", "z 100 143", "  "),
        ("# Planck fit TT", " ", "  ", "  "),
        ("# Date: 23 May", " ", "  ", "  "),
        ("Release 2018 v3", " ", "  ", "  "),
    ],
)
def test_a_header_is_told_from_a_title(tmp_path, header, separator, names, units):
    np.savetxt(tmp_path / "t.txt", ROWS, delimiter=separator, header=header, comments="")
    table = read_table(tmp_path / "t.txt")
    assert (table.values.tolist(), table.names, table.units) == (ROWS, names.split(" "), units.split(" "))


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
    content = text("tt", "# Mesur\u00e9 \u2013 2018\n# l TT [\u00b5K\u00b2]").replace("\n5 ", " # a note\n5 ")
    (tmp_path / "cl.txt.gz").write_bytes(gzip.compress(content.encode(encoding)))
    table = read_table(tmp_path / "cl.txt.gz")
    assert table.units == ["", "\u03bcK^2"]
    np.testing.assert_allclose(table.values[:, 1], DL["tt"][2:])


def test_a_gzipped_table_is_checked_and_bounded(tmp_path):
    path = tmp_path / "t.txt.gz"
    path.write_bytes(gzip.compress(text("tt").encode(), 0).replace(b"E+03", b"E+02", 1))
    with pytest.raises(hl.InputError, match="CRC check failed"):
        read_table(path)
    for piece, message in ((b"1", "a line of over"), (b"1 ", "a line of over"), (b"#" * 999 + b"\n", "200 times")):
        path.write_bytes(gzip.compress(b"0 1\n") + gzip.compress(piece * (2**22 // len(piece))) * 1000)
        with pytest.raises(hl.InputError, match=message):
            read_table(path)


@pytest.mark.parametrize(
    ("header", "columns", "keys"),
    [
        ("l error D_l", [ELL, DL["tt"]], {}),
        ("l TT_err TT[K^2]", [ELL, DL["tt"] / 1e12], {}),
        ("l model data", [ELL, DL["tt"]], {"column": "data"}),
        ("l ExE TxT", [DL["ee"], DL["tt"]], {}),
    ],
)
def test_a_spectrum_is_found_by_its_name_and_unit(tmp_path, header, columns, keys):
    np.savetxt(tmp_path / "cl.txt", np.column_stack([ELL, *columns]), header=header)
    np.testing.assert_allclose(experiment(fiducial={"file": tmp_path / "cl.txt", **keys}).fiducial["tt"], CL["tt"][:24])


@pytest.mark.parametrize("header", ["l model data", "l TT TT"])
def test_one_of_several_spectra_is_not_guessed(tmp_path, header):
    (tmp_path / "cl.txt").write_text(text("tt tt", header))
    with pytest.raises(hl.InputError, match="Choose one with 'column'"):
        experiment(fiducial=tmp_path / "cl.txt")


def test_a_fits_null_is_not_a_value(tmp_path):
    Table({"ELL": ELL, "TT": np.ma.MaskedArray(ELL + 1000, ELL == 5)}).write(tmp_path / "cl.fits")
    with pytest.raises(hl.InputError, match="no finite value at l = 5"):
        experiment(fiducial=tmp_path / "cl.fits")


def test_lensing_noise_may_start_late_but_a_fiducial_may_not(tmp_path, data):
    whole = np.loadtxt(data / "lensing/planck_2018_mv_nlkk.dat")
    np.savetxt(tmp_path / "nlkk.dat", whole[8:])
    keys = {"file": tmp_path / "nlkk.dat", "column": 1, "holds": "cl"}
    with pytest.warns(hl.AnalysisWarning, match="set 'lmin: 8'"):
        noise = load_tracer_spectra(schema.SpectrumFile(**keys), tmp_path, ["00"], 100)["00"]
    assert np.array_equal(noise[8:], whole[8:, 1])
    np.testing.assert_allclose(noise[2:8], whole[2:8, 1], rtol=0.011)
    with pytest.raises(hl.InputError, match="starts at l = 8"):
        load_tracer_spectra(schema.Fiducial(**keys), tmp_path, ["00"], 100)


def test_the_default_fiducial_is_its_table_as_a_user_would_read_it():
    path = Path(planck_2018.__file__).with_suffix(".txt")
    for name, values in read_spectra(path).items():
        assert np.array_equal(planck_2018.planck_table()[name], values)


def nested_aliases(level):
    lines = ["a0: &a0 {x: 1}"]
    lines += [f"a{n}: &a{n} " + level.format(", ".join([f"*a{n - 1}"] * 9)) for n in range(1, 12)]
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (nested_aliases("[{}]"), "its aliases expand"),
        (nested_aliases("{{<<: [{}]}}"), "its aliases expand"),
        ("a: &a [1, *a]", "an alias of itself"),
        ("a: !!float x", "not valid YAML"),
        ("a: !!bool x", "not valid YAML"),
    ],
)
def test_yaml_that_cannot_be_built_is_refused(tmp_path, content, message):
    (tmp_path / "e.yaml").write_text(content)
    with pytest.raises(hl.InputError, match=rf"e\.yaml.*{message}"):
        read_yaml(tmp_path / "e.yaml")


def test_yaml_keeps_names_as_they_were_written(tmp_path):
    content = "a: &a {channel: 090, day: 2024-13-45}\nb: {<<: *a, channel: 0.50}\nc: {070: 010, 100: 0.50}"
    (tmp_path / "e.yaml").write_text(content)
    assert read_yaml(tmp_path / "e.yaml") == {
        "a": {"channel": "090", "day": "2024-13-45"},
        "b": {"channel": "0.50", "day": "2024-13-45"},
        "c": {"070": 10, 100: 0.5},
    }
