"""Means and covariances of the statistics against traces of dense pixel matrices."""

from dataclasses import replace

import numpy as np
import pytest

from hybrid_likelihood.covariance.joint import joint_moments
from hybrid_likelihood.hybrid.plan import make_plan
from hybrid_likelihood.model.analysis import Analysis, WeightChoice
from tests import toy

WEIGHTS = (WeightChoice("equal"), WeightChoice("inverse_variance", 0.2))
CASES = {
    "T": (dict(nside=4), {}),
    "T, no noise": (dict(nside=4, noise=""), {}),
    "T, even and isotropic noise, templates": (dict(nside=4, noise="even spectrum", ntemplates=2), {}),
    "T, bands": (dict(nside=4), dict(bins=3)),
    "T, two maps": (dict(nside=4, nmaps=2, ntemplates=1), {}),
    "T, three maps with auto-spectra": (dict(nside=4, nmaps=3, noise="uneven spectrum"), dict(auto_spectra=True)),
    "QU, shear": (dict(nside=4, fields="QU", noise="uneven shear", ntemplates=1), {}),
    "TQU": (dict(nside=4, fields="TQU", noise="uneven shear spectrum", ntemplates=1), dict(bins=3)),
    "TQU, two maps": (dict(nside=2, fields="TQU", nmaps=2), dict(lmax=3, bins=1)),
    "TQU, dense noise": (dict(nside=4, fields="TQU", noise="uneven dense", ntemplates=1), dict(weights=(), bins=3)),
}


def build(survey_options, options, **plan_changes):
    survey = toy.survey(**survey_options)
    options = {"lmax": 2 * survey.nside, "qml_lmax": None, "weights": WEIGHTS, "bins": 1, **options}
    analysis = Analysis(survey, toy.theory(survey.signal_lmax), **options)
    return analysis, joint_moments(analysis, replace(make_plan(analysis), **plan_changes))


def scaled(matrix, left, right):
    return matrix / np.sqrt(np.outer(left.diagonal(), right.diagonal()))


@pytest.mark.parametrize("case", CASES)
def test_moments_equal_pixel_traces(case):
    analysis, joint = build(*CASES[case])
    survey = analysis.survey
    signal, noise = toy.pixel_covariances(survey, analysis.fiducial)
    other = toy.theory(survey.signal_lmax, tilt=0.4)
    other.update(tb=0.1 * other["te"], eb=0.05 * other["ee"])
    other_signal = toy.pixel_covariances(survey, other)[0]
    spectra = np.array([other[name] for name in survey.fields.spectra])
    forms = [toy.quadratic_forms(statistic) for statistic in joint.statistics]
    total = [toy.covariance(q, q, signal + noise, signal + noise) for q in forms]
    for a, q in enumerate(forms):
        sigma = np.sqrt(total[a].diagonal())
        assert np.abs((np.tensordot(q, other_signal) - np.tensordot(joint.responses[a], spectra)) / sigma).max() < 1e-5
        assert np.abs((np.tensordot(q, noise) - joint.biases[a]) / sigma).max() < 1e-5
    for (a, b), parts in joint.blocks.items():
        truth = [
            toy.covariance(forms[a], forms[b], signal, signal),
            2 * toy.covariance(forms[a], forms[b], signal, noise),
            toy.covariance(forms[a], forms[b], noise, noise),
        ]
        assert len(parts) == (3 if noise.any() else 1)
        for ours, theirs in zip(parts, truth, strict=False):
            assert np.abs(scaled(ours - theirs, total[a], total[b])).max() < 1e-5


@pytest.mark.parametrize("fields", ["T", "QU"])
def test_signal_above_the_reach_enters_as_edge_noise(fields):
    """With most of the sky's multipoles left to the edge model, it must supply most of what they leak."""
    analysis, full = build(
        dict(nside=16, fields=fields, noise=""), dict(lmax=5, qml=False, weights=WEIGHTS[:1]), exact_lmax=5
    )
    short = build(
        dict(nside=16, fields=fields, noise=""), dict(lmax=5, qml=False, weights=WEIGHTS[:1]), exact_lmax=5, reach=16
    )[1]
    without = replace(analysis, fiducial={k: np.where(np.arange(48) > 16, 0, v) for k, v in analysis.fiducial.items()})
    cut = joint_moments(without, replace(make_plan(analysis), exact_lmax=5))
    rows = np.ix_(*[full.statistics[0].rows(np.arange(4))] * 2)
    truth, model, none = (j.blocks[0, 0][0][rows] for j in (full, short, cut))
    assert np.abs(scaled(model - truth, truth, truth)).max() < 0.5 * np.abs(scaled(none - truth, truth, truth)).max()
