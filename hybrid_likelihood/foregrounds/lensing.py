"""The amplitude of the lensing B modes, as a component that every channel sees alike."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..io.tables.planck_2018 import default_fiducial
from ..spectra.theory import dl_factor
from .component import Term, View
from .parameters import Parameter
from .slopes import Slopes

AMPLITUDE = "A_lens"


@dataclass(frozen=True, eq=False)
class Lensing:
    """The theory is lensed already, so this adds A_lens - 1 times the lensing BB."""

    template: Array | None = None  # D_l from l = 0

    template_kind = "bb"

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return {AMPLITUDE: Parameter(1, r"A_\mathrm{lens}", 0, 2, proposal=0.02, kinds=("bb",))}

    def _dl(self, ell: Array) -> Array:
        """Past its end, a template goes on with the shape of Planck's best fit."""
        planck = default_fiducial(int(ell.max()))["bb"]
        if self.template is None:
            return np.asarray(planck[ell] * dl_factor(ell))
        inside = np.minimum(ell, len(self.template) - 1)
        return np.asarray(self.template[inside] * planck[ell] * dl_factor(ell) / (planck[inside] * dl_factor(inside)))

    @cached_property
    def _found(self) -> dict[bytes, Array]:
        return {}

    def _shape(self, view: View) -> Array:
        if (key := view.ell.tobytes()) not in self._found:
            self._found[key] = self._dl(view.ell)
        return self._found[key]

    def terms(self, view: View) -> Iterator[Term]:
        yield Term("bb", np.full((len(view.receivers.channels),) * 2, view.values[AMPLITUDE] - 1), self._shape(view))

    def add_slopes(self, slopes: Slopes) -> None:
        slopes.add(AMPLITUDE, np.sum(slopes.by_kind("bb") @ self._shape(slopes.view)))
