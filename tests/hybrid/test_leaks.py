"""Compensated weights and the longer QML, against pixel sums, the Cramer-Rao bound and simulations."""

import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hybrid_likelihood as hl
from hybrid_likelihood.hybrid.leaks import against_leaks
from hybrid_likelihood.hybrid.plan import make_plan
from hybrid_likelihood.pcl.compensation import Leakage, compensated, leak_kernel
from hybrid_likelihood.sphere.coupling import coupling_matrix
from hybrid_likelihood.sphere.products import PixelProducts
from tests import small, toy
from validation.cases import experiment
from validation.channels import holes


def holed(**keys):
    return experiment(holes(16, 150, 0, 3), {"rms": 5}, **{"nside": 16, "lmax": 30, "fwhm_arcmin": 420, **keys})


def chosen(made):
    options = against_leaks(made.analysis, make_plan(made.analysis), PixelProducts()).options
    return [choice.span for choice in options.weights if choice.kind == "compensated"], options.qml_lmax


@settings(max_examples=10, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), rows=st.sampled_from([1, 2]))
def test_the_kernel_gives_the_pseudo_spectrum_that_the_coupling_matrices_do(seed, rows):
    rng = np.random.default_rng(seed)
    signal, shares, spectrum = rng.random((13, rows)), rng.random((9, rows)), rng.random(21)
    same, swapped = (coupling_matrix(spectrum, 8, 12, kind) for kind in ("00" if rows == 1 else "++", "--"))
    pseudo = same @ signal + (rows - 1) * swapped @ signal[:, ::-1]
    ours = leak_kernel(signal, shares) @ (spectrum * (2 * np.arange(21) + 1)) / (4 * np.pi)
    assert ours == pytest.approx(np.sum(shares * pseudo), rel=1e-9)


def test_the_weight_solves_the_dense_problem_and_keeps_to_a_soft_mask():
    mask = toy.ragged_mask(4) * np.linspace(0.5, 1, 192, dtype=np.float32)
    variance, kept = 100 * np.linspace(3, 1, 192), np.flatnonzero(mask)
    leakage = Leakage.of(toy.theory(11)["tt"][:, None] ** 2, variance, 200.0, 4 * np.pi / 192, (7, 9))
    points, ell = np.array(hp.pix2vec(4, kept)), np.arange(len(leakage.excess))
    matrix = np.polynomial.legendre.legval(points.T @ points, leakage.excess * (2 * ell + 1) / 192)
    plain = leakage.plain_weight(mask)[kept]
    best, weight = np.linalg.solve(matrix + np.diag(1 / plain), np.ones(len(kept))), compensated(mask, leakage, 1e-9)
    np.testing.assert_allclose(weight[kept], best / best.max(), atol=1e-4)
    assert not weight[mask == 0].any() and np.abs(weight[kept] - plain / plain.max()).max() > 0.2


def test_a_compensated_weight_closes_half_the_gap_to_the_bound_with_errors_that_are_right():
    made = holed(qml={"lmax": 10})
    bound = np.sqrt(np.linalg.inv(hl.PixelLikelihood(made, lmax=36).fisher_matrix()).diagonal())[:29]
    operators, plain = hl.precompute(made), hl.precompute(made.replace(weights=["equal", {"apodised_deg": 12}]))
    ours, without = ((one.expected.errors["tt"] / bound)[16:].mean() - 1 for one in (operators, plain))
    assert 0 < ours < without / 2
    report = hl.validate(made, operators, count=600, seed=1)
    assert report.passed, report.failures
    for name, component in operators.expected.components.items():
        assert len(component.ell) == (9 if name == "qml" else 29)
        scatter = report.band_powers.components[name].std(axis=0) / component.errors["tt"]
        assert scatter.mean() == pytest.approx(1, abs=0.05)


def test_more_is_done_only_where_the_mask_leaks_and_the_user_has_left_it_open():
    keys = {"nside": 32, "lmax": 60, "fwhm_arcmin": 200}
    leaky = experiment(holes(32, 600, 0, 1.5), {"rms": 5}, **keys)
    assert chosen(leaky) == ([], 60)
    assert chosen(leaky.replace(qml={"lmax": 40})) == ([(41, 60)], 40)
    assert chosen(leaky.replace(weights=["equal"])) == ([], None)
    assert chosen(leaky.replace(tolerance=0.5)) == ([], None)
    assert chosen(experiment(10, {"rms": 300, "hits": "planck_like"}, **keys)) == ([], None)


def test_a_user_s_compensated_weight_is_named_and_checked():
    made = holed(weights=["equal", {"compensated": [20, 30]}], qml=False, probes=0)
    assert list(hl.precompute(made).expected.components) == ["equal", "compensated_20_30"]
    for span, message in (([30, 20], "lower multipole first"), ([20, 99], "past lmax")):
        with pytest.raises(hl.InputError, match=message):
            hl.precompute(small.experiment().replace(weights=["equal", {"compensated": span}]))
