"""Work in single precision meets no subnormal numbers, which many processors are very slow on.

The tests count the numbers, and the operations that underflow, since the time depends on the processor.
"""

from collections import Counter

import healpy as hp
import numpy as np
import pytest
import scipy.linalg
import threadpoolctl

import hybrid_likelihood as hl
from hybrid_likelihood.covariance import exact, propagation
from hybrid_likelihood.covariance.whitening import rescale_covariance_terms
from hybrid_likelihood.filters.filter import Filter
from hybrid_likelihood.filters.weighted import WeightedTransform
from hybrid_likelihood.hybrid.solution.deconvolution import deconvolution
from hybrid_likelihood.hybrid.stored.filters import filters_from_trees, filters_to_trees
from hybrid_likelihood.likelihood import quadratic
from hybrid_likelihood.plan import precision
from hybrid_likelihood.spectra.bands import Bands
from hybrid_likelihood.spectra.layout import Layout
from hybrid_likelihood.sphere import alm as harmonic
from hybrid_likelihood.sphere.coupling.multiplier import Multiplier
from hybrid_likelihood.sphere.pixels.grids import healpix
from hybrid_likelihood.sphere.pixels.pixel_map import PixelMap
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from hybrid_likelihood.sphere.stokes import STOKES

pytestmark = pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")

NSIDE = 32
PIXEL_Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
ELL = np.arange(3 * NSIDE)
SHAPE = np.where(ELL > 1, 1 / (1 + ELL / 5), 0)
CMB = {"beam": {"fwhm_arcmin": 170}, "noise": {"rms": 30}}
POLARISED = {"beam": {"fwhm_arcmin": 120}, "noise": {"temperature": {"rms": 300}, "polarisation": {"rms": 3}}}
DENSITY = {"tracer": "density", "noise": "none", "pixel_window": False}
BASE = {
    "nside": NSIDE,
    "lmax": 16,
    "mask": {"galactic_cut_deg": 17},
    "maps": [CMB],
    "qml": {"lmax": 4},
    "weights": "equal",
    "probes": "none",
}
CASES = {
    "the paper's cut": {},
    "the full sky": {"mask": "none"},
    "a polar cap": {"mask": (PIXEL_Z > 0.1).astype(float)},
    "no noise": {"maps": [CMB | {"noise": "none"}]},
    "TQU": {"fields": "TQU", "maps": [POLARISED]},
}


def count_subnormals(values):
    magnitudes = np.abs(values)
    return np.count_nonzero((magnitudes > 0) & (magnitudes < np.finfo(np.float32).tiny))


@pytest.fixture
def underflows():
    """A list that grows with each operation of NumPy's, matrix products included, in which any product underflows."""
    operations = []
    with threadpoolctl.threadpool_limits(1), np.errstate(under="call", call=lambda *_: operations.append(1)):
        yield operations


@pytest.fixture
def single_throughout(monkeypatch):
    """Small problems take the paths of large ones."""
    monkeypatch.setattr(precision, "_CHEAP_LMAX", 0)
    monkeypatch.setattr(precision, "_CHEAP_PIXELS", 0)
    monkeypatch.setattr(propagation, "LARGE", 0)


def watch_exact_block(changes, monkeypatch, underflows):
    """Count what the multiplier and the sums of equation 18 meet in one precompute."""
    counts = Counter()
    apply = Multiplier.apply
    block_sums = exact.block_sums

    def watched_apply(multiplier, vectors, **options):
        before = len(underflows)
        result = apply(multiplier, vectors, **options)
        counts["underflows"] += len(underflows) - before
        counts["subnormals"] += count_subnormals(vectors) + count_subnormals(result)
        counts["numbers"] += result.size
        if result.dtype == np.float32:
            counts["calls in single precision"] += 1
        return result

    def watched_sums(blocks, run):
        before = len(underflows)
        sums = block_sums(blocks, run)
        counts["underflows"] += len(underflows) - before
        counts["subnormals"] += count_subnormals(blocks)
        return sums

    monkeypatch.setattr(Multiplier, "apply", watched_apply)
    monkeypatch.setattr(exact, "block_sums", watched_sums)
    hl.precompute(hl.Experiment.from_dict(BASE | changes))
    assert counts["calls in single precision"] > 0
    return counts


@pytest.mark.parametrize("case", CASES)
@pytest.mark.usefixtures("single_throughout")
def test_the_exact_block_of_a_symmetric_mask_has_no_subnormals(case, monkeypatch, underflows):
    counts = watch_exact_block(CASES[case], monkeypatch, underflows)
    assert (counts["subnormals"], counts["underflows"]) == (0, 0)


@pytest.mark.usefixtures("single_throughout")
def test_the_exact_block_of_a_faint_tracer_has_next_to_no_subnormals(monkeypatch, underflows):
    """One number in 1e4 would cost a hundredth of the time. Each call of the multiplier makes about 60 products."""
    counts = watch_exact_block({"maps": [DENSITY], "fiducial": {"00": 1e-10 * SHAPE}}, monkeypatch, underflows)
    assert counts["subnormals"] < 1e-4 * counts["numbers"]
    assert counts["underflows"] < counts["calls in single precision"]


@pytest.mark.usefixtures("single_throughout")
def test_the_covariance_scales_as_the_square_of_the_spectrum():
    def expected_estimate(amplitude):
        settings = BASE | {"maps": [DENSITY], "fiducial": {"00": amplitude * SHAPE}}
        return hl.precompute(hl.Experiment.from_dict(settings)).expected

    bright = expected_estimate(1e-3)
    faint = expected_estimate(1e-22)
    rescaled_covariance = faint.covariance * (1e-3 / 1e-22) ** 2
    scale = np.outer(bright.errors["00"], bright.errors["00"])
    np.testing.assert_allclose(rescaled_covariance / scale, bright.covariance / scale, atol=1e-4)


def test_a_stored_filter_with_subnormals_is_read_without_them():
    weight = np.ones(192, np.float32)
    transform = WeightedTransform.build(
        healpix(4), STOKES["T"], (weight,), np.zeros((0, 1, 192)), 7, 7, PixelProducts()
    )
    matrix = np.random.default_rng(0).standard_normal((25, 64), np.float32)
    matrix[:, ::2] = 1e-40
    read = filters_from_trees(filters_to_trees([Filter(transform, matrix)]))[0].matrix
    assert count_subnormals(read) == 0
    np.testing.assert_allclose(read, matrix, rtol=0, atol=1e-11 * np.abs(matrix).max())


def test_the_transform_of_a_symmetric_mask_has_no_subnormals():
    mask = np.float32(np.abs(hp.pix2vec(64, np.arange(12 * 64**2))[2]) > 0.3)
    single = PixelProducts(dtype=np.float32).alm([PixelMap(healpix(64), mask)], 191)
    double = PixelProducts(dtype=np.float64).alm([PixelMap(healpix(64), mask)], 191)
    assert np.abs(single[single != 0]).min() ** 2 > np.finfo(np.float32).tiny
    np.testing.assert_allclose(single, double, atol=1e-6)


def test_a_wide_beam_leaves_no_subnormals_in_a_random_sky():
    unit = harmonic.draw_unit(1, 95, np.random.default_rng(0), np.float32)
    beam = hp.gauss_beam(np.radians(22), 95)
    smoothed = harmonic.scale(unit, beam)
    assert count_subnormals(smoothed.view(np.float32)) == 0
    np.testing.assert_allclose(smoothed[0], hp.almxfl(unit[0].astype(complex), beam), rtol=1e-6, atol=1e-10)


def banded(size, neighbour=0.1):
    """A tridiagonal matrix, whose inverse by default falls by a factor of 10 with each step from the diagonal."""
    return np.eye(size) + neighbour * (np.eye(size, k=1) + np.eye(size, k=-1))


@pytest.mark.usefixtures("single_throughout")
def test_the_inverse_of_a_banded_response_stays_clear_of_subnormals():
    inverse = deconvolution(banded(100), np.ones(100), rough=True)
    assert np.abs(inverse[inverse != 0]).min() ** 2 > np.finfo(np.float32).tiny
    np.testing.assert_allclose(inverse, np.linalg.inv(banded(100)), atol=1e-6)


def test_terms_that_are_carried_to_another_banded_covariance_stay_clear_of_subnormals():
    layout = Layout(Bands(np.arange(2, 103)), {"tt": range(100)})
    terms = rescale_covariance_terms(
        np.multiply.outer([0.5, 0.3, 0.2], banded(100)), banded(100, 0.12), layout, np.float32
    )
    assert count_subnormals(terms) == 0
    np.testing.assert_allclose(terms, np.multiply.outer([0.5, 0.3, 0.2], banded(100, 0.12)), atol=1e-6)


def test_the_likelihood_of_a_banded_covariance_does_not_underflow(monkeypatch, underflows):
    monkeypatch.setattr(quadratic, "LEAST_COMPRESSED_ROWS", 0)
    covariance = banded(500, 0.3)
    residual = np.random.default_rng(0).standard_normal(500)
    form = quadratic.QuadraticForm(covariance, np.zeros((500, 0)))
    underflows.clear()
    chi_squared, gradient = form.linearised(residual)
    slope = gradient()
    assert form._compressed is not None
    assert not underflows
    solution = scipy.linalg.solve(covariance, residual)
    assert chi_squared == pytest.approx(residual @ solution, rel=1e-5)
    np.testing.assert_allclose(slope, 2 * solution, atol=1e-4)
