"""The default fiducial."""

from pathlib import Path

import numpy as np

from hybrid_likelihood.config.fiducial.camb_theory import camb_spectra
from hybrid_likelihood.io.tables import planck_2018
from hybrid_likelihood.io.tables.planck_2018 import default_fiducial
from hybrid_likelihood.io.tables.spectra import read_spectra


def test_the_default_fiducial_is_camb_s_for_the_stated_parameters():
    np.testing.assert_allclose(default_fiducial(1000)["tt"], camb_spectra({}, 1000)["tt"][:1001], rtol=2e-3)


def test_the_default_fiducial_is_planck_s_published_best_fit(data):
    published = read_spectra(next((data / "planck").glob("*minimum-theory*")))
    for name in ("tt", "ee"):
        np.testing.assert_allclose(default_fiducial(2000)[name][30:], published[name][30:2001], rtol=5e-3)


def test_the_default_fiducial_is_its_table_as_a_user_would_read_it():
    path = Path(planck_2018.__file__).with_suffix(".txt")
    for name, values in read_spectra(path).items():
        assert np.array_equal(planck_2018.planck_table()[name], values)
