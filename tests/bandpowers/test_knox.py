import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.knox import knox_covariance, knox_variance, wick
from hybrid_likelihood.spectra.bands import Bands
from hybrid_likelihood.spectra.layout import Layout

NSIDE = 4
NPIX = 12 * NSIDE**2
LMAX = 7
ELL = np.arange(2, LMAX + 1)


def test_wick_s_sum_of_two_different_matrices():
    first, second = np.random.default_rng(0).random((2, 3, 3))
    spectra = [(0, 0), (0, 1), (2, 1)]
    expected = [[first[x, u] * second[y, v] + first[x, v] * second[y, u] for u, v in spectra] for x, y in spectra]
    np.testing.assert_allclose(wick(first, second, *np.transpose(spectra)), expected)


def test_knox_s_formula_for_two_splits_with_a_mask_for_each_field():
    pixel = np.arange(NPIX)
    temperature_fsky, polarisation_fsky = 3 / 4, 2 / 3
    masks = {"temperature": 1.0 * (pixel % 4 > 0), "polarisation": 1.0 * (pixel % 3 > 0)}
    maps = [{"beam": "none", "pixel_window": False, "noise": {"rms": rms}} for rms in (30, 40)]
    settings = {"nside": NSIDE, "lmax": LMAX, "fields": "TQU", "mask": masks, "maps": maps}
    experiment = hl.Experiment.from_dict(settings)
    survey = experiment.analysis.survey
    sky = experiment.analysis.fiducial

    noise = 24**2 * 4 * np.pi / NPIX  # 1 / 24^2 = 1 / 30^2 + 1 / 40^2
    tt = experiment.fiducial["tt"][ELL] + noise
    ee = experiment.fiducial["ee"][ELL] + 2 * noise
    te = experiment.fiducial["te"][ELL]
    modes = 2 * ELL + 1
    mean_fsky = np.sqrt(temperature_fsky * polarisation_fsky)

    spectra = [sky.spectra[kind] for kind in ("tt", "te", "ee")]
    covariance = knox_covariance(survey, sky, spectra, LMAX)[ELL]
    tt_variance = 2 * tt**2 / (modes * temperature_fsky)
    np.testing.assert_allclose(covariance[:, 0, 0], tt_variance)
    np.testing.assert_allclose(covariance[:, 1, 1], (tt * ee + te**2) / (modes * mean_fsky))
    np.testing.assert_allclose(covariance[:, 0, 2], 2 * te**2 / (modes * mean_fsky))

    one_band = Layout(Bands(np.array([2, LMAX + 1])), {"tt": range(1)})
    flat_dl = 4.5 * 5.5 / (ELL * (ELL + 1))  # 1 at the band's centre
    band_variance = 1 / np.sum(flat_dl**2 / tt_variance)
    np.testing.assert_allclose(knox_variance(survey, sky, spectra[:1], one_band), [band_variance])
