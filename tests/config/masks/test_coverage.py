"""The share of each pixel that a mask leaves open."""

from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from pydantic import TypeAdapter

from hybrid_likelihood.config.grids.sky_grid import SkyGrid
from hybrid_likelihood.config.masks.coverage import mask_coverages
from hybrid_likelihood.config.schema.files import Masks
from hybrid_likelihood.remarks import collect_remarks
from hybrid_likelihood.sphere.pixels.car import Lattice

NSIDE = 8
GRID = SkyGrid(NSIDE, "galactic", True, Path(), NSIDE)


def coverages(mask, grid=GRID):
    with collect_remarks() as remarks:
        result = mask_coverages(TypeAdapter(Masks).validate_python(mask), grid)
    assert not remarks.notes
    assert not remarks.readings
    return result


def centres(nside):
    return np.transpose(hp.pix2vec(nside, np.arange(12 * nside**2)))


@pytest.mark.parametrize("nside", [4, 8, 32])
def test_the_fraction_is_healpy_s_mean_before_any_threshold(nside):
    mask = np.random.default_rng(0).choice([0, 0.5, 1], 12 * nside**2)
    (coverage,) = coverages([{"file": mask, "threshold": 0.9}, {"galactic_cut_deg": 20}, "none"])
    np.testing.assert_allclose(coverage.fraction, hp.ud_grade(mask, NSIDE), atol=1e-7)
    assert coverage.is_finer == (nside > NSIDE)
    assert np.array_equal(coverage.contains(centres(nside)), mask > 0)


def test_a_mask_in_other_coordinates_is_averaged_over_the_area_of_each_pixel():
    mask = np.random.default_rng(1).random(12 * 16**2) > 0.3
    (coverage,) = coverages({"file": mask, "coordinates": "equatorial"})
    points = centres(256)
    is_open = mask[hp.vec2pix(16, *hp.Rotator(coord="GC")(points.T))]
    assert coverage.is_finer
    assert np.array_equal(coverage.contains(points), is_open)
    np.testing.assert_allclose(coverage.fraction, hp.ud_grade(is_open * 1.0, NSIDE), atol=0.015)


def test_a_healpix_mask_is_averaged_over_car_pixels():
    """The mask is (1 + z) / 2, whose mean between two latitudes is its value at the middle z."""
    lattice = Lattice(ny=6, nx=4, lat=75, dlat=-30, lon=10, dlon=-30)
    grid = SkyGrid(lattice.nside, "galactic", True, Path(), lattice.nside, lattice)
    (coverage,) = coverages({"file": (1 + centres(64)[:, 2]) / 2, "coordinates": "galactic"}, grid)
    edges = np.sin(np.radians(np.arange(90, -91, -30)))
    expected = (2 + edges[1:] + edges[:-1]) / 4
    np.testing.assert_allclose(coverage.fraction, np.repeat(expected, 4), atol=2e-4)
