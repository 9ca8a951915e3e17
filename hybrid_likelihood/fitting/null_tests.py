"""Null tests between channels: combinations of their spectra in which the CMB cancels."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import scipy.stats

from ..arrays import Array
from ..bandpowers.estimate import Estimate
from ..likelihood.selection import Selection
from ..likelihood.spectrum import SpectrumLikelihood
from ..spectra.bands import Bands
from ..spectra.channels import Spectrum
from ..sphere.stokes import STOKES
from .circular_tests import measured_across_channels, report_circular
from .nuisance_fit import BestFit, NuisanceFit

_ABSORBED = 0.1  # a direction of which the fit leaves less of the variance than this tests nothing


@dataclass(frozen=True)
class NullTest:
    name: str  # such as "(100 - 143) x (100 - 143)"
    spectrum: str
    lmin: int
    lmax: int
    chi2: float
    dof: int
    probability: float  # of a larger chi^2

    @classmethod
    def of(cls, name: str, kind: str, bands: Bands, chi2: float, dof: int, kurtosis: float) -> "NullTest":
        """Bands of few modes are not Gaussian, so chi^2 is scaled to the variance 2 dof + their summed `kurtosis`."""
        scale = 1 + kurtosis / (2 * dof)
        probability = float(scipy.stats.chi2.sf(chi2 / scale, dof / scale))
        return cls(name, kind, int(bands.edges[0]), bands.lmax, float(chi2), dof, probability)


def excess_kurtosis(bands: Bands, sky_fraction: float, is_auto: bool) -> float:
    """Summed over bands: 12 / modes for a sum of squares, and half that for products of independent modes."""
    return float(np.sum((12 if is_auto else 6) / np.maximum(sky_fraction * np.diff(bands.edges**2), 1)))


def _combinations(selection: Selection) -> Iterator[tuple[str, str, list[tuple[Spectrum, int]]]]:
    """Each test's name and kind, and its spectra with their signs."""
    for a, b in combinations(selection.estimate.channels, 2):
        for kind in STOKES[selection.estimate.fields].spectra:
            first, second = Spectrum(a, a, kind), Spectrum(b, b, kind)
            crossed = [(Spectrum(a, b, own), -1) for own in (kind, kind[::-1])]
            yield f"({a} - {b}) x ({a} - {b})", kind, [(first, 1), (second, 1), *crossed]
            yield f"{a} x {a} - {b} x {b}", kind, [(first, 1), (second, -1)]


def _matrix(selection: Selection, terms: list[tuple[Spectrum, int]]) -> tuple[Bands, Array] | None:
    """The bands that all these spectra have, and the combination in each."""
    layout = selection.layout
    if any(spectrum.label not in layout.spans for spectrum, _ in terms):
        return None
    spans = [layout.spans[spectrum.label] for spectrum, _ in terms]
    if not (shared := range(max(span.start for span in spans), min(span.stop for span in spans))):
        return None
    out = np.zeros((len(shared), len(layout)))
    for (spectrum, sign), span in zip(terms, spans, strict=True):
        out[np.arange(len(shared)), layout.rows[spectrum.label].start - span.start + np.array(shared)] += sign
    return layout.bands.select(shared), out


def _chi2(fit: NuisanceFit, best: BestFit, white: Array, matrix: Array) -> tuple[float, int]:
    """Of some combinations of the residuals, whose covariance is what the fit leaves of the data's."""
    assert best.cmb is not None
    basis = np.linalg.qr(fit.likelihood._quadratic.colour_transposed(matrix.T))[0]
    along = basis.T @ best.slopes
    left, vectors = np.linalg.eigh(basis.T @ best.cmb.remainder(basis) - along @ best.covariance @ along.T)
    kept = left > _ABSORBED
    return float(np.sum((white @ basis @ vectors)[kept] ** 2 / left[kept])), int(kept.sum())


def channel_tests(estimate: Estimate, priors: Mapping[str, Any] | None, options: Mapping[str, Any]) -> list[NullTest]:
    """Against the best nuisance parameters, with the CMB's band powers free. Circular tests are left out."""
    every = {"spectra": list(STOKES[estimate.fields].spectra)} if options.get("spectra") is None else {}
    fit = NuisanceFit(SpectrumLikelihood(estimate, **{**options, **every, "form": "gaussian"}), priors=priors)
    best = fit.best()
    white = fit.whiten(fit.residual(best.point), best.cmb)
    measured = measured_across_channels(estimate.metadata.get("settings", {}))
    tests = []
    circular = []
    circular_channels: set[str] = set()
    for name, kind, terms in _combinations(fit.selection):
        combination = _matrix(fit.selection, terms)
        if combination is None:
            continue
        channels = {spectrum.first for spectrum, _ in terms if kind in measured.get(spectrum.first, ())}
        if channels:
            circular.append((name, kind))
            circular_channels |= channels
            continue
        bands, matrix = combination
        chi2, dof = _chi2(fit, best, white, matrix)
        if dof:
            is_auto = kind[0] == kind[1] and len(terms) > 2
            kurtosis = excess_kurtosis(bands, estimate.metadata.get("fsky", 1), is_auto)
            tests.append(NullTest.of(name, kind, bands, chi2, dof, kurtosis))
    report_circular(
        circular,
        f"'noise: auto' measured the noise of {' and '.join(sorted(circular_channels))} from the differences between "
        "channels, as it must for a channel of one map",
        "State the noise of such a channel, or give it two splits, and make the estimate again.",
        is_any_left=bool(tests),
    )
    return tests
