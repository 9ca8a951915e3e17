"""The theory of dN / dz with edges, steps and gaps, against direct integration."""

import numpy as np
import pytest
from astropy.table import Table

import hybrid_likelihood as hl
from hybrid_likelihood.theory.redshift_distribution import RedshiftDistribution
from tests.experiments.galaxies import REDSHIFTS
from tests.oracles.direct_projection import counts_cl, limber_cl

BIAS = 1.5
LINEAR = {"camb": {"lens_potential_accuracy": 0}}
# Rows of z_low, z_high and dN / dz.
BINS = {
    "flat": [(0.4, 0.65, 1.0)],
    "thin": [(0.65, 0.7, 1.0)],
    "steps": [(0.35, 0.45, 1.0), (0.45, 0.5, 3.0), (0.6, 0.7, -0.1), (0.8, 0.9, 2.0)],
}
FLAT_POINTS = np.c_[np.linspace(0.4, 0.65, 26), np.ones(26)]


def fiducial(maps, lmax):
    settings = {"nside": 64, "lmax": lmax, "signal_lmax": lmax, "mask": "none", "fiducial": LINEAR}
    maps = [entry | {"noise": {"rms": 0.1}, "pixel_window": False} for entry in maps]
    return hl.Experiment.from_dict(settings | {"maps": maps}).fiducial


@pytest.fixture(scope="module")
def spectra(tmp_path_factory):
    folder = tmp_path_factory.mktemp("redshifts")
    maps = [{"channel": "flat", "tracer": "density", "redshifts": FLAT_POINTS, "bias": BIAS}]
    for name in ("thin", "steps"):
        Table(rows=BINS[name], names=["z_low", "z_high", "n"]).write(folder / f"{name}.fits")
        maps.append({"channel": name, "tracer": "density", "redshifts": folder / f"{name}.fits", "bias": BIAS})
    maps.append({"channel": "kappa", "tracer": "convergence", "redshifts": FLAT_POINTS})
    maps.append({"channel": "shear", "tracer": "shear", "redshifts": folder / "thin.fits"})
    return fiducial(maps, 180)


@pytest.mark.parametrize("name", BINS)
def test_clustering_is_that_of_the_bessel_integrals(spectra, name):
    ell = [10, 60, 180]
    expected = [counts_cl(BINS[name], BINS[name], BIAS, multipole) for multipole in ell]
    np.testing.assert_allclose(spectra[f"{name} x {name} 00"][ell], expected, rtol=0.015)


@pytest.mark.parametrize("ell", [20, 150])
def test_bins_that_touch_have_the_correlation_of_the_bessel_integrals(spectra, ell):
    scale = np.sqrt(spectra["flat x flat 00"][ell] * spectra["thin x thin 00"][ell])
    expected = counts_cl(BINS["flat"], BINS["thin"], BIAS, ell)
    assert spectra["flat x thin 00"][ell] == pytest.approx(expected, abs=0.005 * scale)


@pytest.mark.parametrize(
    ("label", "first", "second"),
    [
        ("kappa x kappa 00", (BINS["flat"], None), (BINS["flat"], None)),
        ("shear x shear ee", (BINS["thin"], None), (BINS["thin"], None)),
        ("flat x kappa 00", (BINS["flat"], BIAS), (BINS["flat"], None)),
        ("flat x shear 0e", (BINS["flat"], BIAS), (BINS["thin"], None)),
    ],
)
def test_lensing_is_that_of_limber_s_integral(spectra, label, first, second):
    ell = [120, 180]
    np.testing.assert_allclose(
        spectra[label][ell], [limber_cl(first, second, multipole) for multipole in ell], rtol=0.015
    )


@pytest.mark.long
def test_a_distribution_that_is_flat_down_to_the_observer():
    entry = {"tracer": "density", "redshifts": np.c_[np.linspace(0, 0.5, 11), np.ones(11)], "bias": BIAS}
    counts = ([(0, 0.5, 1)], BIAS)
    assert fiducial([entry], 130)["00"][130] == pytest.approx(limber_cl(counts, counts, 130), rel=0.015)


def test_only_what_camb_cannot_follow_is_smoothed():
    z = np.linspace(0, 3, 301)
    peak = np.exp(-0.5 * ((z - 0.6) / 0.1) ** 2)
    far_peak = np.exp(-0.5 * ((z - 2) / 0.1) ** 2)
    for table in (REDSHIFTS.T, (z, peak), (z, peak - 1e-17), (z, z**2 * np.exp(-((z / 0.5) ** 1.5)))):
        assert not RedshiftDistribution(*table).is_sharp
    for n in (peak * (z < 0.85), peak + 1e-3 * far_peak, peak * (1 + 0.05 * (z > 0.6)), np.exp(-(z**2) / 0.1)):
        assert RedshiftDistribution(z, n).is_sharp


def test_a_shell_that_is_too_thin_is_refused():
    entry = {"tracer": "density", "redshifts": np.c_[np.linspace(0.5, 0.501, 5), np.ones(5)], "bias": BIAS}
    with pytest.raises(hl.InputError, match=r"a shell with dz / z = 0\.002"):
        fiducial([entry], 30)
