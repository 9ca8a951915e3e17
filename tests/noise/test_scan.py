"""The hit counts of the Planck-like scan, against the binned samples and the geometry of its rings."""

import healpy
import numpy as np

from hybrid_likelihood.noise.scan import planck_like_hits, scan_rings


def test_the_hits_are_the_counts_of_the_samples():
    x, y, z = scan_rings(1500, 1500).reshape(-1, 3).T
    counts = np.bincount(healpy.vec2pix(8, x, y, z))
    hits = healpy.ud_grade(planck_like_hits(64).astype(float), 8)
    errors = np.abs(hits * counts.mean() / counts - 1)
    assert np.median(errors) < 0.01
    assert errors.max() < 0.1


def test_the_scan_is_thinnest_on_the_ecliptic_and_thickest_near_its_poles():
    hits = planck_like_hits(32, "ecliptic")
    _, latitude = healpy.pix2ang(32, np.arange(hits.size), lonlat=True)
    # Each ring crosses the ecliptic twice, nearly at right angles.
    assert abs(hits[np.abs(latitude) < 2].mean() - 2 / np.pi) < 0.01
    assert abs(latitude[hits.argmax()]) > 78
