"""Units of intensity and antenna temperature, and the bandpasses that convert them."""

import numpy as np
import pytest
from astropy import units as u

import hybrid_likelihood as hl
from hybrid_likelihood.config import schema
from hybrid_likelihood.config.maps.frequencies import load_bandpass
from hybrid_likelihood.config.maps.sky_maps import read_sky
from hybrid_likelihood.io.units import parse_unit
from hybrid_likelihood.remarks import collect_remarks
from tests.config.files import SKY, experiment, write

GHZ = np.linspace(120, 170, 26)
RESPONSE = np.exp(-(((GHZ - 145) / 15) ** 2))


def uk_per_unit(unit, frequency):
    """Return the factor by which a map in this unit is multiplied. `read_maps` would refuse the resulting level."""
    converted = experiment({"file": SKY[0], "unit": unit, "frequency": frequency})
    (observed,) = converted.analysis.survey
    sky = read_sky(converted._entries["maps[0]"], observed.stokes, observed.masks)
    return np.median(sky[0] / SKY[0])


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
    intensity = (1 * u.K).to(u.MJy / u.sr, u.thermodynamic_temperature(ghz * u.GHz, 2.7255 * u.K))
    antenna_temperature = intensity.to(u.K, u.brightness_temperature(ghz * u.GHz))
    for unit, per_kelvin in (("MJy/sr", intensity.value), ("K_RJ", antenna_temperature.value)):
        path = write(tmp_path / "m.fits", SKY[0] * per_kelvin / 1e6, column_units=unit)
        sky = experiment({"file": path, "frequency": f"{ghz} GHz"}).read_maps()
        np.testing.assert_allclose(sky, SKY[0], rtol=1e-6)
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


#: Each layout's header, the format of a row, and the size of 1 GHz in the table's unit.
TABLES = {
    "plain": ("", "{:g} {:.8f}", 1),
    "falling, in Hz": ("freq [Hz],response\n", "{:g},{:.8f}", 1e9),
    "wavenumbers": ("My filter\n\nWAVENUMBER;T\n", "{:.8f};{:.8f}", 1 / 29.9792458),
    "response first": ("# response nu_GHz\n", "{1:.8f}\t{0:g}", 1),
}


@pytest.mark.parametrize("case", TABLES)
def test_every_layout_of_a_bandpass_gives_the_same_conversion(tmp_path, case):
    header, row_format, scale = TABLES[case]
    rows = [row_format.format(ghz * scale, value) for ghz, value in zip(GHZ, RESPONSE, strict=True)]
    if "falling" in case:
        rows.reverse()
    path = tmp_path / "band.txt"
    path.write_text(header + "\r\n".join(rows), encoding="utf-16")

    x = GHZ / (2.7255 * 20.8366191)  # h nu / k T_CMB
    rj_per_cmb = (x / 2 / np.sinh(x / 2)) ** 2
    for response, weights in (("radiance", RESPONSE * GHZ**2), ("rj", RESPONSE)):
        expected = np.trapezoid(weights) / np.trapezoid(weights * rj_per_cmb)
        assert uk_per_unit("uK_RJ", {"file": path, "response": response}) == pytest.approx(expected)


def test_a_bad_bandpass_is_named():
    with pytest.raises(hl.InputError, match=r"centred on 1\.45e\+11 GHz"):
        uk_per_unit("K_RJ", np.column_stack([GHZ * 1e9, RESPONSE]))
    with pytest.raises(hl.InputError, match="linear response"):
        uk_per_unit("K_RJ", np.column_stack([GHZ, np.log(RESPONSE / 2)]))
    with pytest.raises(hl.InputError, match="nominal frequency"):
        uk_per_unit("MJy/sr", np.column_stack([GHZ, RESPONSE]))


@pytest.mark.parametrize(
    ("header", "columns", "keys"),
    [
        ("nu,error,response", [GHZ, GHZ / 1e4, RESPONSE], {}),
        ("index,nu/THz,T", [np.arange(26), GHZ / 1e3, RESPONSE], {}),
        ("", [GHZ, RESPONSE, np.full(26, 0.02)], {}),
        ("transmission,x", [RESPONSE, GHZ], {}),
        ("wavelength [mm],T", [299.792458 / GHZ, RESPONSE], {}),
        ("freq,wavelength,S21 [dB]", [GHZ, 299.792458 / GHZ, 10 * np.log10(RESPONSE)], {"column": "S21"}),
        ("GHz,det1,det2", [GHZ, RESPONSE**2, RESPONSE], {"column": "det2"}),
    ],
)
def test_the_response_is_found_by_name(tmp_path, header, columns, keys):
    np.savetxt(tmp_path / "band.csv", np.column_stack(columns), delimiter=",", header=header, comments="")
    bandpass = load_bandpass(schema.Frequency(file="band.csv", **keys), tmp_path)
    centre = np.trapezoid(GHZ * RESPONSE) / np.trapezoid(RESPONSE)
    assert bandpass.centre_ghz == pytest.approx(centre)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("", [np.arange(26), GHZ, RESPONSE]),
        ("", [GHZ, RESPONSE, RESPONSE**2]),
        ("GHz,det1,det2", [GHZ, RESPONSE**2, RESPONSE]),
    ],
)
def test_the_response_is_asked_for_if_two_columns_could_hold_it(tmp_path, header, columns):
    np.savetxt(tmp_path / "band.csv", np.column_stack(columns), delimiter=",", header=header, comments="")
    with pytest.raises(hl.InputError, match="Say which is the response with 'column'"):
        load_bandpass(schema.Frequency(file="band.csv"), tmp_path)


@pytest.mark.parametrize(("response", "power", "words"), [(None, 0, "radiance, by default"), ("rj", -2, "rj")])
def test_the_convention_and_the_centre_of_act_s_passband_are_reported(data, response, power, words):
    path = data / "act_instrument/bandpass_pa5_f090.txt"
    ghz, transmission, _ = np.loadtxt(path).T
    weights = transmission * ghz**power
    centre = np.trapezoid(weights * ghz, ghz) / np.trapezoid(weights, ghz)
    with collect_remarks() as remarks:
        experiment({"frequency": {"file": path, "response": response}})
    reading = remarks.readings["maps[0].frequency"][0]
    assert f"centred on {centre:.5g} GHz" in reading
    assert f"(response: {words})" in reading
