"""The amplitude of the lensing B modes, as a component that every channel sees alike."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..arrays import Array
from ..io.tables.planck_2018 import default_fiducial
from ..spectra.theory import dl_factor
from .component import ModelGradient, ModelPoint, Term
from .parameters import Parameter

AMPLITUDE = "A_lens"


@lru_cache(maxsize=8)
def _planck_lensing_dl(lmax: int) -> Array:
    """D_l^BB of Planck's best fit, from l = 0."""
    return np.asarray(default_fiducial(lmax)["bb"] * dl_factor(np.arange(lmax + 1)))


@dataclass(frozen=True, eq=False)
class Lensing:
    """D_l^BB = (A_lens - 1) times the lensing BB. The theory is lensed already, so A_lens = 1 adds nothing."""

    template: Array | None = None  # D_l from l = 0; by default that of Planck's best fit

    template_kind = "bb"

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return {AMPLITUDE: Parameter(1, r"A_\mathrm{lens}", 0, 2, proposal=0.02, kinds=("bb",))}

    def _dl(self, ell: Array) -> Array:
        """The lensing BB. Past its end, a template goes on with the shape of Planck's best fit."""
        planck_dl = _planck_lensing_dl(int(ell.max()))
        if self.template is None:
            return np.asarray(planck_dl[ell])
        within_template = np.minimum(ell, len(self.template) - 1)
        return np.asarray(self.template[within_template] * planck_dl[ell] / planck_dl[within_template])

    def terms(self, point: ModelPoint) -> Iterator[Term]:
        yield Term("bb", point.in_every_pair(point.values[AMPLITUDE] - 1), self._dl(point.ell))

    def add_gradient(self, gradient: ModelGradient) -> None:
        gradient.add(AMPLITUDE, np.sum(gradient.by_spectra["bb"] @ self._dl(gradient.point.ell)))
