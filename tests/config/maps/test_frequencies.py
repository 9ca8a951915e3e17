"""Units of intensity and antenna temperature, and the bandpasses that convert them."""

import numpy as np
import pytest
from astropy import units as u

import hybrid_likelihood as hl
from hybrid_likelihood.config import schema
from hybrid_likelihood.config.maps.frequencies import load_bandpass
from hybrid_likelihood.config.maps.sky_maps import read_sky
from hybrid_likelihood.io.units import parse_unit
from hybrid_likelihood.remarks import collecting
from tests.config.files import SKY, experiment, write

GHZ = np.linspace(120, 170, 26)
RESPONSE = np.exp(-(((GHZ - 145) / 15) ** 2))


def uk_per_unit(unit, frequency):
    """As `read_maps` applies it, but with no check of the level."""
    made = experiment({"file": SKY[0], "unit": unit, "frequency": frequency})
    one = made.analysis.survey[0]
    return np.median(read_sky(made._entries["maps[0]"], one.stokes, one.masks)[0] / SKY[0])


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("MJy sr-1", ("MJy/sr", 1)),
        ("MJY/SR", ("MJy/sr", 1)),
        ("MJy^2/sr^2", ("MJy/sr", 2)),
        ("(kJy/sr)^-2", ("kJy/sr", -2)),
        ("uK_RJ", ("uK_RJ", 1)),
        ("mK, antenna", ("mK_RJ", 1)),
        ("K-CMB", ("K", 1)),
        ("\u00b5K\u207b\u00b2", ("uK", -2)),
        ("1/(K_CMB^2)", ("K", -2)),
        ("mJy/sr", None),
        ("Jy/beam", None),
        ("1/K", None),
    ],
)
def test_units_are_told_apart(text, unit):
    assert parse_unit(text) == unit


@pytest.mark.parametrize("ghz", [30, 217, 545])
def test_a_single_frequency_converts_as_astropy_does(tmp_path, ghz):
    per_k = (1 * u.K).to(u.MJy / u.sr, u.thermodynamic_temperature(ghz * u.GHz, 2.7255 * u.K))
    in_rj = per_k.to(u.K, u.brightness_temperature(ghz * u.GHz))
    for unit, size in (("MJy/sr", per_k.value), ("K_RJ", in_rj.value)):
        path = write(tmp_path / "m.fits", SKY[0] * size / 1e6, column_units=unit)
        np.testing.assert_allclose(experiment({"file": path, "frequency": f"{ghz} GHz"}).read_maps(), SKY[0], 1e-6)
        with pytest.raises(hl.InputError, match=f"'{unit}' is not one of CMB temperature. Add the map's 'frequency'"):
            experiment({"file": path}).read_maps()


@pytest.mark.parametrize(("ghz", "published"), [(143, 371.74), (353, 287.45), (545, 58.04), (857, 2.27)])
def test_planck_s_bandpasses_give_its_published_conversions(data, ghz, published):
    """In MJy/sr for 1 K_CMB, from Planck 2013 results IX, table 6. At 857 GHz its error is 0.03."""
    band = {"file": data / "planck_instrument/HFI_RIMO_R3.00.fits", "hdu": f"BANDPASS_F{ghz}", "GHz": ghz}
    assert 1e6 / uk_per_unit("MJy/sr", band) == pytest.approx(published, rel=3e-3, abs=0.03)


def test_a_file_of_many_bandpasses_lists_them_and_the_wrong_one_is_noticed(data):
    rimo = data / "planck_instrument/LFI_RIMO_R3.31.fits"
    with pytest.raises(hl.InputError, match=r"several bandpasses.*BANDPASS_030, BANDPASS_044"):
        uk_per_unit("K_RJ", rimo)
    with pytest.raises(hl.InputError, match=r"centred on 28\.\d* GHz"):
        uk_per_unit("K_RJ", {"file": rimo, "hdu": "BANDPASS_030", "GHz": 70})


TABLES = {
    "plain": ("", "{:g} {:.8f}", 1),
    "falling, in Hz": ("freq [Hz],response\n", "{:g},{:.8f}", 1e9),
    "wavenumbers": ("My filter\n\nWAVENUMBER;T\n", "{:.8f};{:.8f}", 1 / 29.9792458),
    "response first": ("# response nu_GHz\n", "{1:.8f}\t{0:g}", 1),
}


@pytest.mark.parametrize("case", TABLES)
def test_every_layout_of_a_bandpass_gives_the_same_conversion(tmp_path, case):
    header, row, scale = TABLES[case]
    rows = [row.format(ghz * scale, value) for ghz, value in zip(GHZ, RESPONSE, strict=True)]
    (tmp_path / "band.txt").write_text(header + "\r\n".join(rows[:: -1 if "falling" in case else 1]), "utf-16")
    x = GHZ / (2.7255 * 20.8366191)
    for response, weights in (("radiance", RESPONSE * GHZ**2), ("rj", RESPONSE)):
        expected = np.trapezoid(weights) / np.trapezoid(weights * (x / 2 / np.sinh(x / 2)) ** 2)
        assert uk_per_unit("uK_RJ", {"file": tmp_path / "band.txt", "response": response}) == pytest.approx(expected)


def test_a_bad_bandpass_is_named():
    cases = {"centred on 1.45e.11 GHz": [GHZ * 1e9, RESPONSE], "linear response": [GHZ, np.log(RESPONSE / 2)]}
    for message, columns in cases.items():
        with pytest.raises(hl.InputError, match=message):
            uk_per_unit("K_RJ", np.transpose(columns))
    with pytest.raises(hl.InputError, match="nominal frequency"):
        uk_per_unit("MJy/sr", np.c_[GHZ, RESPONSE])


@pytest.mark.parametrize(
    ("header", "columns", "keys"),
    [
        ("nu,error,response", [GHZ, GHZ / 1e4, RESPONSE], {}),
        ("index,nu/THz,T", [np.arange(26), GHZ / 1e3, RESPONSE], {}),
        ("", [np.arange(26), GHZ, RESPONSE], None),
        ("", [GHZ, RESPONSE, RESPONSE**2], None),
        ("", [GHZ, RESPONSE, 0.02 + 0 * GHZ], {}),
        ("transmission,x", [RESPONSE, GHZ], {}),
        ("wavelength [mm],T", [299.792458 / GHZ, RESPONSE], {}),
        ("freq,wavelength,S21 [dB]", [GHZ, 299.792458 / GHZ, 10 * np.log10(RESPONSE)], {"column": "S21"}),
        ("GHz,det1,det2", [GHZ, RESPONSE**2, RESPONSE], None),
        ("GHz,det1,det2", [GHZ, RESPONSE**2, RESPONSE], {"column": "det2"}),
    ],
)
def test_the_response_is_found_by_name_or_asked_for(tmp_path, header, columns, keys):
    np.savetxt(tmp_path / "band.csv", np.column_stack(columns), delimiter=",", header=header, comments="")
    setting = schema.Frequency(file="band.csv", **(keys or {}))
    if keys is None:
        with pytest.raises(hl.InputError, match="Say which is the response with 'column'"):
            load_bandpass(setting, tmp_path)
    else:
        centre = np.trapezoid(GHZ * RESPONSE) / np.trapezoid(RESPONSE)
        assert load_bandpass(setting, tmp_path).centre_ghz == pytest.approx(centre)


@pytest.mark.parametrize(("response", "power", "words"), [(None, 0, "radiance, by default"), ("rj", -2, "rj")])
def test_the_convention_and_the_centre_of_act_s_passband_are_reported(data, response, power, words):
    path = data / "act_instrument/bandpass_pa5_f090.txt"
    ghz, values, _ = np.loadtxt(path).T
    centre = np.trapezoid(values * ghz ** (power + 1), ghz) / np.trapezoid(values * ghz**power, ghz)
    with collecting() as remarks:
        experiment({"frequency": {"file": path, "response": response}})
    reading = remarks.readings["maps[0].frequency"][0]
    assert f"centred on {centre:.5g} GHz" in reading and f"(response: {words})" in reading
