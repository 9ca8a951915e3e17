"""Filtered maps and simulated noise, from the settings to the band powers of maps that are filtered here."""

import healpy as hp
import numpy as np
import pytest
import scipy.sparse
import scipy.stats

import hybrid_likelihood as hl
from tests.oracles import toy

NSIDE = 8
NPIX = 768
SIMULATIONS = 400
THEORY = toy.theory(23)
SETTINGS = {
    "fields": "QU",
    "nside": NSIDE,
    "lmax": 16,
    "signal_lmax": 23,
    "bins": 3,
    "mask": 1.0 * (hp.pix2vec(NSIDE, np.arange(NPIX))[2] > -0.5),
    "fiducial": THEORY | {"bb": 0.02 * THEORY["ee"], "holds": "cl", "unit": "uK"},
    "qml": {"lmax": 7},
    "weights": [{"pure_b": [8, 16]}],
    "tolerance": 0.04,
}
ENTRY = {"pixel_window": False, "noise": {"polarisation": {"rms": 1.5}}}


def half_ring_matrix():
    """The filter that takes from each half of each ring its mean."""
    theta, phi = hp.pix2ang(NSIDE, np.arange(NPIX))
    is_same_half_ring = (theta[:, None] == theta) & ((phi[:, None] < np.pi) == (phi < np.pi))
    return np.eye(NPIX) - is_same_half_ring / is_same_half_ring.sum(axis=1)


MATRIX = half_ring_matrix()


def by_rings(values):
    return values @ MATRIX.T


def high_pass(values):
    alm = hp.map2alm_spin(values, 2, lmax=7)
    return values - hp.alm2map_spin(alm, NSIDE, 2, 7)


def experiment(entry=None, folder=".", **changes):
    return hl.Experiment.from_dict(SETTINGS | {"maps": [ENTRY | (entry or {})]} | changes, folder=folder)


def unfiltered_simulations(count, **options):
    unfiltered = experiment()
    return (hl.simulate(unfiltered, seed=count, index=index, **options) for index in range(count))


def write_maps(folder, maps, unit="uK"):
    folder.mkdir(parents=True)
    for index, values in enumerate(maps):
        hp.write_map(folder / f"sky_{index}.fits", values, column_names=["Q", "U"], column_units=unit, dtype=float)


def verdict(operators, maps, user_simulations=np.inf):
    """The probability of the chi^2 of the maps' mean band powers, and their rms scatter in BB over the claimed one."""
    expected = operators.expected
    residuals = np.array([operators.estimate(sky, check=False).vector for sky in maps]) - expected.vector
    precompute_simulations = operators.metadata["sampling"]["skies"]
    variance_of_mean = 1 / len(residuals) + 1 / min(precompute_simulations, user_simulations)
    mean = residuals.mean(axis=0)
    chi2 = mean @ np.linalg.solve(expected.covariance, mean) / variance_of_mean
    variance_ratios = (residuals.var(axis=0) / expected.covariance.diagonal())[expected.layout.rows["bb"]]
    return scipy.stats.chi2.sf(chi2, len(mean)), np.sqrt(variance_ratios.mean())


@pytest.mark.long
def test_a_filter_that_mixes_e_into_b_leaves_no_bias():
    maps = [by_rings(sky) for sky in unfiltered_simulations(SIMULATIONS)]
    probability, error_ratio = verdict(hl.precompute(experiment({"filter": by_rings})), maps)
    assert probability > 0.001
    assert abs(error_ratio - 1) < 0.04 + 3 / np.sqrt(SIMULATIONS * 5)
    probability_if_ignored, _ = verdict(hl.precompute(experiment(tolerance=0.1)), maps[:50])
    assert probability_if_ignored < 1e-9


def test_the_bands_that_a_filter_removes_are_dropped_and_named():
    with pytest.warns(hl.AnalysisWarning, match="the bands at l = 2-7 are dropped"):
        operators = hl.precompute(experiment({"filter": (high_pass, high_pass)}, qml={"lmax": 10}))
    assert operators.expected.edges.tolist() == [8, 11, 14, 17]
    probability, error_ratio = verdict(operators, map(high_pass, unfiltered_simulations(SIMULATIONS)))
    assert probability > 0.001
    assert abs(error_ratio - 1) < 0.04 + 3 / np.sqrt(SIMULATIONS * 3)


def test_a_function_a_file_of_code_and_a_matrix_are_one_filter(tmp_path):
    order = hp.nest2ring(NSIDE, np.arange(NPIX))
    nested = scipy.sparse.csr_array(MATRIX[np.ix_(order, order)])
    scipy.sparse.save_npz(tmp_path / "matrix.npz", scipy.sparse.block_diag([nested] * 3))
    (tmp_path / "mine.py").write_text("from tests.hybrid.test_filtered import by_rings as run")
    forms = [
        by_rings,
        "mine.py:run",
        {"matrix": "matrix.npz", "ordering": "nested"},
        {"matrix": scipy.sparse.csr_array(MATRIX), "ordering": "ring"},
    ]
    expected_map = by_rings(hl.simulate(experiment(), seed=1))
    fingerprints = experiment({"filter": by_rings}).fingerprints
    assert fingerprints != experiment({"filter": high_pass}).fingerprints
    for form in forms:
        filtered = experiment({"filter": form}, tmp_path)
        np.testing.assert_allclose(hl.simulate(filtered, seed=1), expected_map, atol=1e-9)
        assert filtered.fingerprints == fingerprints


@pytest.mark.long
def test_a_filter_and_noise_that_are_known_only_from_simulations(tmp_path):
    """The simulations of the signal have half the power of the fiducial, and those of the noise another unit."""
    signals = [sky / 2**0.5 for sky in unfiltered_simulations(60, noise_scale=0)]
    write_maps(tmp_path / "filter/before", signals)
    write_maps(tmp_path / "filter/after", map(by_rings, signals))
    write_maps(tmp_path / "noise", (by_rings(sky) / 1e3 for sky in unfiltered_simulations(61, signal=False)), "mK")
    from_simulations = experiment({"filter": "filter", "noise": {"simulations": "noise"}}, tmp_path, tolerance=0.06)
    maps = map(by_rings, unfiltered_simulations(SIMULATIONS))
    probability, error_ratio = verdict(hl.precompute(from_simulations), maps, user_simulations=60)
    assert probability > 0.001
    assert abs(error_ratio - 1) < 0.06 + 3 / np.sqrt(SIMULATIONS * 5)
    with pytest.raises(hl.InputError, match="cannot make new ones"):
        hl.simulate(from_simulations, seed=1)


@pytest.mark.parametrize(
    ("form", "words"),
    [
        (np.abs, "is not linear"),
        (lambda values: values + 1e-4, "F.0. is not zero"),
        (lambda values: values[0], "gives the shape"),
        (lambda values: values.nothing, "fails on a map of the shape"),
        ({"matrix": scipy.sparse.eye_array(NPIX)}, "Add 'ordering"),
        ({"matrix": scipy.sparse.eye_array(99), "ordering": "ring"}, "needs 1536 rows"),
        ({"before": "a"}, "both 'before' and 'after'"),
        ("nowhere", "No map matches"),
        ("nothing.py:f", "cannot be loaded"),
    ],
)
def test_what_is_no_filter_is_refused(form, words):
    with pytest.raises(hl.InputError, match=words):
        experiment({"filter": form})
