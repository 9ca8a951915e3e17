"""Maps and masks as people have them give the clean file's values, or a message that names the cause."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

import hybrid_likelihood as hl
from tests.config.files import MASK, NPIX, NSIDE, SKY, experiment, first_map, variances, write

T = SKY[0]
KEEP = MASK > 0


def under_mask(value):
    """Return the temperature map with this value in its masked pixels."""
    return np.where(KEEP, T, value)


def mask_of(**keys):
    """Return the mask that an experiment with these settings uses."""
    return experiment(**keys).analysis.survey.masks[0]


#: Each case's values, healpy's options for writing them, and the map's settings.
MAPS = {
    "nested": (hp.reorder(T, r2n=True), dict(nest=True), dict(unit="uK")),
    "float32": (T, dict(dtype=np.float32), dict(unit="uk")),
    "K_CMB": (T / 1e6, dict(column_units="K_CMB"), {}),
    "Kcmb, also stated": (T / 1e6, dict(column_units="Kcmb"), dict(unit="K")),
    "WMAP's mK": (T / 1e3, dict(column_units="mK,thermodynamic"), {}),
    "muK": (T, dict(column_units="muK"), {}),
    "micro sign": (T, dict(column_units="unknown"), dict(unit="\u00b5K")),
    "partial": (under_mask(hp.UNSEEN), dict(partial=True), dict(unit="uK")),
    "partial, nested": (hp.reorder(under_mask(hp.UNSEEN), r2n=True), dict(partial=True, nest=True), dict(unit="uK")),
    "by name": ([MASK, T], dict(column_names=["A", "CLEAN"]), dict(unit="uK", column="clean")),
    "by number": ([MASK, T], dict(column_names=["A", "B"]), dict(unit="uK", column=1)),
    "by usual name": ([MASK, T], dict(column_names=["HITS", "I_STOKES"]), dict(unit="uK")),
    "UNSEEN": (under_mask(hp.UNSEEN), {}, dict(unit="uK")),
    "NaN": (under_mask(np.nan), {}, dict(unit="uK")),
    "huge": (under_mask(1e300), {}, dict(unit="uK")),
}


@pytest.mark.parametrize("name", ["map.fits", "map.fits.gz"])
@pytest.mark.parametrize("case", MAPS)
def test_a_map_is_read_as_the_clean_one(tmp_path, case, name):
    values, options, keys = MAPS[case]
    sky = experiment({"file": write(tmp_path / name, values, **options), **keys}).read_maps()
    assert np.isfinite(sky).all()
    np.testing.assert_allclose(sky[KEEP], T[KEEP], rtol=1e-12)


def test_arrays_of_any_byte_order_are_in_microkelvin_and_are_not_changed():
    big_endian = under_mask(np.nan).astype(">f4")
    np.testing.assert_array_equal(experiment({"file": big_endian}).read_maps(), under_mask(0))
    assert np.isnan(big_endian).any()


#: Maps that are refused, by the words of the message. Each has the three parts of a case in MAPS.
BAD_MAPS = {
    "does not give its unit": (T, {}, {}),
    "read in mK, has an rms": (T, {}, dict(unit="mK")),
    "read in uK, has an rms": (T / 1e3, {}, dict(unit="uK")),
    "the header says K": (T, dict(column_units="K"), dict(unit="uK")),
    "K_RJ": (T, dict(column_units="K_RJ"), {}),
    r"2 bad pixels .* \[0, 5\]": (np.where(np.isin(np.arange(NPIX), [0, 5]), hp.UNSEEN, T), {}, dict(unit="uK")),
    r"0 \(A\), 1 \(B\)": ([T, T], dict(column_names=["A", "B"]), dict(unit="uK")),
    "no column 'X'": (T, {}, dict(unit="uK", column="X")),
    "has nside 4": (T[:192], {}, dict(unit="uK")),
    "header of .* says ring": (T, {}, dict(unit="uK", ordering="NEST")),
}


@pytest.mark.parametrize("message", BAD_MAPS)
def test_a_bad_map_is_named(tmp_path, message):
    values, options, keys = BAD_MAPS[message]
    with pytest.raises(hl.InputError, match=message) as error:
        experiment({"file": write(tmp_path / "sky.fits", values, **options), **keys}).read_maps()
    assert "sky.fits" in str(error.value)


def test_files_that_are_not_maps_are_named(tmp_path):
    path = tmp_path / "x.fits"
    fits.writeto(path, np.ones((12, 64)))
    with pytest.raises(hl.InputError, match="flat image with no celestial WCS"):
        experiment({"file": path})
    write(path, T)
    fits.delval(path, "ORDERING", ext=1)
    with pytest.raises(hl.InputError, match="no ORDERING"):
        experiment({"file": path})
    path.write_bytes(path.read_bytes()[:7000])
    with pytest.raises(hl.InputError, match="truncated"):
        experiment({"file": path, "ordering": "ring", "unit": "uK"}).read_maps()
    with pytest.raises(hl.InputError, match=r"absent\.fits is not a file"):
        experiment({"file": tmp_path / "absent.fits"}).read_maps()


@pytest.mark.parametrize("fields", ["QU", "TQU"])
def test_an_iau_file_has_its_u_reversed(tmp_path, fields):
    path = write(tmp_path / "m.fits", SKY * [[1], [1], [-1]], extra_header=[("POLCCONV", "IAU")], column_units="uK")
    np.testing.assert_array_equal(experiment({"file": path}, fields=fields).read_maps(), SKY[-len(fields) :])


#: Each case's values, and healpy's options for writing them.
MASKS = {
    "uint8": (MASK, dict(dtype=np.uint8)),
    "255": (255 * MASK, dict(dtype=np.uint8)),
    "bool": (KEEP, dict(dtype=bool)),
    "nested": (hp.reorder(MASK, r2n=True), dict(nest=True)),
    "finer": (hp.ud_grade(MASK, 4 * NSIDE), {}),
    "UNSEEN": (np.where(KEEP, 1, hp.UNSEEN), {}),
    "three columns": ([MASK, T, T], {}),
}


@pytest.mark.parametrize("case", MASKS)
def test_a_mask_is_read_as_the_clean_one(tmp_path, case):
    values, options = MASKS[case]
    read = experiment(mask=write(tmp_path / "mask.fits", values, **options))
    np.testing.assert_array_equal(read.analysis.survey.masks[0], MASK)
    assert read.fingerprints == experiment().fingerprints


def test_masks_at_another_resolution_never_unmask_anything():
    fine_mask = hp.ud_grade(0.5 * MASK, 2 * NSIDE)
    fine_mask[0] = 0
    expected = 0.5 * MASK
    expected[0] = 0
    assert np.array_equal(mask_of(mask=fine_mask), expected)
    assert np.array_equal(mask_of(nside=16), hp.ud_grade(MASK, 16))


def test_a_mask_in_other_coordinates_is_turned(tmp_path):
    galactic = mask_of(nside=32, mask={"galactic_cut_deg": 20})
    equatorial = mask_of(nside=32, mask={"galactic_cut_deg": 20}, coordinates="C")
    galactic_centre = hp.ang2pix(32, 266.4, -28.9, lonlat=True)
    assert equatorial[galactic_centre] == 0

    path = write(tmp_path / "mask.fits", galactic, coord="G")
    with pytest.warns(hl.AnalysisWarning, match="turned"):
        rotated = mask_of(nside=32, mask=path, coordinates="Equatorial")
    assert np.mean(rotated != equatorial) < 0.02
    assert np.mean(galactic != equatorial) > 0.3

    with pytest.raises(hl.InputError, match="do not give theirs"):
        experiment({"file": write(tmp_path / "m.fits", T)}, mask=write(tmp_path / "e.fits", MASK, coord="E"))


@pytest.mark.parametrize(
    ("mask", "message"), [(0 * MASK, "empty"), (3 * MASK, "from 0 to 3"), (MASK[:-1], "767 pixels")]
)
def test_a_bad_mask_is_named(mask, message):
    with pytest.raises(hl.InputError, match=message):
        experiment(mask=mask)


def test_hits_and_variances_come_from_the_map_s_own_file(tmp_path):
    hits = np.arange(1.0, NPIX + 1)
    variance = 9 * hits.mean() / hits
    path = write(
        tmp_path / "m.fits",
        [T / 1e3, hits, variance / 1e6],
        column_names=["TEMPERATURE", "N_OBS", "II_COV"],
        column_units=["mK", "counts", "(mK_CMB)^2"],
    )
    for noise in ({"rms": 3, "hits": {"column": "N_OBS"}}, {"rms": 3, "hits": path}, {"variance": {"column": 2}}):
        np.testing.assert_allclose(variances({"file": path, "noise": noise})[0], variance, rtol=1e-6)


def test_a_variance_without_a_unit_is_refused_unless_the_map_is_in_microkelvin(tmp_path):
    noise = {"variance": write(tmp_path / "v.fits", np.full(NPIX, 4.0))}
    assert (variances({"unit": "uK", "noise": noise})[0] == 4).all()
    with pytest.raises(hl.InputError, match="unit of its variances"):
        first_map({"unit": "mK", "noise": noise})


def test_pixels_with_no_hits_are_masked():
    with pytest.warns(hl.AnalysisWarning, match="3 pixels outside the mask have no hits"):
        survey = experiment({"noise": {"rms": 2, "hits": np.arange(NPIX) > 2}}).analysis.survey
    assert np.array_equal(survey.masks[0], MASK * (np.arange(NPIX) > 2))
    assert (survey[0].fields[0].noise.variance == 4).all()
