"""Variances, their inverses and hits, in any unit and at any resolution."""

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from tests.config.files import MASK, NPIX, NSIDE, SKY, experiment, first_map, variances, write

VARIANCE = 4.0 + np.arange(NPIX) % 7


@pytest.mark.parametrize(
    ("key", "header_unit", "stated_unit", "unit_in_uk"),
    [
        ("variance", "(mK_CMB)^(-2)", None, 1e3),
        ("variance", "K^-2", None, 1e6),
        ("variance", "1/uK^2", "uK", 1),
        ("variance", None, "K_CMB**-2", 1e6),
        ("inverse_variance", "mK-2", None, 1e3),
        ("inverse_variance", None, "mK", 1e3),
    ],
)
def test_a_weight_map_is_inverted(tmp_path, key, header_unit, stated_unit, unit_in_uk):
    path = write(tmp_path / "w.fits", unit_in_uk**2 / VARIANCE, column_units=header_unit)
    (variance,) = variances({"noise": {key: path, "unit": stated_unit}})
    np.testing.assert_allclose(variance, VARIANCE, rtol=1e-6)


def test_a_variance_is_not_taken_for_its_inverse_or_for_hits(tmp_path):
    path = write(tmp_path / "v.fits", VARIANCE, column_units="uK^2")
    for noise in ({"inverse_variance": path}, {"hits": path, "rms": 1}):
        with pytest.raises(hl.InputError, match="as 'variance'"):
            experiment({"noise": noise})


@pytest.mark.parametrize(
    ("fields", "names"), [("QU", ["QQ", "QU", "UU"]), ("TQU", ["II", "IQ", "IU", "QQ", "QU", "UU"])]
)
def test_a_weight_matrix_is_inverted_as_a_matrix_and_its_zeros_are_masked(tmp_path, fields, names):
    roots = np.random.default_rng(1).standard_normal((NPIX, len(fields), 6))
    covariance = roots @ roots.swapaxes(1, 2)
    is_seen = np.arange(NPIX) > 2
    weights = np.linalg.inv(covariance)
    weights[~is_seen] = 0
    rows, columns = np.triu_indices(len(fields))
    path = write(tmp_path / "w.fits", weights[:, rows, columns].T, column_names=names, column_units="uK^-2")
    with pytest.warns(hl.AnalysisWarning, match="3 pixels outside the mask have an inverse variance of zero"):
        observed = first_map({"noise": {"variance": path}}, fields=fields)
    assert all(np.array_equal(mask, MASK * is_seen) for mask in observed.masks)

    qq = covariance[is_seen, -2, -2]
    qu = covariance[is_seen, -2, -1]
    uu = covariance[is_seen, -1, -1]
    noise = observed.fields[-1].noise
    np.testing.assert_allclose(noise.variance[is_seen], (qq + uu) / 2, rtol=1e-5)
    np.testing.assert_allclose(noise.anisotropy[:, is_seen], [(qq - uu) / 2, qu], rtol=1e-5)
    if "T" in fields:
        np.testing.assert_allclose(observed.fields[0].noise.variance[is_seen], covariance[is_seen, 0, 0], rtol=1e-5)


@pytest.mark.parametrize("nside", [NSIDE // 2, 4 * NSIDE])
def test_variances_at_another_resolution_keep_their_noise_level(nside):
    input_variance = 1.0 + np.arange(12 * nside**2) % 5
    with pytest.warns(hl.AnalysisWarning, match=f"have nside {nside}, and were resampled"):
        (variance,) = variances({"noise": {"variance": input_variance}})
    input_level = hp.ud_grade(input_variance, NSIDE) * hp.nside2pixarea(nside)
    np.testing.assert_allclose(variance * hp.nside2pixarea(NSIDE), input_level, rtol=1e-6)


@pytest.mark.parametrize("nside", [NSIDE // 2, 4 * NSIDE])
def test_hits_at_another_resolution_add_up(nside):
    input_hits = 1.0 + np.arange(12 * nside**2) % 5
    with pytest.warns(hl.AnalysisWarning, match="resampled"):
        (variance,) = variances({"noise": {"rms": 3, "hits": input_hits}})
    hits = hp.ud_grade(input_hits, NSIDE, power=-2)
    np.testing.assert_allclose(variance, 9 * hits.mean() / hits, rtol=1e-6)


def test_a_variance_in_an_intensity_unit_takes_its_map_s_conversion(tmp_path):
    mjy_per_uk = 3.8e-4  # roughly, at 143 GHz
    columns = dict(column_names=["I_STOKES", "II_COV"], column_units=["MJy/sr", "(MJy/sr)^2"])
    path = write(tmp_path / "m.fits", [SKY[0] * mjy_per_uk, VARIANCE * mjy_per_uk**2], **columns)
    converted = experiment({"file": path, "frequency": 143, "noise": {"variance": {}}})
    factor = np.median(converted.read_maps() / SKY[0])
    (observed,) = converted.analysis.survey
    np.testing.assert_allclose(observed.fields[0].noise.variance, VARIANCE * factor**2, rtol=1e-6)
