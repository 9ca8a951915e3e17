"""The settings and files of large-scale structure."""

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from tests.experiments import galaxies
from tests.experiments.galaxies import (
    COUNTS,
    ELL,
    FIDUCIAL,
    MASK,
    REDSHIFTS,
    SELECTION,
    SHAPE,
    SHEAR,
    WEIGHT,
    X,
    experiment,
)

AREA = 4 * np.pi / X.size
SKY = galaxies.sky(np.random.default_rng(0))


def variance(entry, **keys):
    """The variance of a map's noise in each pixel, with NaN under the mask."""
    observed = experiment(entry, **keys).analysis.survey[0]
    return np.where(observed.masks[0] > 0, observed.fields[0].noise.variance, np.nan)


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        (COUNTS, 1 / (80 * SELECTION)),
        (COUNTS | {"noise": {"dispersion": 1}, "file": 30 * SELECTION}, 1 / (30 * SELECTION)),
        (COUNTS | {"noise": {"per_arcmin2": 0.01, "dispersion": 2}}, 2 / (0.01 * AREA * 3437.7468**2 * SELECTION)),
        (COUNTS | {"tracer": "density"}, 1 / (80 * SELECTION)),
        (SHEAR, 0.25**2 / np.where(WEIGHT, WEIGHT, np.nan)),
        ({"tracer": "shear", "noise": {"sigma_e": 0.3, "mean_count": 10}}, 0.009),
        ({"tracer": "shear", "noise": {"rms": 0.1}}, 0.01),
        ({"tracer": "shear", "noise": {"variance": SELECTION}}, SELECTION),
        ({"tracer": "convergence", "noise": {"inverse_variance": SELECTION}}, 1 / SELECTION),
    ],
)
def test_the_noise_is_what_its_keys_say(entry, expected):
    keys = {"fiducial": {"00": FIDUCIAL["00"], "ee": FIDUCIAL["ee"]}}
    np.testing.assert_allclose(variance(entry, **keys), np.where(MASK, expected, np.nan), rtol=1e-5)


def test_finer_counts_add_up_and_finer_shears_average():
    rng = np.random.default_rng(0)
    counts = rng.poisson(5, 4 * X.size)
    weight = rng.uniform(1, 9, 4 * X.size)
    keys = {"signal_lmax": None}
    entry = {"tracer": "counts", "file": counts, "noise": {"mean_count": 5}}
    np.testing.assert_allclose(experiment(entry, **keys).read_maps(), hp.ud_grade(counts * 4.0, 8))
    assert np.nanmax(variance(entry, **keys)) == pytest.approx(1 / 20)
    shear_variance = variance(SHEAR | {"file": rng.standard_normal((2, weight.size)), "weight": weight}, **keys)
    np.testing.assert_allclose(shear_variance[MASK > 0], hp.ud_grade(0.25**2 / weight, 8)[MASK > 0] / 4, rtol=1e-5)


def test_pixels_with_no_value_are_masked_with_a_warning():
    with pytest.warns(hl.AnalysisWarning, match="3 pixels outside the mask have no value"):
        galaxy_survey = experiment(COUNTS | {"file": np.r_[np.full(3, np.nan), SKY[0][3:]]})
    assert not galaxy_survey.analysis.survey[0].masks[0][:3].any()


@pytest.mark.parametrize(("convention", "signs"), [("iau", [1, -1]), ("GalSim", [-1, 1]), ("east_north", [-1, -1])])
def test_a_map_of_the_shear_and_its_templates_have_its_convention(convention, signs):
    galaxy_survey = experiment(SHEAR | {"file": SKY[1], "shear_convention": convention, "templates": [SKY[1]]})
    np.testing.assert_array_equal(galaxy_survey.read_maps(), SKY[1] * np.c_[signs])
    np.testing.assert_array_equal(galaxy_survey.analysis.survey[0].templates[0], SKY[1] * np.c_[signs])


def test_among_unlike_tracers_the_shared_templates_are_the_counts():
    survey = experiment(COUNTS | {"templates": [X**3]}, SHEAR, templates=[X**2]).analysis.survey
    assert [len(observed.templates) for observed in survey] == [2, 0]


def test_a_table_of_spectra_says_what_it_holds(tmp_path):
    dls = [ELL * (ELL + 1) / (2 * np.pi) * cl for cl in FIDUCIAL.values()]
    np.savetxt(tmp_path / "cl.txt", np.transpose([ELL, *FIDUCIAL.values()])[2:], header="l cl_00 cl_0e cl_ee")
    np.savetxt(tmp_path / "plain.txt", np.transpose([ELL, *dls])[2:], header="l 00 0e ee")
    expected = experiment().fiducial
    for fiducial in (str(tmp_path / "cl.txt"), {"file": tmp_path / "plain.txt", "holds": "dl"}, expected):
        for name, cl in experiment(fiducial=fiducial).fiducial.items():
            np.testing.assert_allclose(cl, expected[name])
    with pytest.raises(hl.InputError, match="whether it holds C_l or D_l"):
        experiment(fiducial=str(tmp_path / "plain.txt"))


def test_redshifts_may_be_a_histogram_with_several_bins(tmp_path):
    z, n = REDSHIFTS.T
    path = tmp_path / "nz.txt"
    np.savetxt(path, np.c_[z - 0.025, z + 0.025, n[::-1] ** 2, n], header="z_low z_high bin1 bin2")
    tracer = experiment(COUNTS | {"redshifts": {"file": path, "column": "bin2"}}).analysis.fiducial.tracers[0]
    np.testing.assert_allclose([tracer.z, tracer.n], REDSHIFTS.T)
    with pytest.raises(hl.InputError, match="choose a 'column'"):
        experiment(COUNTS | {"redshifts": path})


@pytest.mark.parametrize(
    ("maps", "keys", "message"),
    [
        ([COUNTS | {"unit": "K"}], {}, "unit is for cmb, and the tracer is counts"),
        ([{"selection": SELECTION}], {}, "selection is for counts or density, and the tracer is cmb"),
        ([COUNTS | {"noise": {"rms": 1}}], {}, "noise.rms is for"),
        ([COUNTS | {"noise": "none"}], {}, "counts have Poisson's"),
        ([COUNTS | {"noise": 3}], {}, "Give one of mean_count"),
        ([COUNTS | {"noise": None}], {}, "has no file yet"),
        ([COUNTS | {"noise": None, "file": X}], {}, "tracer: density"),
        ([COUNTS | {"selection": -SELECTION}], {}, "selection: .* Give values from 0 up"),
        ([SHEAR | {"noise": None}], {}, "weight does not say what it counts"),
        ([SHEAR | {"weight": None}], {}, "sigma_e needs a number of galaxies"),
        ([SHEAR | {"redshifts": "cmb"}], {}, "source of a convergence"),
        ([{"tracer": "shear", "catalogue": "c.fits"}], {}, "shear_convention"),
        ([COUNTS | {"channel": "a"}, SHEAR | {"channel": "a"}], {}, "differs in its tracer"),
        ([COUNTS], {"fiducial": None}, "no file yet to fit one to"),
        ([COUNTS], {"fiducial": {"tt": SHAPE}}, "Key these spectra as '00'"),
        ([COUNTS], {"fiducial": {0: SHAPE}}, "write '00' in quotes"),
        ([COUNTS], {"fiducial": {"00": -SHAPE}}, "positive theory"),
        ([COUNTS], {"fiducial": {"camb": {}}}, "needs the 'redshifts'"),
        ([COUNTS | {"redshifts": REDSHIFTS}], {"fiducial": {"camb": {}}}, "needs the 'bias'"),
        ([COUNTS, SHEAR], {"fiducial": {"00": SHAPE}}, "no 'ee' for the channel 'shear'"),
        ([COUNTS, SHEAR], {"fiducial": FIDUCIAL | {"0e": SHAPE}}, "no sky has these spectra"),
        ([COUNTS, SHEAR], {"pair_fiducials": {"counts x shear": {"ee": SHAPE}}}, "this pair has no 'ee'"),
        ([COUNTS], {"lmin": 1}, "dipole: keep"),
        ([SHEAR], {"dipole": "keep"}, "no such map"),
        ([COUNTS], {"foreground_model": ["dust"]}, "all of the CMB"),
    ],
)
def test_a_bad_setting_is_refused_with_no_word_of_a_temperature(maps, keys, message):
    with pytest.raises(hl.InputError, match=message) as caught:
        experiment(*maps, **keys)
    assert "uK" not in str(caught.value)


def test_counts_are_not_taken_for_an_overdensity():
    with pytest.raises(hl.InputError, match="tracer: counts"):
        experiment({"tracer": "density", "file": SKY[0]}).read_maps()
    with pytest.raises(hl.InputError, match="many negative values"):
        galaxies.operators().estimate([SKY[0] - SKY[0].mean() + 1, SKY[1]])
