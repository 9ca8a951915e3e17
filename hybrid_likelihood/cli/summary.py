"""What a stored file holds, in words."""

import json

import numpy as np

from ..hybrid.estimate import Estimate
from ..hybrid.operators import Operators
from ..io import store
from ..simulation import band_powers


def _estimate_lines(estimate: Estimate, measured: bool) -> dict[str, str]:
    widths, metadata = np.diff(estimate.edges), estimate.metadata
    width = f"{widths.min()}" if widths.min() == widths.max() else f"{widths.min()} to {widths.max()}"
    lines = {
        "Spectra": f"{', '.join(estimate.cl).upper()}, as C_l in uK^2 with the beam divided out",
        "Bands": f"{len(widths)} over l = {estimate.edges[0]}-{estimate.edges[-1] - 1}, of width {width}",
        "Windows": f"to l = {estimate.windows.lmax}",
    }
    if "nside" in metadata:
        lines["Sky"] = f"nside {metadata['nside']}, {metadata['fsky']:.1%} kept"
    if estimate.components:
        parts = [f"{name} (l = {c.edges[0]}-{c.edges[-1] - 1})" for name, c in estimate.components.items()]
        lines["Components"] = ", ".join(parts)
    if "correction" in metadata:
        lines["Corrected by"] = ", ".join(
            f"{count} {role} simulations" for role, count in metadata["correction"].items()
        )
    if measured:
        residual = estimate.vector - np.concatenate(list(estimate.predict(estimate.fiducial).values()))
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
        lines, metadata = lines | band_powers.describe(powers), powers.metadata
    else:
        measured = header["kind"] == "estimate"
        estimate = Estimate.load(path) if measured else Operators.load(path).expected
        lines, metadata = lines | _estimate_lines(estimate, measured), estimate.metadata
    text = [f"{key + ':':<22}{value}" for key, value in lines.items()]
    text += ["Settings:", *(f"  {key}: {json.dumps(value)}" for key, value in metadata.get("settings", {}).items())]
    text += ["Fingerprints:", *(f"  {key}: {value}" for key, value in metadata.get("fingerprints", {}).items())]
    text += [f"Note: {note}" for note in metadata.get("notes", ())]
    return "\n".join("".join(c if c.isprintable() else repr(c)[1:-1] for c in line) for line in text)
