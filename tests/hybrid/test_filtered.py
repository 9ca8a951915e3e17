"""Filtered maps and simulated noise, from the settings to the band powers of skies that are filtered here."""

import healpy as hp
import numpy as np
import pytest
import scipy.sparse
import scipy.stats

import hybrid_likelihood as hl
from tests.oracles import toy

NSIDE, NPIX, COUNT = 8, 768, 400
MASK = (hp.pix2vec(NSIDE, np.arange(NPIX))[2] > -0.5) * 1.0
KEYS = {"fields": "QU", "nside": NSIDE, "lmax": 16, "bins": 3, "mask": MASK, "tolerance": 0.04}
KEYS |= {
    "fiducial": toy.theory(23) | {"bb": 0.02 * toy.theory(23)["ee"], "holds": "cl", "unit": "uK"},
    "signal_lmax": 23,
}
KEYS |= {"qml": {"lmax": 7}, "weights": [{"pure_b": [8, 16]}]}
ENTRY = {"pixel_window": False, "noise": {"polarisation": {"rms": 1.5}}}


def ring_matrix():
    """It takes from each half of each ring its mean."""
    theta, phi = hp.pix2ang(NSIDE, np.arange(NPIX))
    matrix = np.eye(NPIX)
    for pixels in (np.flatnonzero((theta == t) & (side == (phi < np.pi))) for t in set(theta) for side in (0, 1)):
        matrix[np.ix_(pixels, pixels)] -= 1 / len(pixels)
    return matrix


MATRIX = ring_matrix()


def by_rings(values):
    return values @ MATRIX.T


def high_pass(values):
    alm = hp.map2alm_spin(values, 2, lmax=7)
    return values - hp.alm2map_spin(alm, NSIDE, 2, 7)


def experiment(entry=None, folder=".", **keys):
    return hl.Experiment.from_dict(KEYS | {"maps": [ENTRY | (entry or {})]} | keys, folder=folder)


def skies(count, **options):
    made = experiment()
    return (hl.simulate(made, seed=count, index=k, **options) for k in range(count))


def write(folder, maps, unit="uK"):
    folder.mkdir(parents=True)
    for k, values in enumerate(maps):
        hp.write_map(folder / f"sky_{k}.fits", values, column_names=["Q", "U"], column_units=unit, dtype=float)


def verdict(operators, maps, own_skies=np.inf):
    """The probability of the mean's chi^2, and the rms scatter over the claimed one, of BB."""
    expected = operators.expected
    values = np.array([operators.estimate(sky, check=False).vector for sky in maps]) - expected.vector
    variance = 1 / len(values) + 1 / min(operators.metadata.get("sampling", {"skies": np.inf})["skies"], own_skies)
    chi2 = values.mean(axis=0) @ np.linalg.solve(expected.covariance, values.mean(axis=0)) / variance
    ratios = (values.var(axis=0) / expected.covariance.diagonal())[expected.layout.rows["bb"]]
    return scipy.stats.chi2.sf(chi2, len(expected.vector)), np.sqrt(ratios.mean())


def test_a_filter_that_mixes_e_into_b_leaves_no_bias():
    maps = [by_rings(sky) for sky in skies(COUNT)]
    chance, ratio = verdict(hl.precompute(experiment({"filter": by_rings})), maps)
    assert chance > 0.001 and abs(ratio - 1) < 0.04 + 3 / np.sqrt(COUNT * 5)
    assert verdict(hl.precompute(experiment(tolerance=0.1)), maps[:50])[0] < 1e-9


def test_the_bands_that_a_filter_removes_are_dropped_and_named():
    with pytest.warns(hl.AnalysisWarning, match="the bands at l = 2-7 are dropped"):
        operators = hl.precompute(experiment({"filter": (high_pass, high_pass)}, qml={"lmax": 10}))
    assert operators.expected.edges.tolist() == [8, 11, 14, 17]
    chance, ratio = verdict(operators, map(high_pass, skies(COUNT)))
    assert chance > 0.001 and abs(ratio - 1) < 0.04 + 3 / np.sqrt(COUNT * 3)


def test_a_function_a_file_of_code_and_a_matrix_are_one_filter(tmp_path):
    order = hp.nest2ring(NSIDE, np.arange(NPIX))
    nested = scipy.sparse.csr_array(MATRIX[np.ix_(order, order)])
    scipy.sparse.save_npz(tmp_path / "o.npz", scipy.sparse.block_diag([nested] * 3))
    (tmp_path / "mine.py").write_text("from tests.hybrid.test_filtered import by_rings as run")
    forms = [by_rings, "mine.py:run", {"matrix": "o.npz", "ordering": "nested"}]
    forms.append({"matrix": scipy.sparse.csr_array(MATRIX), "ordering": "ring"})
    made, plain = [experiment({"filter": form}, tmp_path) for form in forms], hl.simulate(experiment(), seed=1)
    for one in made:
        np.testing.assert_allclose(hl.simulate(one, seed=1), by_rings(plain), atol=1e-9)
        assert one.fingerprints == made[0].fingerprints != experiment({"filter": high_pass}).fingerprints


@pytest.mark.long
def test_a_filter_and_noise_that_are_known_only_from_simulations(tmp_path):
    """The simulations have half the power of the fiducial, and are in another unit."""
    before = [sky / 2**0.5 for sky in skies(60, noise_scale=0)]
    write(tmp_path / "f/before", before)
    write(tmp_path / "f/after", map(by_rings, before))
    write(tmp_path / "n", (by_rings(sky) / 1e3 for sky in skies(61, signal=False)), "mK")
    made = experiment({"filter": "f", "noise": {"simulations": "n"}}, tmp_path, tolerance=0.06)
    chance, ratio = verdict(hl.precompute(made), map(by_rings, skies(COUNT)), own_skies=60)
    assert chance > 0.001 and abs(ratio - 1) < 0.06 + 3 / np.sqrt(COUNT * 5)
    with pytest.raises(hl.InputError, match="cannot make new ones"):
        hl.simulate(made, seed=1)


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
