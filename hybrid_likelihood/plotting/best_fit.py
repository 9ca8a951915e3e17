"""The parts of each spectrum at the best fit: the CMB and each foreground."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from ..arrays import Array
from ..fitting.nuisance_fit import NuisanceFit
from ..spectra.theory import dl_factor
from .figures import escape_label, multipole_axis

_FAINTEST_SHARE = 1e-4  # a part is drawn down to this share of the total's peak


@dataclass(frozen=True, eq=False)
class BestFitParts:
    """The best-fit spectra as the instrument sees them. Each is C_l from l = 0, under a label such as "100 x 143 tt".

    Attributes
    ----------
    total
        The sum of all the parts, which can serve as a theory.
    parts
        The spectra of "CMB", and then of each foreground by its name.
    values
        The value and the error of each fitted parameter.
    """

    total: dict[str, Array]
    parts: dict[str, dict[str, Array]]
    values: dict[str, tuple[float, float]]

    @classmethod
    def of(cls, fit: NuisanceFit) -> "BestFitParts":
        """Fit the nuisance parameters, and split the best-fit spectra into their parts."""
        best = fit.best()
        values = fit.all_values(best.point)
        total, parts = fit.model.spectra_by_part(fit.theory, values)
        labels = [spectrum.label for spectrum in fit.likelihood.estimate.spectra.values()]
        errors = np.sqrt(best.covariance.diagonal()).tolist()
        return cls(
            total=dict(zip(labels, total, strict=True)),
            parts={name: dict(zip(labels, spectra, strict=True)) for name, spectra in parts.items()},
            values={name: (values[name], error) for name, error in zip(fit.parameters, errors, strict=True)},
        )

    def draw(self, axes: Axes, label: str, lmax: int) -> None:
        """Draw the parts of one spectrum as |D_l| on a logarithmic axis. A part is dashed where it is negative."""
        ell = np.arange(2, lmax + 1)
        peak = np.abs(dl_factor(ell) * self.total[label][ell]).max()
        colours = ["black", *(f"C{number}" for number in range(len(self.parts)))]
        for (name, spectra), colour in zip(self.parts.items(), colours, strict=False):
            dl = dl_factor(ell) * spectra[label][ell]
            if np.abs(dl).max() > _FAINTEST_SHARE * peak:
                axes.semilogy(ell, np.where(dl > 0, dl, np.nan), color=colour, linewidth=1, label=escape_label(name))
                axes.semilogy(ell, np.where(dl < 0, -dl, np.nan), "--", color=colour, linewidth=1)
        if axes.lines:
            axes.set_ylim(_FAINTEST_SHARE * peak, 3 * peak)
            axes.legend(fontsize="x-small", ncols=5, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
        else:
            axes.set_axis_off()
        axes.set_ylabel(r"parts [$\mu$K$^2$]")
        axes.tick_params(labelbottom=False)
        multipole_axis(axes, lmax)
