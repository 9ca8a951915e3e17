"""What a stored file holds, in words. The functions here return lines as dicts, from a heading to its text."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np

from ..bandpowers.estimate import Estimate
from ..hybrid.operators import Operators
from ..io.printable import printable
from ..likelihood.factored.blocks import chi_squared_of
from ..likelihood.selection import select
from ..simulation import band_powers
from ..spectra.bands import Bands
from ..spectra.channels import UNNAMED
from ..spectra.layout import Layout
from ..store import hdf5 as store

_HEADING_WIDTH = 21


def parameter_lines(values: Mapping[str, Sequence[float]]) -> list[str]:
    """A line for each parameter, from its value and its error."""
    width = max(map(len, values), default=0)
    return [printable(f"{name:<{width}} {mean:11.5g} +- {error:.2g}") for name, (mean, error) in values.items()]


def describe_band_range(bands: Bands) -> str:
    """The multipoles and the widths of some bands, such as "over l = 2-800, of width 1 to 30"."""
    widths = np.diff(bands.edges)
    width_text = f"{widths.min()}" if widths.min() == widths.max() else f"{widths.min()} to {widths.max()}"
    return f"over l = {bands.edges[0]}-{bands.lmax}, of width {width_text}"


def _kind_of(spectrum_key: str) -> str:
    """The kind in a spectrum's key, in capitals: TE for both "te" and "100 x 143 te"."""
    return spectrum_key.rpartition(" ")[2].upper()


def _pair_of(spectrum_key: str) -> str:
    """The pair of channels in a key such as "100 x 143 te". It is empty for a key such as "te"."""
    return spectrum_key.rpartition(" ")[0]


def _describe_ranges(layout: Layout, spectrum_keys: Iterable[str]) -> str:
    """Some spectra with their multipoles, such as "TT, TE (l = 2-800); EE (l = 30-500)"."""
    kinds_by_range = defaultdict(list)
    for key in spectrum_keys:
        bands = layout.bands_of(key)
        kinds_by_range[f"l = {bands.edges[0]}-{bands.lmax}"].append(_kind_of(key))
    return "; ".join(f"{', '.join(kinds)} ({multipoles})" for multipoles, kinds in kinds_by_range.items())


def _channel_lines(channels: Sequence[str], metadata: Mapping[str, Any]) -> dict[str, str]:
    lines = {}
    if tuple(channels) != (UNNAMED,):
        split_counts = {name: metadata.get("splits", {}).get(name, 1) for name in channels}
        names = [f"{name} ({count} splits)" if count > 1 else name for name, count in split_counts.items()]
        lines["Channels"] = ", ".join(names)
    tracers = metadata.get("tracers")
    if tracers:
        lines["Tracers"] = ", ".join(tracers[name]["kind"] if name in tracers else "cmb" for name in channels)
    return lines


def _describe_unit(channels: Sequence[str], metadata: Mapping[str, Any]) -> str:
    tracers = metadata.get("tracers")
    if not tracers:
        return "C_l in uK^2"
    has_cmb = any(name not in tracers for name in channels)
    return "C_l, the CMB in uK," if has_cmb else "C_l"


def _layout_lines(layout: Layout, channels: Sequence[str], metadata: Mapping[str, Any]) -> dict[str, str]:
    """The channels, spectra and bands, and the ranges of each pair."""
    lines = _channel_lines(channels, metadata)
    kinds = dict.fromkeys(_kind_of(key) for key in layout.held)
    lines["Spectra"] = f"{', '.join(kinds)}, as {_describe_unit(channels, metadata)} with the beam divided out"
    lines["Bands"] = f"{len(layout.bands)} {describe_band_range(layout.bands)}"
    has_uneven_ranges = len(layout) < len(layout.bands) * len(layout.held)
    for pair, keys in groupby(layout.held, _pair_of):
        if pair:
            lines[f"Pair {pair}"] = _describe_ranges(layout, keys)
        elif has_uneven_ranges:
            lines["Ranges"] = _describe_ranges(layout, keys)
    return lines


def _band_power_lines(simulations: band_powers.BandPowers) -> dict[str, str]:
    lines = {"Skies": f"{len(simulations)}, from {simulations.names[0]} to {simulations.names[-1]}"}
    lines |= _layout_lines(simulations.layout, simulations.channels, simulations.metadata)
    component_names = list(simulations.components)
    if _pair_of(simulations.spectra[0]):  # the keys are then such as "100 x 143 qml"
        component_names = [key.split(" ", 3)[3] for key in component_names]
    lines["Components"] = ", ".join(dict.fromkeys(component_names))
    if "simulation" in simulations.metadata:
        lines["Simulation"] = ", ".join(f"{key} {value}" for key, value in simulations.metadata["simulation"].items())
    return lines


def _self_check_lines(check: Mapping[str, Any]) -> dict[str, str]:
    """The true errors over the claimed ones, as the precompute found them."""
    lines = {"Self-check": f"true over claimed errors, by {check['probes']} probes; tolerance {check['tolerance']:g}"}
    for (name, kind), figures in groupby(check["figures"], itemgetter("name", "kind")):
        heading = "  chi^2 / dof" if name == "chi2" else f"  {kind.upper()} {name}"
        ratios = ["{ratio:.3f} +- {error:.3f} (l = {lmin}-{lmax})".format(**figure) for figure in figures]
        lines[heading] = ", ".join(ratios)
    return lines


def _covariance_lines(metadata: Mapping[str, Any]) -> dict[str, str]:
    """How the precompute found its covariance, and what it did to it."""
    if metadata.get("self_check"):
        method = f"corrected by {metadata['probes']} probes" if metadata["probes"] else "analytic"
        lines = {"Covariance": f"exact to l = {metadata['exact_lmax']}, and {method} above"}
        lines |= _self_check_lines(metadata["self_check"])
    elif metadata.get("sampling"):
        sampling = metadata["sampling"]
        accuracy = f"good to {sampling['rms_error']:.1%}, and at worst {sampling['largest_error']:.1%}"
        lines = {"Covariance": f"from {sampling['skies']} simulated skies; its error bars are {accuracy}"}
    else:
        lines = {"Covariance": "exact"}
    if metadata["repairs"]:
        lines["Repairs"] = ", ".join(f"{name} {size:.2g}" for name, size in metadata["repairs"].items())
    return lines


def _describe_components(estimate: Estimate) -> str:
    """The QML and the PCL weights: by name if there are several pairs, and else each with its multipoles."""
    if estimate.is_joint:
        names = [name for pair in estimate.pairs.values() for name in pair.components]
        return ", ".join(dict.fromkeys(names))
    return ", ".join(
        f"{name} (l = {component.edges[0]}-{component.edges[-1] - 1})"
        for name, component in estimate.components.items()
    )


def describe_refit(metadata: Mapping[str, Any]) -> str:
    """What the refit of a covariance did."""
    refit = metadata["refit"]
    return f"the errors are {refit['least']:.3g} to {refit['largest']:.3g} times those at the experiment's fiducial"


def _history_lines(metadata: Mapping[str, Any]) -> dict[str, str]:
    """What has been done to an estimate since it was made."""
    lines = {}
    if "marginalised" in metadata:
        lines["Marginalised"] = ", ".join(metadata["marginalised"]) or "nothing"
    if "correction" in metadata:
        sets = [f"{count} {role} simulations" for role, count in metadata["correction"].items()]
        lines["Corrected by"] = ", ".join(sets)
    if "refit" in metadata:
        lines["Refitted"] = describe_refit(metadata)
    if "added_covariance" in metadata:
        lines["Added"] = "the user's own term of the covariance"
    return lines


def _estimate_lines(estimate: Estimate) -> dict[str, str]:
    metadata = estimate.metadata
    lines = _layout_lines(estimate.layout, estimate.channels, metadata)
    if "bands" in metadata:
        lines["Chosen bands"] = metadata["bands"]
    lines["Windows"] = f"to l = {estimate.windows.lmax}"
    if metadata.get("nside"):
        pixels = metadata.get("pixels", f"nside {metadata['nside']}")
        which_mask = " by the largest mask" if estimate.is_joint else ""
        lines["Sky"] = f"{pixels}, {metadata['fsky']:.1%} kept{which_mask}"
    components = _describe_components(estimate)
    if components:
        lines["Components"] = components
    if "repairs" in metadata:
        lines |= _covariance_lines(metadata)
    if "foreground_model" in metadata:
        lines["Foregrounds"] = ", ".join(metadata["foreground_model"])
    lines |= _history_lines(metadata)
    return lines | {f"Dipole of {name}": str(dipole) for name, dipole in estimate.dipoles.items()}


def _describe_fit_to_fiducial(estimate: Estimate) -> str:
    residual = estimate.vector - estimate.mean(estimate.fiducial)
    chi2 = chi_squared_of(select(estimate, with_null=True))(residual)
    return f"chi^2 = {chi2:.1f} for {len(residual)} band powers"


def _content_lines(path: store.PathLike, kind: str) -> tuple[dict[str, str], Mapping[str, Any]]:
    """The lines for a stored file of some kind, and its metadata."""
    if kind == band_powers.KIND:
        simulations = band_powers.BandPowers.load(path)
        return _band_power_lines(simulations), simulations.metadata
    if kind == "estimate":
        estimate = Estimate.load(path)
        lines = _estimate_lines(estimate)
        lines["Against the fiducial"] = _describe_fit_to_fiducial(estimate)
        return lines, estimate.metadata
    expected = Operators.load(path).expected
    return _estimate_lines(expected), expected.metadata


def describe(path: store.PathLike) -> str:
    """A stored file's kind and versions, its bands and components, and the settings and inputs that made it."""
    header = store.header_of(path)
    content_lines, metadata = _content_lines(path, header["kind"])
    lines = {
        "Kind": header["kind"],
        "Written by": f"hybrid-likelihood {header['package_version']}, format {header['format_version']}",
        **content_lines,
    }
    text = [f"{heading + ':':<{_HEADING_WIDTH}} {value}" for heading, value in lines.items()]
    text += ["Settings:", *(f"  {key}: {json.dumps(value)}" for key, value in metadata.get("settings", {}).items())]
    text += ["Fingerprints:", *(f"  {key}: {value}" for key, value in metadata.get("fingerprints", {}).items())]
    text += [f"Note: {note}" for note in metadata.get("notes", ())]
    return "\n".join(map(printable, text))
