"""Beams and beam windows, as Planck and others publish them."""

import gzip

import numpy as np
import pytest
from astropy.io import fits

import hybrid_likelihood as hl
from hybrid_likelihood.likelihood.effects.beam_modes import BeamModes, read_beam_modes
from hybrid_likelihood.likelihood.effects.effect import EffectContext
from tests.config.files import LMAX, first_map

ELL = np.arange(40)
BEAM = np.exp(-(ELL**2) / 900)


def transfers(beam, **keys):
    """Return the beam b_l that each field gets from this setting: one for T, and one for Q and U."""
    observed = first_map({"beam": beam, "pixel_window": False}, **keys)
    return [field.transfer for field in observed.fields]


def write_csv(path, header, columns):
    """Write a table whose first column is the multipole."""
    np.savetxt(path, np.column_stack([ELL, *columns]), delimiter=",", header=header, comments="")
    return path


def test_planck_s_window_is_read_as_the_square_of_a_beam(data):
    keys = dict(fields="TQU", nside=512, lmax=1000, mask="none")
    window_file = data / "planck_instrument/Wl_R3.01_plikmask_143hm1x143hm2.fits"
    from_window = transfers(window_file, **keys)
    from_beam = transfers(data / "planck_instrument/Bl_TEB_R3.01_fullsky_143x143.fits", **keys)
    for transfer, beam, kind in zip(from_window, from_beam, ("TT", "EE"), strict=True):
        window = fits.getdata(window_file, kind)[f"{kind}_2_{kind}"][0]
        np.testing.assert_allclose(transfer[:1001] ** 2, window[:1001], rtol=1e-6)
        assert transfer[1000] == pytest.approx(beam[1000], rel=0.01)


def test_any_table_can_say_what_it_holds(tmp_path):
    np.savetxt(tmp_path / "plain.txt", np.c_[ELL, BEAM**2])
    np.savetxt(tmp_path / "named.txt", np.c_[ELL, BEAM**2], header="l B_l^2")
    for beam in (
        {"file": tmp_path / "plain.txt", "holds": "W_l"},
        {"file": BEAM**2, "holds": "wl"},
        tmp_path / "named.txt",
    ):
        np.testing.assert_allclose(transfers(beam)[0][: LMAX + 1], BEAM[: LMAX + 1])


@pytest.mark.parametrize(("name", "header"), [("beam.txt", "l W_l"), ("Wl_143.txt", "")])
def test_a_table_that_may_hold_either_is_refused_until_it_says(tmp_path, name, header):
    np.savetxt(tmp_path / name, np.c_[ELL, BEAM], header=header)
    with pytest.raises(hl.InputError, match="Add 'holds: wl'"):
        transfers(tmp_path / name)
    np.testing.assert_allclose(transfers({"file": tmp_path / name, "holds": "bl"})[0][:20], BEAM[:20])


def test_an_instrument_model_lists_its_beams(data):
    lfi = data / "planck_instrument/LFI_RIMO_R3.31.fits"
    hfi = data / "planck_instrument/HFI_RIMO_R3.00.fits"
    with pytest.raises(hl.InputError, match="Choose one with 'hdu', from: BEAMWF_030X030, BEAMWF_044"):
        transfers(lfi)
    with pytest.raises(hl.InputError, match="holds no beams"):
        transfers(hfi)

    (transfer,) = transfers({"file": lfi, "hdu": "BEAMWF_070X070"})
    published = fits.getdata(lfi, "BEAMWF_070X070")["BL"]
    assert np.array_equal(transfer, published[: len(transfer)])


def test_a_file_is_called_damaged_only_when_it_is(tmp_path):
    whole = tmp_path / "b.fits"
    columns = [fits.Column("FLAG", "1A", array=["F"] * 400), fits.Column("BL", "D", array=np.ones(400))]
    fits.BinTableHDU.from_columns(columns).writeto(whole)
    assert (transfers(whole)[0] == 1).all()

    gzipped = tmp_path / "b.txt.gz"
    text = "".join(f"{ell} 1\n" for ell in ELL)
    gzipped.write_bytes(gzip.compress(text.encode()))
    assert (transfers(gzipped)[0] == 1).all()

    truncated = tmp_path / "cut.fits"
    truncated.write_bytes(whole.read_bytes()[:6500])
    with pytest.raises(hl.InputError, match="truncated or damaged"):
        transfers(truncated)


NARROW = BEAM**0.5


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("l TT EE BB", [BEAM, NARROW, NARROW]),
        ("l beam_T beam_pol", [BEAM, NARROW]),
        ("l,E,T", [NARROW, BEAM]),
        ("ell err bl_P bl_T", [BEAM / 2, NARROW, BEAM]),
        ("l T^2 pol^2", [BEAM**2, NARROW**2]),
    ],
)
def test_each_field_takes_the_column_that_is_named_for_it(tmp_path, header, columns):
    np.savetxt(tmp_path / "beam.txt", np.column_stack([ELL, *columns]), header=header)
    temperature, polarisation = transfers(tmp_path / "beam.txt", fields="TQU")
    np.testing.assert_allclose([temperature[:20], polarisation[:20]], [BEAM[:20], NARROW[:20]])


@pytest.mark.parametrize(
    ("header", "columns", "keys"),
    [("ell,beam^2", [BEAM**2], {}), ("l,b1,b2", [NARROW, BEAM], {"column": "b2"}), ("", [ELL / 1e4, BEAM], {})],
)
def test_a_square_is_told_from_a_detector_and_an_error_from_a_beam(tmp_path, header, columns, keys):
    path = write_csv(tmp_path / "b.csv", header, columns)
    (transfer,) = transfers({"file": path, **keys})
    np.testing.assert_allclose(transfer[:20], BEAM[:20])


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ("theta_arcmin,B", [BEAM], "by theta_arcmin, and not by multipole"),
        ("x [arcmin],B", [BEAM], "not by multipole"),
        ("l,b2", [BEAM], "Add 'holds: wl'"),
        ("l,b1,b2", [BEAM, NARROW], "with 'column'"),
        ("l,E", [BEAM], "with 'column'"),
        ("", [BEAM, NARROW], "with 'column'"),
    ],
)
def test_a_beam_is_not_guessed(tmp_path, header, columns, message):
    path = write_csv(tmp_path / "b.csv", header, columns)
    with pytest.raises(hl.InputError, match=message):
        transfers(path)


def test_act_s_file_is_both_a_beam_and_its_modes(data):
    path = next((data / "act_instrument").glob("coadd*"))
    _, beam, *errors = np.loadtxt(path).T
    for transfer in transfers(path, fields="TQU"):
        np.testing.assert_allclose(transfer[:20], beam[:20] / beam[0])
    shared = read_beam_modes(path, 3000)
    context = EffectContext(["f090"], [], np.arange(3001), 3000, path.parent)
    by_channel = BeamModes.from_setting({"f090": path.name}, context).input_tables
    assert len(errors) == 10
    np.testing.assert_allclose(shared, errors / beam)
    np.testing.assert_allclose(by_channel, errors / beam)


def test_beam_modes_are_fractions(tmp_path):
    path = tmp_path / "modes.txt"
    np.savetxt(path, np.c_[ELL, BEAM, ELL / 100], header="l gain[%] width[%]")
    np.testing.assert_allclose(read_beam_modes(path, 30), [BEAM / 100, ELL / 1e4])
    for size, header, message in ((1e-10, "", "divide them by b_l"), (1e-3, "l b_l error", "holds a beam")):
        np.savetxt(path, np.c_[ELL, size * BEAM, size * ELL / 1e3], header=header)
        with pytest.raises(hl.InputError, match=message):
            read_beam_modes(path, 30)
