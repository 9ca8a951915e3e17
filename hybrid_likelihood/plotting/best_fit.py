"""Each pair's spectra with the best-fit CMB and foreground components."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from ..arrays import Array
from ..fitting.nuisance_fit import NuisanceFit
from ..likelihood.effects.instrument import BIREFRINGENCE
from ..spectra.theory import dl_factor
from .figures import plain

_DECADES = 1e-4  # a component is drawn down to this share of the total's peak


@dataclass(frozen=True, eq=False)
class Decomposition:
    """C_l by the estimate's keys, as the instrument sees them."""

    total: dict[str, Array]  # under labels, so that it serves as a theory
    parts: dict[str, dict[str, Array]]
    values: dict[str, tuple[float, float]]  # each fitted parameter, and its error

    @classmethod
    def of(cls, fit: NuisanceFit) -> "Decomposition":
        best, observation = fit.best(), fit.observation
        values, sampled = fit.values(best.point), observation.everywhere
        labels = [spectrum.label for spectrum in observation.estimate.spectra.values()]
        total = sampled(observation.pairs.totals(fit.theory, ()), values)
        without_cmb = sampled(sampled.tables, values)
        parts = {"CMB": total - without_cmb}
        for name in sampled.seen.model.components if sampled.seen else ():
            assert sampled.seen is not None
            own = sampled.seen(values, sampled.shifts(values), only=[name])
            parts[name] = without_cmb - sampled(sampled.tables - own, values | {BIREFRINGENCE: 0})
        errors = np.sqrt(best.covariance.diagonal()).tolist()
        return cls(
            dict(zip(labels, total, strict=True)),
            {name: dict(zip(labels, part, strict=True)) for name, part in parts.items()},
            {name: (values[name], error) for name, error in zip(fit.parameters, errors, strict=True)},
        )

    def _curves(self, label: str, ell: Array) -> Iterator[tuple[int, str, Array]]:
        for number, (name, part) in enumerate(self.parts.items()):
            if (dl := dl_factor(ell) * part[label][ell]).any():
                yield number, name, dl

    def draw(self, axes: Axes, label: str, lmax: int) -> None:
        """The parts of one spectrum by their size, on a logarithmic axis. A negative part is dashed."""
        ell = np.arange(2, lmax + 1)
        peak = np.abs(dl_factor(ell) * self.total[label][ell]).max()
        for number, name, dl in self._curves(label, ell):
            if np.abs(dl).max() > _DECADES * peak:
                colour = f"C{number - 1}" if number else "black"
                axes.semilogy(ell, np.where(dl > 0, dl, np.nan), color=colour, linewidth=1, label=plain(name))
                axes.semilogy(ell, np.where(dl < 0, -dl, np.nan), "--", color=colour, linewidth=1)
        if axes.lines:
            axes.set_ylim(_DECADES * peak, 3 * peak)
            axes.legend(fontsize="x-small", ncols=5, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
        else:
            axes.set_axis_off()
        axes.set_ylabel(r"parts [$\mu$K$^2$]")
        axes.tick_params(labelbottom=False)
