"""What a forecast writes: a table, a proposal covariance for Cobaya, an estimate and a triangle plot."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..io import store
from ..plotting.figures import plain, save
from .fisher import Forecast

LABELS = {
    "ombh2": r"\Omega_\mathrm{b} h^2",
    "omch2": r"\Omega_\mathrm{c} h^2",
    "H0": "H_0",
    "tau": r"\tau",
    "logA": r"\ln(10^{10} A_\mathrm{s})",
    "ns": r"n_\mathrm{s}",
}


def write_forecast(result: Forecast, folder: Path, stem: str) -> list[Path]:
    """Write STEM.txt, STEM.covmat and STEM_estimate.h5."""
    paths = [folder / f"{stem}{ending}" for ending in (".txt", ".covmat", "_estimate.h5")]
    with store.atomic(paths[0]) as partial:
        partial.write_text(result.table() + "\n", encoding="utf-8")
    with store.atomic(paths[1]) as partial:
        np.savetxt(partial, result.covariance, header=" ".join(result.values))
    result.estimate.save(paths[2])
    return paths


def write_triangle(results: Mapping[str, Forecast], path: store.PathLike) -> Path:
    """A GetDist triangle plot of the parameters that the named forecasts share."""
    import matplotlib.pyplot as plt
    from getdist import plots
    from getdist.gaussian_mixtures import GaussianND

    first = next(iter(results.values()))
    names = [name for name in first.values if all(name in result.values for result in results.values())]
    if not names:
        raise InputError("The forecasts have no parameter in common, so they cannot share a plot. Run them apart.")
    gaussians = [
        GaussianND(
            list(result.values.values()),
            result.covariance,
            names=list(result.values),
            labels=[LABELS.get(name, r"\mathrm{" + name.replace("_", r"\_") + "}") for name in result.values],
        )
        for result in results.values()
    ]
    plotter = plots.get_subplot_plotter(width_inch=min(2 + 1.3 * len(names), 12))
    plotter.triangle_plot(gaussians, names, filled=True, legend_labels=[plain(name) for name in results])
    try:
        return save(plotter.fig, path)
    finally:
        plt.close(plotter.fig)
