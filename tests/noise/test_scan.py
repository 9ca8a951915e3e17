import healpy as hp
import numpy as np

from hybrid_likelihood.noise.scan import planck_like_hits, scan_rings


def test_the_hits_are_the_counts_of_the_scan_s_samples():
    counts = np.bincount(hp.vec2pix(8, *scan_rings(1500, 1500).reshape(-1, 3).T))
    ratio = hp.ud_grade(planck_like_hits(64).astype(float), 8) * counts.mean() / counts
    assert np.median(np.abs(ratio - 1)) < 0.01
    assert np.abs(ratio - 1).max() < 0.1


def test_the_scan_is_thinnest_on_the_ecliptic_and_thickest_near_its_poles():
    hits = planck_like_hits(32, "ecliptic")
    latitude = hp.pix2ang(32, np.arange(hits.size), lonlat=True)[1]
    assert abs(hits[np.abs(latitude) < 2].mean() - 2 / np.pi) < 0.01  # each ring crosses it twice
    assert abs(latitude[hits.argmax()]) > 78
