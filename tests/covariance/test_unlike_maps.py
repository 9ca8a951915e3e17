"""Channels of different spins, with their own templates, against traces of dense pixel matrices."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from hybrid_likelihood.covariance.correction.probes import Prober
from hybrid_likelihood.hybrid.moments import find_moments
from hybrid_likelihood.hybrid.sampled_moments import sample_moments
from hybrid_likelihood.model.analysis import Analysis, Options, WeightChoice
from hybrid_likelihood.model.sky import SkyModel
from hybrid_likelihood.model.survey import Survey
from hybrid_likelihood.plan.plan import make_plan
from hybrid_likelihood.spectra.theory import stacked
from hybrid_likelihood.spectra.tracers import Tracer
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from tests.oracles import toy

WEIGHTS = (WeightChoice("inverse_variance", 0.2),)


class Unlike:
    """A survey of TQU, from which each channel keeps what its tracer has, and some templates."""

    def __init__(self, nside, kinds, templates, noise="uneven"):
        self._whole = whole = toy.survey(nside, "TQU", range(len(kinds)), noise, ntemplates=2, own_masks=True)
        self._tracers, maps, kept = tuple(map(Tracer, kinds)), [], []
        for one, tracer, count in zip(whole, self._tracers, templates, strict=True):
            rows = (stokes := tracer.stokes(whole.stokes)).rows_in(whole.stokes)
            fields = tuple(one.fields[spin // 2] for spin, _ in stokes.spins)
            maps.append(
                replace(one, stokes=stokes, fields=fields, templates=one.templates[:count, rows], tracer=tracer)
            )
            kept.append(np.isin(range(3), range(3)[rows]))
        self.survey, self._pixels = Survey(tuple(maps)), np.repeat(kept, whole[0].grid.npix)

    def sky(self, tilt=0.0):
        """The model, and the pixels' covariances of the signal and of the noise."""
        matrices = toy.sky(self._whole, tilt)[1]
        sky = SkyModel(self._whole.stokes, tuple("abc"[: len(self._tracers)]), {}, self._tracers)
        places = {n: [3 * "abc".index(c) + "teb".index(x) for c, x in one.ends] for n, one in sky.spectra.items()}
        parts = (part[np.ix_(self._pixels, self._pixels)] for part in toy.pixel_covariances(self._whole, matrices))
        return replace(sky, theory={name: matrices[:, x, y] for name, (x, y) in places.items()}), *parts

    def analysis(self, **options):
        return Analysis(self.survey, self.sky()[0], Options(**{"lmax": 7, "bins": 3, "weights": WEIGHTS, **options}))


def forms_of(moments):
    return {(a, pair): q for a, c in moments.components.items() for pair, q in toy.quadratic_forms(c).items()}


def biases(case, moments, forms, tilt):
    """Of every row's mean, in its standard deviations."""
    sky, *parts = case.sky(tilt)
    for (a, pair), q in forms.items():
        mean, sigma = moments.means[a][pair], np.sqrt(toy.covariance(q, q, sum(parts), sum(parts)).diagonal())
        spectra = stacked(sky.theory, sky.spectra_of(pair).values(), mean.response.shape[2])
        yield from (np.tensordot(q, sum(parts)) - np.tensordot(mean.response, spectra) - mean.noise_bias) / sigma


@pytest.mark.parametrize(
    ("nside", "kinds", "templates"),
    [(4, ("density", "shear"), (2, 0)), (2, ("shear", "cmb", "convergence"), (1, 0, 2))],
)
def test_the_exact_moments_equal_pixel_traces(nside, kinds, templates):
    case = Unlike(nside, kinds, templates, "uneven anisotropic spectrum")
    analysis = case.analysis(lmax=2 * nside - 1, bins=nside // 2 + 1)
    moments, joint = find_moments(analysis, make_plan(analysis), PixelProducts())
    forms, total = forms_of(moments), sum(case.sky()[1:])
    assert np.abs(list(biases(case, moments, forms, 0.4))).max() < 1e-5
    every = np.concatenate(list(forms.values()))
    truth, ours = (
        toy.covariance(every, every, total, total),
        np.block([[joint.block(a, b)[0] for b in forms] for a in forms]),
    )
    assert np.abs((ours - truth) / np.sqrt(np.outer(truth.diagonal(), truth.diagonal()))).max() < 1e-5


@pytest.fixture(scope="module")
def case():
    return Unlike(4, ("shear", "density"), (1, 2))


def test_above_the_exact_block_the_means_and_the_probes_are_right(case):
    analysis = case.analysis(qml=False)
    moments, _ = find_moments(analysis, replace(make_plan(analysis), exact_lmax=2), PixelProducts())
    forms, total, ((name, component),) = forms_of(moments), sum(case.sky()[1:]), moments.components.items()
    assert np.abs(list(biases(case, moments, forms, 0))).max() < 0.02
    every, rng = np.concatenate(list(forms.values())), np.random.default_rng(0)
    truth = toy.covariance(every, every, total, total)
    prober = Prober([component], {p: {name: np.eye(s.size)} for p, s in component.statistics.items()}, analysis, 11)
    vector = rng.standard_normal(len(truth)) / np.sqrt(truth.diagonal())
    columns = np.array([prober.column(vector, prober.draw(rng)) for _ in range(300)])
    errors = columns.std(axis=0) / np.sqrt(len(columns))
    right, wrong = (np.abs((columns.mean(axis=0) - factor * truth @ vector) / errors).max() for factor in (1, 1.3))
    assert right < 4 < wrong


def test_the_sampled_moments_are_right_within_their_errors():
    case = Unlike(4, ("density", "shear"), (2, 0))
    analysis = case.analysis(weights=(WeightChoice("apodised", 30, purify=True),), tolerance=0.04)
    moments, joint = sample_moments(analysis, make_plan(analysis), PixelProducts())
    forms, total = forms_of(moments), sum(case.sky()[1:])
    every = np.concatenate([forms[name] for name in joint.rows])
    truth = toy.covariance(every, every, total, total)
    scale = np.sqrt(np.outer(truth.diagonal(), truth.diagonal()))
    right, wrong = (np.sqrt(np.mean(((own - truth) / scale) ** 2)) for own in (joint.total, np.diag(truth.diagonal())))
    assert right < 1.5 * joint.sampling.rms_error < wrong / 2
    assert np.abs(list(biases(case, moments, forms, 0))).max() < 4 / np.sqrt(joint.sampling.skies)
    assert np.abs(list(biases(case, moments, forms, 0.3))).max() < 0.25


def test_the_analytic_covariance_of_flat_spectra_is_near_the_exact_one():
    case, levels = Unlike(8, ("shear", "density"), (0, 0)), {"00": 4, "e0": 3, "ee": 4, "bb": 4}
    maps = [replace(one, fields=(replace(one.fields[0], transfer=np.ones(24)),)) for one in case.survey]
    sky = SkyModel(case.survey.stokes, ("a", "b"), {}, case._tracers)
    sky = replace(sky, theory={name: np.full(24, levels.get(one.kind, 0.0)) for name, one in sky.spectra.items()})
    analysis = Analysis(Survey(tuple(maps)), sky, Options(lmax=14, bins=1, weights=WEIGHTS, qml=False))
    moments, joint = find_moments(analysis, make_plan(analysis), PixelProducts())
    ((name, component),), ells = moments.components.items(), slice(9, 15)
    spectra = [((name, pair), s) for pair, one in component.statistics.items() for s in range(len(one.kinds))]
    both = list(product(spectra, repeat=2))
    ours = np.reshape([joint._analytic(a, b).block(s, t, 1)[0, ells, ells].sum() for (a, s), (b, t) in both], (6, 6))
    exact = np.reshape([joint._corner(a, b, 1)[0, s, ells, t, ells].sum() for (a, s), (b, t) in both], (6, 6))
    scale = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    assert np.abs((ours - exact) / scale).max() < 0.1 < np.abs((np.diag(ours.diagonal()) - exact) / scale).max() / 3
