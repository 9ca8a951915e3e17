"""Null tests between channels: combinations of their spectra in which the CMB cancels."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from ...arrays import Array
from ...bandpowers.estimate import Estimate
from ...likelihood.spectrum import SpectrumLikelihood
from ...spectra.channels import Spectrum
from ...spectra.layout import Layout
from ...sphere.stokes import STOKES
from ..nuisance_fit import NuisanceFit, NuisanceSolution
from .circular import measured_across_channels, report_circular
from .result import NullTest

# If the fit leaves less than this share of the variance in some direction, that direction tests nothing.
_LEAST_VARIANCE_LEFT = 0.1


@dataclass(frozen=True)
class _Combination:
    """A sum of spectra of two channels in which the CMB cancels.

    Attributes
    ----------
    terms
        Each spectrum with its sign. A spectrum may appear twice.
    is_auto
        Whether the sum is the auto-spectrum of one field.
    """

    name: str
    kind: str
    channels: tuple[str, str]
    terms: tuple[tuple[Spectrum, int], ...]
    is_auto: bool

    def shared_bands(self, layout: Layout) -> range:
        """The bands in which a layout has all the terms. There are none if one channel lacks a field."""
        spans = [layout.spans.get(spectrum.label, range(0)) for spectrum, _ in self.terms]
        return range(max(span.start for span in spans), min(span.stop for span in spans))

    def matrix(self, layout: Layout) -> Array:
        """The sum in each of the shared bands, as a matrix (n_bands, n_rows) that acts on the layout's vectors."""
        bands = self.shared_bands(layout)
        matrix = np.zeros((len(bands), len(layout)))
        for spectrum, sign in self.terms:
            rows = layout.locate(Layout(layout.bands, {spectrum.label: bands}))
            matrix[np.arange(len(bands)), rows] += sign
        return matrix


def _combinations(estimate: Estimate) -> Iterator[_Combination]:
    """For each two channels and each kind: the spectrum of their difference, and the difference of their spectra."""
    for first, second in combinations(estimate.channels, 2):
        for kind in STOKES[estimate.fields].spectra:
            first_auto = Spectrum(first, first, kind)
            second_auto = Spectrum(second, second, kind)
            cross = Spectrum(first, second, kind)
            reversed_cross = Spectrum(first, second, kind[::-1])
            yield _Combination(
                name=f"({first} - {second}) x ({first} - {second})",
                kind=kind,
                channels=(first, second),
                terms=((first_auto, 1), (second_auto, 1), (cross, -1), (reversed_cross, -1)),
                is_auto=first_auto.is_auto,
            )
            yield _Combination(
                name=f"{first} x {first} - {second} x {second}",
                kind=kind,
                channels=(first, second),
                terms=((first_auto, 1), (second_auto, -1)),
                is_auto=False,
            )


def _chi2(fit: NuisanceFit, best: NuisanceSolution, residual: Array, matrix: Array) -> tuple[float, int]:
    """The chi^2 of some combinations of the best fit's residuals, and its degrees of freedom.

    The fit takes up some of the data's scatter. The whitened residuals have the covariance P - J C J^T, where P
    projects out the free CMB, J holds the slopes by the nuisance parameters, and C is those parameters' covariance.

    Parameters
    ----------
    residual : (n_rows,) array
        The whitened residuals at the best fit.
    matrix : (n_combinations, n_rows) array
        The combinations of the band powers.
    """
    assert best.cmb is not None  # a fit without a theory has a free CMB
    basis, _ = np.linalg.qr(fit.model.on_whitened(matrix.T))
    slopes = basis.T @ best.slopes
    covariance = basis.T @ best.cmb.remainder(basis) - slopes @ best.covariance @ slopes.T
    variances, directions = np.linalg.eigh(covariance)
    amplitudes = residual @ basis @ directions
    is_tested = variances > _LEAST_VARIANCE_LEFT
    return float(np.sum(amplitudes[is_tested] ** 2 / variances[is_tested])), int(is_tested.sum())


def channel_tests(estimate: Estimate, priors: Mapping[str, Any] | None, options: Mapping[str, Any]) -> list[NullTest]:
    """The null tests between each two channels, less the best-fit foregrounds and instrument.

    `options` are those of `SpectrumLikelihood`, but TB and EB are selected by default. Circular tests are left out.
    """
    options = {**options, "form": "gaussian"}
    if options.get("spectra") is None:
        options["spectra"] = list(STOKES[estimate.fields].spectra)
    fit = NuisanceFit(SpectrumLikelihood(estimate, **options), priors=priors)
    best = fit.best()
    residual = fit.whitened_residual(best.point, best.cmb)
    layout = fit.model.selection.layout
    fsky = estimate.metadata.get("fsky", 1)
    measured_kinds = measured_across_channels(estimate.metadata.get("settings", {}))

    tests = []
    circular_tests = []
    circular_channels: set[str] = set()
    for combination in _combinations(estimate):
        name = combination.name
        kind = combination.kind
        shared_bands = combination.shared_bands(layout)
        if not shared_bands:
            continue
        measured_channels = [channel for channel in combination.channels if kind in measured_kinds.get(channel, ())]
        if measured_channels:
            circular_tests.append((name, kind))
            circular_channels.update(measured_channels)
            continue
        chi2, dof = _chi2(fit, best, residual, combination.matrix(layout))
        if dof > 0:
            bands = layout.bands.select(shared_bands)
            test = NullTest.from_chi2(name, kind, bands, chi2=chi2, dof=dof, fsky=fsky, is_auto=combination.is_auto)
            tests.append(test)
    report_circular(
        circular_tests,
        f"'noise: auto' measured the noise of {' and '.join(sorted(circular_channels))} from the differences between "
        "channels, as it must for a channel of one map",
        "State the noise of such a channel, or give it two splits, and make the estimate again.",
        is_any_left=bool(tests),
    )
    return tests
