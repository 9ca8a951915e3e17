"""Tables of spectra in every usual layout, read as a fiducial or as noise."""

import healpy as hp
import numpy as np
import pytest
from astropy.table import Table

import hybrid_likelihood as hl
from hybrid_likelihood.config import schema
from hybrid_likelihood.config.fiducial.tracer_spectra import load_tracer_spectra
from tests.config.files import LMAX, experiment, first_map
from tests.experiments import galaxies
from tests.io.text_tables import CL, DL, ELL, save_columns, spectra_text

CLASS_HEADER = "# dimensionless total lensed [l(l+1)/2pi] C_l's\n#\n# 1:l  2:TT  3:EE  4:TE  5:BB"
WITH_TABS = spectra_text("tt te ee bb", "l\tTT\tTE\tEE\tBB", separator="\t")
WITH_EMPTY_COLUMNS = spectra_text("tt te ee bb", "L,,TT,,TE,,EE,,BB", separator=",,")
LAYOUTS = {
    "CAMB": spectra_text("tt ee bb te", "#    L    TT    EE    BB    TE"),
    "CAMB, no header": spectra_text("tt ee bb te", lmin=0),
    "Planck": spectra_text("tt te ee bb", "     L    TT    TE    EE    BB"),
    "Planck, no header": spectra_text("tt te ee bb", lmin=1),
    "CLASS": spectra_text("tt ee te bb", CLASS_HEADER, factor=2.7255e6**-2),
    "commas": spectra_text("te tt bb ee", "ell,D_TE,D_TT,D_BB,D_EE", separator=","),
    "tabs, CRLF and a byte-order mark": "\ufeff" + WITH_TABS.replace("\n", "\r\n"),
    "notes and empty columns": WITH_EMPTY_COLUMNS.replace("\n", ",,ok\n"),
    "Fortran": spectra_text("tt te ee bb").replace("E", "D"),
    "decimal commas": spectra_text("tt te ee bb", "Spectra\nL;TT;TE;EE;BB", separator=";").replace(".", ","),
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
    from_healpix = experiment(fields="TQU", fiducial=tmp_path / "healpix.fits").fiducial
    from_planck = experiment(fiducial=tmp_path / "planck.fits").fiducial
    np.testing.assert_allclose(from_healpix["te"], CL["te"][:24])
    np.testing.assert_allclose(from_planck["tt"], CL["tt"][:24])


BAD_TABLES = {
    "has the shape of C_l": spectra_text("tt", spectra=CL),
    "column named C_l": spectra_text("tt", "# l C_l"),
    "Add its unit": spectra_text("tt", factor=1e-12),
    "ends at l = 11": "\n".join(spectra_text("tt").split("\n")[:11]),
    "starts at l = 30": spectra_text("tt", lmin=30),
    "goes from l = 2 to l = 4": "\n".join(spectra_text("tt").split("\n")[1::2]),
    "line 5: 'n/a'": spectra_text("tt").replace("\n5 ", "\nn/a "),
    "line 5: it has 3 values": spectra_text("tt").replace("\n5 ", "\n5 5 "),
    "no rows of numbers": "",
    "TT = -": spectra_text("tt", factor=-1),
}


@pytest.mark.parametrize("message", BAD_TABLES)
def test_a_bad_table_is_named(tmp_path, message):
    (tmp_path / "cl.txt").write_text(BAD_TABLES[message])
    with pytest.raises(hl.InputError, match=rf"fiducial: .*cl\.txt.*{message}"):
        experiment(fiducial=tmp_path / "cl.txt")


def test_a_table_s_form_and_unit_can_be_stated(tmp_path):
    (tmp_path / "cl.txt").write_text(spectra_text("tt", spectra=CL, factor=1e-12))
    fiducial = experiment(fiducial={"file": tmp_path / "cl.txt", "holds": "C_l", "unit": "K^2"}).fiducial
    np.testing.assert_allclose(fiducial["tt"], CL["tt"][:24])


def test_a_fiducial_that_ends_above_lmax_goes_on_with_planck_s_shape():
    short_spectra = {name: values[: LMAX + 1] for name, values in CL.items()}
    for name, values in experiment(fields="TQU", fiducial=short_spectra).fiducial.items():
        np.testing.assert_allclose(values, CL[name][:24])


def test_a_noise_table_holds_d_l(tmp_path):
    noise = {"noise": {"spectrum": tmp_path / "nl.txt"}}
    np.savetxt(tmp_path / "nl.txt", np.c_[ELL, 3 * ELL * (ELL + 1) / (2 * np.pi)])
    np.testing.assert_allclose(first_map(noise, fields="TQU").noise.spectrum(23)[2:], np.tile([3, 6, 6], (22, 1)))
    np.savetxt(tmp_path / "nl.txt", np.c_[ELL, 3 + 0 * ELL])
    with pytest.raises(hl.InputError, match="does not rise"):
        first_map(noise)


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
    (tmp_path / "cl.txt").write_text(spectra_text("tt tt", header))
    with pytest.raises(hl.InputError, match="Choose one with 'column'"):
        experiment(fiducial=tmp_path / "cl.txt")


def test_a_fits_null_is_not_a_value(tmp_path):
    Table({"ELL": ELL, "TT": np.ma.MaskedArray(ELL + 1000, ELL == 5)}).write(tmp_path / "cl.fits")
    with pytest.raises(hl.InputError, match="no finite value at l = 5"):
        experiment(fiducial=tmp_path / "cl.fits")


def test_lensing_noise_may_start_late_but_a_fiducial_may_not(tmp_path, data):
    published = np.loadtxt(data / "lensing/planck_2018_mv_nlkk.dat")
    np.savetxt(tmp_path / "nlkk.dat", published[8:])
    keys = {"file": tmp_path / "nlkk.dat", "column": 1, "holds": "cl"}
    with pytest.warns(hl.AnalysisWarning, match="set 'lmin: 8'"):
        noise = load_tracer_spectra(schema.SpectrumFile(**keys), tmp_path, ["00"], 100)["00"]
    assert np.array_equal(noise[8:], published[8:, 1])
    np.testing.assert_allclose(noise[2:8], published[2:8, 1], rtol=0.011)
    with pytest.raises(hl.InputError, match="starts at l = 8"):
        load_tracer_spectra(schema.Fiducial(**keys), tmp_path, ["00"], 100)


def test_the_noise_of_the_lensing_potential_is_not_the_convergences(tmp_path):
    entry = {
        "tracer": "convergence",
        "noise": {"spectrum": save_columns(tmp_path, "L nl_pp", ELL[:30], np.full(30, 1e-7))},
    }
    with pytest.raises(hl.InputError, match="lensing potential"):
        galaxies.experiment(entry)
