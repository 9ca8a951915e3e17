"""The checks of simulated band powers against the mean and the covariance that the estimator claims for them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..bandpowers.directions import directions, shapes_of
from ..bandpowers.estimate import Estimate, sky_of
from ..covariance.whitening import Whitening
from ..likelihood.refit.departure import cleaned_spectra
from ..likelihood.selection import select
from ..simulation.band_powers import component_key
from ..spectra.bands import Bands
from ..spectra.channels import in_spin_letters
from ..spectra.theory import Theory
from ..spectra.tracers import CMB
from .band_groups import around_join, ranges, sum_ranges
from .differences import differences_of_pairs
from .residuals import Residuals, mean_chi2, modes_in_bands
from .rows import Measurement, Row, set_limits

# How far each ratio may truly be from 1. This is the accuracy that docs/guides/simulations.md promises.
_SCATTER_TOLERANCE = 0.03
_B_SCATTER_TOLERANCE = 0.05  # for BB, TB and EB
_SUM_TOLERANCE = 0.05
_DIFFERENCE_TOLERANCE = 0.05
_COMPONENT_TOLERANCE = 0.01
_JOINT_CHI2_TOLERANCE = 0.02
_TT_CHI2_TOLERANCE = 0.01  # for an estimate of one spectrum of spin 0


@dataclass(frozen=True, eq=False)
class _Simulations:
    """The band powers of some simulations, with the estimate that they are checked against.

    Attributes
    ----------
    expected
        The estimate with the claimed covariance.
    residuals : (n_simulations, n_rows) array
        The hybrid's band powers less their expected values.
    components
        The band powers of the hybrid's components, under the keys of `BandPowers.components`.
    knox_variance : (n_rows,) array or None
        The variance of each band power by Knox's formula.
    """

    expected: Estimate
    residuals: Array
    components: Mapping[str, Array]
    knox_variance: Array | None

    @property
    def fsky(self) -> float:
        return float(self.expected.metadata.get("fsky", 1.0))


def _joins(expected: Estimate, bands: Bands) -> list[int]:
    """The multipoles within some bands at which the QML ends, and at which the exact covariance does."""
    joins = {expected.metadata.get(key) for key in ("qml_lmax", "exact_lmax")}
    return sorted(ell for ell in joins if ell and bands.edges[0] < ell < bands.lmax)


def _on_bands(component: Estimate, vectors: Array, kind: str, bands: Bands) -> Array:
    """One spectrum of a component's band powers as (n_simulations, n_bands), with NaN in the bands that it lacks."""
    band_powers = np.full((len(vectors), len(bands)), np.nan)
    layout = component.layout
    if kind in layout.held:
        component_centres = layout.bands_of(kind).centres
        _, places, component_places = np.intersect1d(bands.centres, component_centres, return_indices=True)
        band_powers[:, places] = vectors[:, layout.rows[kind]][:, component_places]
    return band_powers


def _components_of_spectrum(simulations: _Simulations, pair: Estimate, name: str) -> dict[str, Array]:
    """Each component's band powers of one spectrum of a pair of channels, on the hybrid's bands."""
    expected = simulations.expected
    spectrum = expected.spectra[name]
    bands = expected.layout.bands_of(name)
    band_powers = {}
    for label, component in pair.components.items():
        key = component_key(expected, spectrum.pair, label)
        if key in simulations.components:
            band_powers[label] = _on_bands(component, simulations.components[key], spectrum.kind, bands)
    return band_powers


def _spectrum_checks(simulations: _Simulations, pair: Estimate, name: str) -> Iterator[Measurement]:
    """The checks of the spectrum with the key `name`, which belongs to the estimate `pair`."""
    expected = simulations.expected
    rows = expected.layout.rows[name]
    bands = expected.layout.bands_of(name)
    covariance = expected.covariance[rows, rows]
    residuals = Residuals.from_covariance(name, bands, simulations.residuals[:, rows], covariance, simulations.fsky)
    tolerance = _B_SCATTER_TOLERANCE if "b" in expected.spectra[name].kind else _SCATTER_TOLERANCE
    groups = ranges(bands)

    for group in groups:
        yield residuals.bias(group)
    yield residuals.worst_bias()
    for group in groups:
        yield residuals.scatter("scatter", group, tolerance)
    for ell in _joins(expected, bands):
        yield residuals.scatter("join", around_join(bands, ell), tolerance)
    for group in sum_ranges(bands):
        yield residuals.scatter_of_sum(group, _SUM_TOLERANCE)

    variance = covariance.diagonal()
    components = _components_of_spectrum(simulations, pair, name)
    scaled_components = {label: band_powers / np.sqrt(variance) for label, band_powers in components.items()}
    # A shared estimator is the best one for the cleaned map, and need not be so for one pair's foregrounds.
    is_shared = any(set(pair.channels) & set(footprint) for footprint in expected.metadata.get("footprints", []))
    for group in groups:
        ratio = residuals.ratio_to_best_component(group, scaled_components, _COMPONENT_TOLERANCE)
        if ratio is not None and len(components) > 1:
            yield replace(ratio, tolerance=None) if is_shared else ratio
        if simulations.knox_variance is not None:
            yield residuals.ratio_to_knox(group, simulations.knox_variance[rows] / variance)

    # With one spectrum, this would repeat the joint chi^2. A variance is off by twice as much as an error is.
    if len(expected.layout.held) > 1:
        yield mean_chi2(name, bands, simulations.residuals[:, rows], covariance, residuals.modes, 2 * tolerance)


def _cleaned_checks(simulations: _Simulations) -> Iterator[Measurement]:
    """The checks of the cleaned map's TT, EE and BB, in which the foregrounds of channels with one footprint cancel."""
    expected = simulations.expected
    if "footprints" not in expected.metadata:
        return
    selection = select(expected, with_null=True)
    for letter in "teb":
        tolerance = _B_SCATTER_TOLERANCE if letter == "b" else _SCATTER_TOLERANCE
        for run, spectrum, _ in cleaned_spectra(selection, letter):
            weights = spectrum.columns(len(selection.rows))
            bands = selection.layout.bands.select(run.numbers)
            cleaned = simulations.residuals[:, selection.rows] @ weights
            covariance = selection.covariance_of(weights.T)
            residuals = Residuals.from_covariance(f"cleaned {2 * letter}", bands, cleaned, covariance, simulations.fsky)
            for group in ranges(bands):
                yield residuals.bias(group)
                yield residuals.scatter("scatter", group, tolerance)


def _fit_checks(simulations: _Simulations) -> Iterator[Measurement]:
    """The checks of each spectrum's amplitude and tilt.

    These are fitted over all bands and pairs, so small errors that the bands share add up, as they do in a chain.
    """
    expected = simulations.expected
    layout = expected.layout
    try:
        whitening = Whitening.of(expected.covariance, layout)
    except np.linalg.LinAlgError:  # the joint chi^2 reports a covariance that is not positive definite
        return
    whitened = whitening.whiten(simulations.residuals)
    band_modes = modes_in_bands(layout.bands, simulations.fsky)
    shapes = shapes_of(sky_of(expected), expected.spectra.values())
    has_cmb = CMB in expected.tracers.values()

    for direction in directions(layout, shapes, expected.covariance.diagonal()):
        if direction.name == "range":
            continue
        template = whitening.whiten(direction.template[None])[0]
        template = template / np.linalg.norm(template)
        pulls = whitened @ template
        band_weights = np.bincount(layout.band, template**2, len(layout.bands))
        effective_modes = 1 / np.sum(band_weights**2 / band_modes)
        # The fitted number is checked as if it were one wide band.
        fit = Residuals(
            name=direction.kind if has_cmb else in_spin_letters(direction.kind),
            bands=Bands(np.array([direction.lmin, direction.lmax + 1])),
            pulls=pulls[:, None],
            correlation=np.ones((1, 1)),
            modes=np.array([effective_modes]),
        )
        only_band = np.array([0])
        yield fit.bias(only_band, f"{direction.name}_bias")
        yield fit.scatter(direction.name, only_band, _SCATTER_TOLERANCE)


def _difference_checks(simulations: _Simulations) -> Iterator[Measurement]:
    """The checks of the differences between pairs of channels. An estimate of one pair has none."""
    for difference in differences_of_pairs(simulations.expected, simulations.residuals, simulations.fsky):
        for group in ranges(difference.bands):
            yield difference.bias(group, "difference_bias")
            yield difference.scatter("difference", group, _DIFFERENCE_TOLERANCE)


def _joint_chi2(simulations: _Simulations) -> Measurement:
    """The check of the chi^2 of all the spectra together."""
    expected = simulations.expected
    layout = expected.layout
    name = "all" if expected.is_joint or len(layout.held) > 1 else layout.held[0]
    is_tt_alone = expected.fields == "T" and not expected.is_joint
    tolerance = _TT_CHI2_TOLERANCE if is_tt_alone else _JOINT_CHI2_TOLERANCE
    modes = modes_in_bands(layout.bands, simulations.fsky)[layout.band]
    return mean_chi2(name, layout.bands, simulations.residuals, expected.covariance, modes, tolerance)


def _with_error_of_mean(measurement: Measurement, mean_error: float) -> Measurement:
    """Add to a bias's error that of the expected values, which a precompute from simulations knows only so well."""
    row = measurement.row
    if not row.is_bias:
        return measurement
    return replace(measurement, row=replace(row, error=float(np.hypot(row.error, mean_error))))


def _judged_only_if_bias(measurement: Measurement) -> Measurement:
    return measurement if measurement.row.is_bias else replace(measurement, tolerance=None)


def assess(
    expected: Estimate,
    vectors: Array,
    *,
    components: Mapping[str, Array] | None = None,
    theory: Theory | None = None,
    knox_variance: Array | None = None,
) -> list[Row]:
    """Run every check on the band powers of some simulations.

    Parameters
    ----------
    expected
        The estimate whose windows and covariance are checked.
    vectors : (n_simulations, n_rows) array
        The band powers of each simulation, in the order of `expected.vector`.
    components
        The band powers of the hybrid's components in the same simulations, as in `BandPowers.components`.
    theory
        The simulations' true spectra, if they are not the fiducial. The covariance holds only at the fiducial, so
        with a theory the bias alone is judged.
    knox_variance : (n_rows,) array
        The variance of each band power by Knox's formula, to report the errors' ratio to it.

    Returns
    -------
    list of Row
        The statistics with their limits. The last is the chi^2 of all the spectra together.
    """
    true_spectra = expected.fiducial if theory is None else theory
    simulations = _Simulations(expected, vectors - expected.mean(true_spectra), components or {}, knox_variance)

    measurements: list[Measurement] = []
    pairs = expected.pairs
    for name in expected.layout.held:
        measurements += _spectrum_checks(simulations, pairs[expected.spectra[name].pair], name)
    measurements += _cleaned_checks(simulations)
    measurements += _fit_checks(simulations)
    measurements += _difference_checks(simulations)
    measurements.append(_joint_chi2(simulations))

    mean_error = expected.metadata.get("sampling", {}).get("mean_error")
    if mean_error:
        measurements = [_with_error_of_mean(measurement, mean_error) for measurement in measurements]
    if theory is not None:
        measurements = [_judged_only_if_bias(measurement) for measurement in measurements]
    return set_limits(measurements, len(vectors))
