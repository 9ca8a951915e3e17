"""Variances, their inverses and hits, in any unit and at any resolution."""

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from tests.config.files import MASK, NPIX, NSIDE, SKY, experiment, first_map, variances, write

VARIANCE = 4.0 + np.arange(NPIX) % 7


@pytest.mark.parametrize(
    ("key", "header", "stated", "size"),
    [
        ("variance", "(mK_CMB)^(-2)", None, 1e3),
        ("variance", "K^-2", None, 1e6),
        ("variance", "1/uK^2", "uK", 1),
        ("variance", None, "K_CMB**-2", 1e6),
        ("inverse_variance", "mK-2", None, 1e3),
        ("inverse_variance", None, "mK", 1e3),
    ],
)
def test_a_weight_map_is_inverted(tmp_path, key, header, stated, size):
    noise = {key: write(tmp_path / "w.fits", size**2 / VARIANCE, column_units=header), "unit": stated}
    np.testing.assert_allclose(variances({"noise": noise})[0], VARIANCE, rtol=1e-6)


def test_a_variance_is_not_taken_for_its_inverse_or_for_hits(tmp_path):
    path = write(tmp_path / "v.fits", VARIANCE, column_units="uK^2")
    for noise in ({"inverse_variance": path}, {"hits": path, "rms": 1}):
        with pytest.raises(hl.InputError, match="as 'variance'"):
            experiment({"noise": noise})


@pytest.mark.parametrize("size", [2, 3])
def test_a_weight_matrix_is_inverted_as_a_matrix_and_its_zeros_are_masked(tmp_path, size):
    roots = np.random.default_rng(1).standard_normal((NPIX, size, 6))
    covariance = roots @ roots.swapaxes(1, 2)
    weights, (first, second) = np.linalg.inv(covariance), np.triu_indices(size)
    weights[:3] = 0
    names = ["IQU"[-size:][a] + "IQU"[-size:][b] for a, b in zip(first, second, strict=True)]
    path = write(tmp_path / "w.fits", weights[:, first, second].T, column_names=names, column_units="uK^-2")
    with pytest.warns(hl.AnalysisWarning, match="3 pixels outside the mask have an inverse variance of zero"):
        one = first_map({"noise": {"variance": path}}, fields="TQU"[-size:])
    assert all(np.array_equal(mask, MASK * (np.arange(NPIX) > 2)) for mask in one.masks)
    noise, (qq, qu, uu) = one.fields[-1].noise, covariance[3:, [-2, -2, -1], [-2, -1, -1]].T
    np.testing.assert_allclose(noise.variance[3:], (qq + uu) / 2, rtol=1e-5)
    np.testing.assert_allclose(noise.anisotropy[:, 3:], [(qq - uu) / 2, qu], rtol=1e-5)
    if size == 3:
        np.testing.assert_allclose(one.fields[0].noise.variance[3:], covariance[3:, 0, 0], rtol=1e-5)


@pytest.mark.parametrize("nside", [NSIDE // 2, 4 * NSIDE])
def test_variances_at_another_resolution_keep_their_noise_level(nside):
    given = 1.0 + np.arange(12 * nside**2) % 5
    with pytest.warns(hl.AnalysisWarning, match=f"have nside {nside}, and were resampled"):
        ours = variances({"noise": {"variance": given}})[0]
    np.testing.assert_allclose(
        ours * hp.nside2pixarea(NSIDE), hp.ud_grade(given, NSIDE) * hp.nside2pixarea(nside), 1e-6
    )


@pytest.mark.parametrize("nside", [NSIDE // 2, 4 * NSIDE])
def test_hits_at_another_resolution_add_up(nside):
    given = 1.0 + np.arange(12 * nside**2) % 5
    with pytest.warns(hl.AnalysisWarning, match="resampled"):
        ours = variances({"noise": {"rms": 3, "hits": given}})[0]
    summed = hp.ud_grade(given, NSIDE, power=-2)
    np.testing.assert_allclose(ours, 9 * summed.mean() / summed, 1e-6)


def test_a_variance_in_an_intensity_unit_takes_its_map_s_conversion(tmp_path):
    columns = dict(column_names=["I_STOKES", "II_COV"], column_units=["MJy/sr", "(MJy/sr)^2"])
    path = write(tmp_path / "m.fits", [SKY[0] * 3.8e-4, VARIANCE * 3.8e-4**2], **columns)
    made = experiment({"file": path, "frequency": 143, "noise": {"variance": {}}})
    factor = np.median(made.read_maps() / SKY[0])
    np.testing.assert_allclose(made.analysis.survey[0].fields[0].noise.variance, VARIANCE * factor**2, 1e-6)
