"""Channels of different spins, with their own templates, against traces of dense pixel matrices."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from hybrid_likelihood.model.analysis import Analysis, Options, WeightChoice
from hybrid_likelihood.model.sky import SkyModel
from hybrid_likelihood.model.survey import Survey
from hybrid_likelihood.spectra.tracers import Tracer
from tests.hybrid.stages import (
    in_correlation_units,
    mean_errors,
    moments_and_covariance,
    probe_pulls,
    quadratic_forms,
    rms,
)
from tests.oracles import toy

WEIGHTS = (WeightChoice("inverse_variance", 0.2),)


class MixedSurvey:
    """A toy survey of TQU, of which each channel keeps the fields that its tracer has, and some templates."""

    def __init__(self, nside, kinds, template_counts, noise="uneven"):
        self._whole = toy.survey(nside, "TQU", range(len(kinds)), noise, ntemplates=2, own_masks=True)
        self.tracers = tuple(map(Tracer, kinds))
        maps = []
        kept_rows = []
        for observed, tracer, count in zip(self._whole, self.tracers, template_counts, strict=True):
            stokes = tracer.stokes(self._whole.stokes)
            rows = stokes.rows_in(self._whole.stokes)
            fields = tuple(observed.fields[spin // 2] for spin, _ in stokes.spins)
            templates = observed.templates[:count, rows]
            maps.append(replace(observed, stokes=stokes, fields=fields, templates=templates, tracer=tracer))
            kept_rows.append(np.isin(range(3), range(3)[rows]))
        self.survey = Survey(tuple(maps))
        self._is_kept_pixel = np.repeat(kept_rows, 12 * nside**2)

    def sky(self, tilt=0.0):
        _, matrices = toy.sky(self._whole, tilt)
        sky = SkyModel(self._whole.stokes, tuple("abc"[: len(self.tracers)]), {}, self.tracers)
        theory = {}
        for name, spectrum in sky.spectra.items():
            x, y = (3 * "abc".index(channel) + "teb".index(letter) for channel, letter in spectrum.ends)
            theory[name] = matrices[:, x, y]
        return replace(sky, theory=theory)

    def pixel_covariance(self, tilt=0.0):
        total = sum(toy.pixel_covariances(self._whole, toy.sky(self._whole, tilt)[1]))
        return total[np.ix_(self._is_kept_pixel, self._is_kept_pixel)]

    def analysis(self, **options):
        return Analysis(self.survey, self.sky(), Options(**({"lmax": 7, "bins": 3, "weights": WEIGHTS} | options)))

    def largest_bias(self, moments, forms, tilt):
        """The largest error of any row's mean, in its standard deviations."""
        return np.abs(mean_errors(moments, forms, self.sky(tilt), self.pixel_covariance(tilt))).max()

    def true_covariance(self, forms):
        stack = np.concatenate(list(forms))
        total = self.pixel_covariance()
        return toy.covariance(stack, stack, total, total)


@pytest.mark.parametrize(
    ("nside", "kinds", "template_counts"),
    [(4, ("density", "shear"), (2, 0)), (2, ("shear", "cmb", "convergence"), (1, 0, 2))],
)
def test_the_exact_moments_equal_pixel_traces(nside, kinds, template_counts):
    case = MixedSurvey(nside, kinds, template_counts, "uneven anisotropic spectrum")
    moments, joint = moments_and_covariance(case.analysis(lmax=2 * nside - 1, bins=nside // 2 + 1))
    forms = quadratic_forms(moments)
    assert case.largest_bias(moments, forms, tilt=0.4) < 1e-5
    truth = case.true_covariance(forms.values())
    covariance = np.block([[joint.block(a, b)[0] for b in forms] for a in forms])
    assert np.abs(in_correlation_units(covariance - truth, truth)).max() < 1e-5


def test_above_the_exact_block_the_means_and_the_probes_are_right():
    case = MixedSurvey(4, ("shear", "density"), (1, 2))
    analysis = case.analysis(qml=False)
    moments, _ = moments_and_covariance(analysis, exact_lmax=2)
    forms = quadratic_forms(moments)
    assert case.largest_bias(moments, forms, tilt=0) < 0.02
    truth = case.true_covariance(forms.values())
    from_truth, from_too_large = probe_pulls(analysis, moments, truth, factors=(1, 1.3))
    assert from_truth < 4 < from_too_large


@pytest.mark.long
def test_the_sampled_moments_are_right_within_their_errors(monkeypatch):
    monkeypatch.setattr("hybrid_likelihood.plan.plan.is_all_sampled", lambda *_: True)  # the QML too
    case = MixedSurvey(4, ("density", "shear"), (2, 0))
    analysis = case.analysis(weights=(WeightChoice("apodised", 30, purify=True),), tolerance=0.04)
    moments, sampled = moments_and_covariance(analysis)
    forms = quadratic_forms(moments)
    truth = case.true_covariance(forms[name] for name in sampled.rows)
    error = rms(in_correlation_units(sampled.total - truth, truth))
    error_without_correlations = rms(in_correlation_units(np.diag(truth.diagonal()) - truth, truth))
    assert error < 1.5 * sampled.sampling.rms_error < error_without_correlations / 2
    assert case.largest_bias(moments, forms, tilt=0) < 4 / np.sqrt(sampled.sampling.skies)
    assert case.largest_bias(moments, forms, tilt=0.3) < 0.25


def test_the_analytic_covariance_of_flat_spectra_is_near_the_exact_one():
    case = MixedSurvey(8, ("shear", "density"), (0, 0))
    maps = [replace(observed, fields=(replace(observed.fields[0], transfer=np.ones(24)),)) for observed in case.survey]
    levels = {"00": 4, "e0": 3, "ee": 4, "bb": 4}
    sky = case.sky()
    flat = {name: np.full(24, levels.get(spectrum.kind, 0.0)) for name, spectrum in sky.spectra.items()}
    options = Options(lmax=14, bins=1, weights=WEIGHTS, qml=False)
    moments, joint = moments_and_covariance(Analysis(Survey(tuple(maps)), replace(sky, theory=flat), options))

    (component,) = moments.components.values()
    spectra = []
    for pair, statistic in component.statistics.items():
        spectra += [((component.name, pair), number) for number in range(len(statistic.kinds))]
    band = slice(9, 15)
    analytic = []
    exact = []
    for (a, s), (b, t) in product(spectra, repeat=2):
        analytic.append(joint.analytic(a, b).block(s, t, 1)[0, band, band].sum())
        exact.append(joint.corner(a, b, 1)[0, s, band, t, band].sum())
    analytic, exact = np.reshape([analytic, exact], (2, 6, 6))
    assert np.abs(in_correlation_units(analytic - exact, exact)).max() < 0.1
    assert np.abs(in_correlation_units(np.diag(analytic.diagonal()) - exact, exact)).max() > 0.3
