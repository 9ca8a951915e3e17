"""What a stored file holds, in words."""

import json
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from ..bandpowers.estimate import Estimate
from ..hybrid.operators import Operators
from ..io.printable import printable
from ..simulation import band_powers
from ..spectra.channels import UNNAMED
from ..spectra.layout import Layout
from ..store import hdf5 as store


def parameter_lines(values: Mapping[str, Sequence[float]]) -> list[str]:
    """Each parameter's value and error."""
    width = max(map(len, values), default=0)
    return [printable(f"{name:<{width}} {mean:11.5g} +- {error:.2g}") for name, (mean, error) in values.items()]


def _ranges(layout: Layout, names: Iterable[str]) -> str:
    """Some spectra with their multipoles, as "TT, TE (l = 2-800); EE (l = 30-500)"."""
    kinds: dict[str, list[str]] = {}
    for name in names:
        bands = layout.bands_of(name)
        kinds.setdefault(f"l = {bands.edges[0]}-{bands.lmax}", []).append(name[-2:].upper())
    return "; ".join(f"{', '.join(own)} ({multipoles})" for multipoles, own in kinds.items())


def _layout_lines(layout: Layout, channels: Sequence[str], metadata: Mapping[str, Any]) -> dict[str, str]:
    """The channels, spectra and bands, and the ranges of each pair."""
    bands, lines, tracers = layout.bands, {}, metadata.get("tracers", {})
    if tuple(channels) != (UNNAMED,):
        counts = {name: f" ({count} splits)" for name, count in metadata.get("splits", {}).items() if count > 1}
        lines["Channels"] = ", ".join(name + counts.get(name, "") for name in channels)
    if tracers:
        lines["Tracers"] = ", ".join(tracers[name]["kind"] if name in tracers else "cmb" for name in channels)
    unit = " in uK^2" if not tracers else ", the CMB in uK," * bool(set(channels) - tracers.keys())
    kinds, widths = dict.fromkeys(name[-2:].upper() for name in layout.held), np.diff(bands.edges)
    width = f"{widths.min()}" if widths.min() == widths.max() else f"{widths.min()} to {widths.max()}"
    lines["Spectra"] = f"{', '.join(kinds)}, as C_l{unit} with the beam divided out"
    lines["Bands"] = f"{len(bands)} over l = {bands.edges[0]}-{bands.lmax}, of width {width}"
    for pair, names in groupby(layout.held, lambda name: name[:-3]):
        if pair or len(layout) < len(bands) * len(layout.held):
            lines[f"Pair {pair}" if pair else "Ranges"] = _ranges(layout, names)
    return lines


def _band_power_lines(powers: band_powers.BandPowers) -> dict[str, str]:
    lines = {"Skies": f"{len(powers)}, from {powers.names[0]} to {powers.names[-1]}"}
    lines |= _layout_lines(powers.layout, powers.channels, powers.metadata)
    labelled = " " in powers.spectra[0]
    lines["Components"] = ", ".join(
        dict.fromkeys(key.split(" ", 3)[3] if labelled else key for key in powers.components)
    )
    if "simulation" in powers.metadata:
        lines["Simulation"] = ", ".join(f"{key} {value}" for key, value in powers.metadata["simulation"].items())
    return lines


def _calibration_lines(metadata: Mapping[str, Any]) -> dict[str, str]:
    """What the precompute did to its covariance, and the true errors over the claimed ones as it then found them."""
    lines = {"Covariance": "exact"}
    if sampling := metadata.get("sampling"):
        text = (
            "from {skies} simulated skies; its error bars are good to {rms_error:.1%}, and at worst {largest_error:.1%}"
        )
        lines["Covariance"] = text.format(**sampling)
    if check := metadata.get("self_check"):
        made = f"corrected by {metadata['probes']} probes" if metadata["probes"] else "analytic"
        lines["Covariance"] = f"exact to l = {metadata['exact_lmax']}, and {made} above"
        lines["Self-check"] = f"true over claimed errors, by {check['probes']} probes; tolerance {check['tolerance']:g}"
        for (name, kind), figures in groupby(check["figures"], lambda one: (one["name"], one["kind"])):
            values = ("{ratio:.3f} +- {error:.3f} (l = {lmin}-{lmax})".format(**one) for one in figures)
            lines["  chi^2 / dof" if name == "chi2" else f"  {kind.upper()} {name}"] = ", ".join(values)
    if metadata["repairs"]:
        lines["Repairs"] = ", ".join(f"{name} {size:.2g}" for name, size in metadata["repairs"].items())
    return lines


def _estimate_lines(estimate: Estimate, measured: bool) -> dict[str, str]:
    metadata = estimate.metadata
    lines = _layout_lines(estimate.layout, estimate.channels, metadata)
    if "bands" in metadata:
        lines["Chosen bands"] = metadata["bands"]
    lines["Windows"] = f"to l = {estimate.windows.lmax}"
    if nside := metadata.get("nside"):
        least = " by the largest mask" if estimate.is_joint else ""
        lines["Sky"] = f"{metadata.get('pixels', f'nside {nside}')}, {metadata['fsky']:.1%} kept{least}"
    components = [item for pair in estimate.pairs.values() for item in pair.components.items()]
    if components:
        parts = [f"{name} (l = {c.edges[0]}-{c.edges[-1] - 1})" for name, c in components]
        lines["Components"] = ", ".join(dict.fromkeys([name for name, _ in components] if estimate.is_joint else parts))
    if "repairs" in metadata:
        lines |= _calibration_lines(metadata)
    if "foreground_model" in metadata:
        lines["Foregrounds"] = ", ".join(metadata["foreground_model"])
    if "marginalised" in metadata:
        lines["Marginalised"] = ", ".join(metadata["marginalised"]) or "nothing"
    if "correction" in metadata:
        lines["Corrected by"] = ", ".join(
            f"{count} {role} simulations" for role, count in metadata["correction"].items()
        )
    if "added_covariance" in metadata:
        lines["Added"] = "the user's own term of the covariance"
    lines |= {f"Dipole of {name}": str(dipole) for name, dipole in estimate.dipoles.items()}
    if measured:
        residual = estimate.vector - estimate.mean(estimate.fiducial)
        chi2 = residual @ np.linalg.solve(estimate.covariance, residual)
        lines["Against the fiducial"] = f"chi^2 = {chi2:.1f} for {len(residual)} band powers"
    return lines


def describe(path: store.PathLike) -> str:
    """The file's kind and versions, its bands and components, and the settings and inputs that made it."""
    header = store.header_of(path)
    lines = {
        "Kind": header["kind"],
        "Written by": "hybrid-likelihood {package_version}, format {format_version}".format(**header),
    }
    if header["kind"] == band_powers.KIND:
        powers = band_powers.BandPowers.load(path)
        lines, metadata = lines | _band_power_lines(powers), powers.metadata
    else:
        measured = header["kind"] == "estimate"
        estimate = Estimate.load(path) if measured else Operators.load(path).expected
        lines, metadata = lines | _estimate_lines(estimate, measured), estimate.metadata
    text = [f"{key + ':':<21} {value}" for key, value in lines.items()]
    text += ["Settings:", *(f"  {key}: {json.dumps(value)}" for key, value in metadata.get("settings", {}).items())]
    text += ["Fingerprints:", *(f"  {key}: {value}" for key, value in metadata.get("fingerprints", {}).items())]
    text += [f"Note: {note}" for note in metadata.get("notes", ())]
    return "\n".join(map(printable, text))
