"""One spectrum of the CMB from several channels, with the nuisance parameters marginalised.

The idea is that of Dunkley et al. (2013, JCAP 07, 025). At fixed nuisance parameters the band powers are a linear fit,
so only those parameters are sampled.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Array
from ..bandpowers.estimate import Estimate, require_cmb, with_notes
from ..bandpowers.windows import Windows
from ..errors import InputError
from ..foregrounds.lensing import AMPLITUDE
from ..likelihood.selection import Selection
from ..likelihood.spectrum import SpectrumLikelihood
from ..remarks import collecting, warn
from ..spectra.channels import UNNAMED
from ..spectra.layout import Layout
from .nuisance_fit import BestFit, NuisanceFit
from .sampling import WANTED_ERROR, sample

_CHANNELS_OWN = ("bandpasses", "foreground_model", "channels", "splits", "self_check", "repairs", "fingerprints")


def _offsets(selection: Selection, layout: Layout, mean: Array, errors: Array) -> dict[str, Array]:
    """The error of C + offset is that sum over the root of its modes, which are those of the channel that has most."""
    estimate, roots = selection.estimate, np.zeros(len(layout))
    own = (selection.fiducial + selection.offset) / selection.errors
    for name, rows in selection.layout.rows.items():
        if (kind := estimate.spectra[name].kind)[0] == kind[1]:
            places = layout.rows[kind].start + selection.layout.band[rows] - layout.spans[kind].start
            roots[places] = np.maximum(roots[places], own[rows])
    offset = layout.split((roots * errors - mean).clip(0))
    return {kind: values for kind, values in offset.items() if kind[0] == kind[1]}


def _posterior(fit: NuisanceFit, best: BestFit) -> Array:
    """Samples of the nuisance parameters, with the CMB's band powers integrated out."""
    if not fit.parameters:
        return np.zeros((1, 0))

    def chi2(point: Array) -> float:
        if not np.isfinite(prior := fit.prior(point)):
            return np.inf
        white = fit.whiten(fit.residual(point), best.cmb)
        return float(prior + white @ white)

    points, error = sample(chi2, best.point, best.covariance)
    if error > WANTED_ERROR:
        warn(
            f"The nuisance parameters' means are known only to {error:.2f} of their errors, since their posterior is "
            "far from Gaussian. Narrow the priors of those that the data cannot tell."
        )
    return points


def _trimmed(layout: Layout) -> Layout:
    first, last = int(layout.band.min()), int(layout.band.max())
    spans = {name: range(s.start - first, s.stop - first) if s else s for name, s in layout.spans.items()}
    return Layout(layout.bands.select(range(first, last + 1)), spans)


def cmb_only(estimate: Estimate, *, priors: Mapping[str, Any] | None = None, **options: Any) -> Estimate:
    """The CMB's band powers as an estimate of one channel, whose covariance holds the nuisance parameters' errors.

    The options are those of `SpectrumLikelihood`, and `priors` changes parameters as a foreground model's settings do.
    `A_planck` stays out, for the new estimate's likelihood. `metadata["marginalised"]` has each mean and error.
    """
    if isinstance(estimate, Estimate):
        require_cmb(estimate, "cmb_only")
    if isinstance(estimate, Estimate) and len(estimate.pair_rows) < 2:
        raise InputError("The estimate has one pair of channels, which cannot tell foregrounds. Give several.")
    with collecting() as remarks:
        likelihood = SpectrumLikelihood(estimate, **{**options, "form": "gaussian"})
        if not {"tt", "te", "ee", "bb"} & likelihood.coverage.keys():
            raise InputError("Only TB and EB are selected, in which the CMB has no power. Add other spectra.")
        if AMPLITUDE in likelihood.parameters:  # which no difference between channels can tell
            priors = {AMPLITUDE: {"fixed": True}, **(priors or {})}
        best = (fit := NuisanceFit(likelihood, priors=priors)).best()
        points, cmb, whiten = _posterior(fit, best), best.cmb, likelihood._quadratic.whiten
    assert cmb is not None
    layout, pairs = cmb.layout, fit.observation.pairs
    white = whiten(np.array([fit.residual(point) for point in points]).T)
    changes = cmb.solve(white)
    covariance = cmb.covariance() + np.atleast_2d(np.cov(changes, bias=True))
    # The data move the mean directly, and through the nuisance parameters' posterior.
    indirect = (changes - changes.mean(axis=1, keepdims=True)) @ cmb.remainder(white).T / len(points)
    responses = (whiten(cmb.window(kind)) for kind in layout.spans)
    windows = Windows.from_matrix(np.stack([cmb.solve(own) - indirect @ own for own in responses], axis=1))
    zero = np.zeros(windows.lmax + 1)
    mean = windows.apply(np.array([pairs.plain.get(kind, zero)[: len(zero)] for kind in layout.spans]))
    offset, trimmed = _offsets(fit.selection, layout, mean, np.sqrt(covariance.diagonal())), _trimmed(layout)
    moments = zip(fit.parameters, points.mean(axis=0).tolist(), points.std(axis=0).tolist(), strict=True)
    metadata = {key: value for key, value in estimate.metadata.items() if key not in _CHANNELS_OWN}
    metadata |= {"splits": {UNNAMED: sum(estimate.metadata.get("splits", {}).values())}}
    found = Estimate(
        fields=estimate.fields,
        edges=trimmed.bands.edges,
        cl=trimmed.split(mean + changes.mean(axis=1)),
        covariance=covariance,
        signal_covariance=None,
        noise_covariance=None,
        windows=windows,
        fiducial=dict(pairs.plain),
        offset={kind: values for kind, values in trimmed.split(layout.join(offset)).items() if kind in offset},
        metadata=metadata | {"marginalised": {name: [centre, error] for name, centre, error in moments}},
        spans={name: span for name, span in trimmed.spans.items() if len(span) < len(trimmed.bands)},
    )
    return with_notes(found, remarks.notes)
