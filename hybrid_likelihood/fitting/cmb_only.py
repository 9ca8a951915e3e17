"""`cmb_only`: one spectrum of the CMB from several channels, with the nuisance parameters marginalised.

The idea is that of Dunkley et al. (2013, JCAP 07, 025). At fixed nuisance parameters the CMB's band powers are a
linear fit, so only the nuisance parameters are sampled.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Array
from ..bandpowers.estimate import Estimate, require_cmb, with_notes
from ..bandpowers.windows import Windows
from ..errors import InputError
from ..foregrounds.lensing import AMPLITUDE as LENSING_AMPLITUDE
from ..likelihood.selection import Selection
from ..likelihood.spectrum import SpectrumLikelihood
from ..remarks import collect_remarks, warn
from ..spectra.channels import UNNAMED, Spectrum
from ..spectra.layout import Layout
from ..spectra.theory import stack_spectra
from .free_cmb import FreeCmb
from .nuisance_fit import NuisanceFit, NuisanceSolution
from .sampling import WANTED_ERROR, sample_posterior

_KINDS_WITH_CMB = {"tt", "te", "ee", "bb"}
_AUTO_KINDS = ("tt", "ee", "bb")
# The entries of an estimate's metadata that describe its channels, and so do not hold for the CMB-only estimate.
_CHANNEL_METADATA = ("bandpasses", "foreground_model", "channels", "splits", "self_check", "repairs", "fingerprints")


def _sample_nuisance(fit: NuisanceFit, best: NuisanceSolution) -> Array:
    """Samples (n_samples, n_parameters) of the nuisance parameters, with the CMB's band powers integrated out."""
    if not fit.parameters:
        return np.zeros((1, 0))

    def chi2(point: Array) -> float:
        residual = fit.whitened_residual(point, best.cmb)
        return float(residual @ residual)

    samples, error = sample_posterior(chi2, fit.space, best.point, best.covariance)
    if error > WANTED_ERROR:
        warn(
            f"The nuisance parameters' means are known only to {error:.2f} of their errors, since their posterior is "
            "far from Gaussian. Narrow the priors of those that the data cannot tell."
        )
    return samples


def _windows(fit: NuisanceFit, cmb: FreeCmb, residuals: Array, departures: Array) -> Windows:
    """The derivative of the CMB's mean band powers by the true C_l.

    The data move the mean in two ways: directly, through the linear fit, and by moving the nuisance parameters'
    posterior. A change d of the whitened data changes the ln of a sample's weight by -d . r, where r is the part of
    the sample's residual that the CMB does not explain. So the mean moves by -Cov(x, r) d over the samples.

    Parameters
    ----------
    residuals : (n_rows, n_samples) array
        The whitened data less each sample's model at the fiducial CMB.
    departures : (n_cmb_bands, n_samples) array
        x, the best CMB band powers of each sample, less the fiducial's.
    """
    centred_departures = departures - departures.mean(axis=1, keepdims=True)
    covariance_with_residuals = centred_departures @ cmb.remainder(residuals).T / residuals.shape[1]
    windows = []
    for kind in cmb.layout.spans:
        data_change = fit.model.whiten(cmb.window(kind))
        windows.append(cmb.solve(data_change) - covariance_with_residuals @ data_change)
    return Windows.from_matrix(np.stack(windows, axis=1))


def _offsets(selection: Selection, layout: Layout, fiducial_powers: Array, errors: Array) -> Array:
    """The offset N_b of each of the CMB's band powers, with which its variance scales as (C_b + N_b)^2.

    In an auto-spectrum, (C_b + N_b) / error is sqrt(modes / 2). The CMB-only band is given the number of modes of the
    pair of channels that has most. The offsets of other kinds of spectrum are zero.
    """
    pair_ratios = (selection.fiducial + selection.offset) / selection.errors
    ratios = np.zeros(len(layout))
    for name, pair_rows in selection.layout.rows.items():
        kind = selection.estimate.spectra[name].kind
        if kind in _AUTO_KINDS:
            rows = layout.locate(Layout(layout.bands, {kind: selection.layout.spans[name]}))
            ratios[rows] = np.maximum(ratios[rows], pair_ratios[pair_rows])
    return np.asarray((ratios * errors - fiducial_powers).clip(0))


def _without_unused_bands(layout: Layout) -> Layout:
    """A layout of the same rows, without the bands at either end that no spectrum has."""
    first = int(layout.band.min())
    last = int(layout.band.max())
    spans = {
        name: range(span.start - first, span.stop - first) if span else span for name, span in layout.spans.items()
    }
    return Layout(layout.bands.select(range(first, last + 1)), spans)


def _metadata(estimate: Estimate, names: list[str], samples: Array) -> dict[str, Any]:
    """The metadata of the CMB-only estimate, with the mean and the error of each named nuisance parameter."""
    metadata = {key: value for key, value in estimate.metadata.items() if key not in _CHANNEL_METADATA}
    metadata["splits"] = {UNNAMED: sum(estimate.metadata.get("splits", {}).values())}
    metadata["marginalised"] = {
        name: [float(values.mean()), float(values.std())] for name, values in zip(names, samples.T, strict=True)
    }
    return metadata


def _marginalised_estimate(fit: NuisanceFit, cmb: FreeCmb, samples: Array) -> Estimate:
    """The CMB's band powers, averaged over samples of the nuisance parameters."""
    estimate = fit.likelihood.estimate
    residuals = fit.model.whiten(np.array([fit.residual(point) for point in samples]).T)
    departures = cmb.solve(residuals)
    # The law of total variance: that at fixed nuisance parameters, plus that of the best fit over their posterior.
    covariance = cmb.covariance() + np.atleast_2d(np.cov(departures, bias=True))
    windows = _windows(fit, cmb, residuals, departures)

    fiducial = dict(fit.model.fiducial_cmb)
    spectra = [Spectrum(UNNAMED, UNNAMED, kind) for kind in cmb.layout.spans]
    fiducial_powers = windows.apply(stack_spectra(fiducial, spectra, windows.lmax + 1))
    offsets = _offsets(fit.model.selection, cmb.layout, fiducial_powers, np.sqrt(covariance.diagonal()))

    layout = _without_unused_bands(cmb.layout)
    return Estimate(
        fields=estimate.fields,
        edges=layout.bands.edges,
        cl=layout.split(fiducial_powers + departures.mean(axis=1)),
        covariance=covariance,
        signal_covariance=None,
        noise_covariance=None,
        windows=windows,
        fiducial=fiducial,
        offset={kind: offset for kind, offset in layout.split(offsets).items() if kind in _AUTO_KINDS},
        metadata=_metadata(estimate, fit.space.names, samples),
        spans={kind: span for kind, span in layout.spans.items() if len(span) < len(layout.bands)},
    )


def cmb_only(estimate: Estimate, *, priors: Mapping[str, Any] | None = None, **options: Any) -> Estimate:
    """Compress several channels to the CMB's band powers, with the nuisance parameters marginalised.

    Parameters
    ----------
    estimate
        An estimate of the CMB in at least two pairs of channels.
    priors
        Changes to the nuisance parameters, in the form of a foreground model's settings.
    **options
        The options of `SpectrumLikelihood`, which choose the spectra, the foregrounds and the instrument.

    Returns
    -------
    Estimate
        An estimate of one channel, whose covariance holds the errors of the foregrounds and the instrument.
        `A_planck` is not marginalised: it stays a parameter of the new estimate's likelihood.
        `metadata["marginalised"]` has the mean and the error of each parameter that is.
    """
    if isinstance(estimate, Estimate):  # the likelihood refuses anything else
        require_cmb(estimate, "cmb_only")
        if len(estimate.pair_rows) < 2:
            raise InputError("The estimate has one pair of channels, which cannot tell foregrounds. Give several.")
    with collect_remarks() as remarks:
        likelihood = SpectrumLikelihood(estimate, **{**options, "form": "gaussian"})
        if _KINDS_WITH_CMB.isdisjoint(likelihood.coverage):
            raise InputError("Only TB and EB are selected, in which the CMB has no power. Add other spectra.")
        if LENSING_AMPLITUDE in likelihood.parameters:
            # Lensing is the same in every channel, so no difference between channels can measure it.
            priors = {LENSING_AMPLITUDE: {"fixed": True}, **(priors or {})}
        fit = NuisanceFit(likelihood, priors=priors)
        best = fit.best()
        samples = _sample_nuisance(fit, best)
    assert best.cmb is not None  # a fit without a theory has a free CMB
    return with_notes(_marginalised_estimate(fit, best.cmb, samples), remarks.notes)
