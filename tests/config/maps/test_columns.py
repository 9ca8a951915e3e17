"""Which column is taken for what, in one file or several."""

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hybrid_likelihood as hl
from hybrid_likelihood.io.maps.map_columns import WantedColumns
from tests.config.files import MASK, NPIX, SKY, experiment, first_map, write

T, Q, U = SKY
NARROW = MASK * (np.arange(NPIX) % 5 > 0)
HITS = 1.0 + np.arange(NPIX) % 7


def masks(mask, fields="TQU"):
    return first_map({}, mask=mask, fields=fields).masks


@pytest.mark.parametrize("fields", ["QU", "TQU"])
def test_stokes_maps_may_come_in_separate_files_of_any_unit_and_ordering(tmp_path, fields):
    files = {
        "T": write(tmp_path / "i.fits", T / 1e6, column_units="K_CMB"),
        "Q": write(tmp_path / "q.fits", hp.reorder(Q, r2n=True) / 1e3, nest=True, column_units="mK"),
        "U": write(tmp_path / "u.fits", -U, column_units="uK", extra_header=[("POLCCONV", "IAU")]),
    }
    entry = {"file": [files[letter] for letter in fields]}
    np.testing.assert_allclose(experiment(entry, fields=fields).read_maps(), SKY[-len(fields) :])


def test_names_win_over_the_order_of_files_and_a_column_serves_for_each(tmp_path):
    q_file = write(tmp_path / "Q.fits", [HITS, Q], column_names=["N_OBS", "Stokes Q"])
    u_file = write(tmp_path / "U.fits", [HITS, U], column_names=["N_OBS", "Stokes U"])
    by_name = experiment({"file": [u_file, q_file], "unit": "uK"}, fields="QU")
    by_column = experiment({"file": [q_file, u_file], "unit": "uK", "column": 1}, fields="QU")
    assert np.array_equal(by_name.read_maps(), [Q, U])
    assert np.array_equal(by_column.read_maps(), [Q, U])


def test_t_may_have_one_file_and_q_and_u_another(tmp_path):
    t_file = write(tmp_path / "t.fits", T)
    qu_file = write(tmp_path / "qu.fits", [Q, U])
    two_files = experiment({"file": [t_file, qu_file], "unit": "uK"}, fields="TQU")
    assert np.array_equal(two_files.read_maps(), SKY)

    other_t_file = write(tmp_path / "t2.fits", 2 * T)
    assert np.array_equal(two_files.read_maps([[other_t_file, qu_file]])[0], 2 * T)


def test_files_that_do_not_belong_together_are_refused(tmp_path):
    q_file = write(tmp_path / "q.fits", Q, coord="G", column_units="uK")
    u_file_by_message = {
        "one file twice": q_file,
        "galactic in .*q.fits and equatorial in": write(tmp_path / "c.fits", U, coord="C"),
        "differ in their nside": write(tmp_path / "n.fits", U[:192]),
        "u.fits does not give its unit": write(tmp_path / "u.fits", U),
    }
    for message, u_file in u_file_by_message.items():
        with pytest.raises(hl.InputError, match=message):
            experiment({"file": [q_file, u_file]}, fields="QU").read_maps()


def test_a_known_name_is_never_overruled_by_its_place(tmp_path):
    template = write(tmp_path / "t.fits", [T, HITS], column_names=["TEMPERATURE", "N_OBS"])
    with pytest.raises(hl.InputError, match=r"0 \(TEMPERATURE\), 1 \(N_OBS\), and \[Q, U\] is needed"):
        experiment(fields="QU", templates=[template])
    polarised = write(tmp_path / "v.fits", [HITS, 0.1 * HITS, 2 * HITS], column_names=["QQ", "QU", "UU"])
    for variance in (polarised, {"file": polarised, "column": ["QQ", "QU", "UU"]}):
        with pytest.raises(hl.InputError, match=r"\[TT, QQ, QU, UU\]"):
            experiment({"noise": {"variance": variance}}, fields="TQU")
    with pytest.raises(hl.InputError, match="II_COV"):
        experiment({"noise": {"rms": 1, "hits": write(tmp_path / "h.fits", HITS, column_names=["II_COV"])}})
    shuffled = {"file": polarised, "column": ["UU", "QQ", "QU"]}
    noise = first_map({"noise": {"variance": shuffled}}, fields="QU").fields[0].noise
    np.testing.assert_allclose(noise.anisotropy, [-0.5 * HITS, 0.1 * HITS], rtol=1e-6)


def test_healpy_s_default_names_do_not_bind_variances(tmp_path):
    noise = {"variance": write(tmp_path / "v.fits", [HITS, 2 * HITS, 4 * HITS])}
    fields = first_map({"noise": noise}, fields="TQU").fields
    np.testing.assert_allclose([field.noise.variance for field in fields], [HITS, 3 * HITS])


@given(st.permutations(["I_STOKES", "Q_Polarization", "stokes u", "HITS", "QQ_COV", "anything"]))
def test_columns_are_found_in_any_order(names):
    numbers, _ = WantedColumns([["T", "Q", "U"]], [["T", "Q", "U"]]).find(names, "")
    assert [names[k] for k in numbers] == ["I_STOKES", "Q_Polarization", "stokes u"]


def test_q_and_u_get_their_own_mask_columns(tmp_path):
    u_mask = MASK * (np.arange(NPIX) % 3 > 0)
    path = write(tmp_path / "m.fits", [MASK, NARROW, u_mask])
    assert np.array_equal(masks(path), [MASK, NARROW * u_mask])
    assert np.array_equal(masks(path, "QU"), [NARROW * u_mask])
    assert np.array_equal(masks({"file": path, "column": 0}), [MASK, MASK])

    empty = np.zeros(NPIX)
    with pytest.warns(hl.AnalysisWarning, match="Q and U get the file's temperature mask"):
        assert np.array_equal(masks(write(tmp_path / "z.fits", [MASK, empty, empty])), [MASK, MASK])


def test_a_full_smica_file_gives_its_masks(tmp_path):
    names = ["I_STOKES", "Q_STOKES", "U_STOKES", "TMASK", "PMASK", "I_STOKES_INP"]
    path = write(tmp_path / "smica.fits", [*SKY / 1e6, MASK, NARROW, T], column_names=names, column_units="K_CMB")
    assert np.array_equal(masks(path), [MASK, NARROW])


def test_a_mask_in_wmap_s_second_column_is_suggested(tmp_path):
    names = dict(column_names=["TEMPERATURE", "N_OBS"], column_units=["mK", "counts"])
    for first in (0 * MASK, 7 * MASK, T):
        with pytest.raises(hl.InputError, match="try 'column: N_OBS'"):
            masks(write(tmp_path / "m.fits", [first, NARROW], **names))
    with pytest.warns(hl.AnalysisWarning, match="another in N_OBS"):
        masks(write(tmp_path / "m.fits", [MASK, NARROW], **names))
    assert np.array_equal(masks({"file": tmp_path / "m.fits", "column": "N_OBS"}, "QU"), [NARROW])


@pytest.mark.parametrize(("values", "unit"), [(T / 1e6, None), (T / 1e3, None), (T, None), (T / 1e6 + 0.01, "K_CMB")])
def test_a_sky_map_is_no_mask(tmp_path, values, unit):
    with pytest.raises(hl.InputError, match=r"sky\.fits .* as a map of the sky would"):
        masks(write(tmp_path / "sky.fits", values, column_units=unit), "T")


def test_masks_in_a_list_multiply(tmp_path):
    files = [write(tmp_path / "a.fits", 0.5 * MASK), write(tmp_path / "b.fits", np.arange(NPIX) % 5 > 0)]
    for mask in (files, {"file": files}):
        assert np.array_equal(masks(mask), [0.5 * NARROW] * 2)


def test_skycoord_turns_a_mask_as_coordsys_does(tmp_path):
    skycoord_file = write(tmp_path / "w.fits", MASK, extra_header=[("SKYCOORD", "Galactic")])
    coordsys_file = write(tmp_path / "p.fits", MASK, coord="G")
    with pytest.warns(hl.AnalysisWarning, match="turned"):
        by_skycoord = first_map({}, mask=skycoord_file, coordinates="C")
        by_coordsys = first_map({}, mask=coordsys_file, coordinates="C")
    assert np.array_equal(by_skycoord.masks, by_coordsys.masks)
    assert not np.array_equal(by_skycoord.masks[0], MASK)
