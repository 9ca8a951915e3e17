"""The likelihood of a theory spectrum, given an estimate."""

from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from ..errors import InputError, suggestion
from ..hybrid.estimate import Estimate
from ..model.theory import Theory
from .forms import FORMS, JOINT_FORMS
from .nuisance import BEAM_PREFIX, CALIBRATION, Nuisance
from .pair_foregrounds import PairForegrounds, PairTables
from .prediction import Prediction
from .quadratic import QuadraticForm
from .selection import RangesOption, Selection, SpectraOption, select
from .tables import Table

_NEGLIGIBLE_TAIL = 0.02  # in standard deviations, for a theory that is 100% off the fiducial there


def _powers(selection: Selection) -> list[int]:
    """The numbers of the selected spectra that cannot be negative. A cross pair's can, if its fiducial is."""
    return [
        s
        for s, (name, spectrum) in enumerate(selection.estimate.spectra.items())
        if name in selection.spectra
        and spectrum.kind[0] == spectrum.kind[1]
        and (spectrum.is_auto or (selection.fiducial_spectra[s] >= 0).all())
    ]


class SpectrumLikelihood:
    """ln L of a theory, up to a constant, from the bands that lie wholly within lmin <= l <= lmax.

    `form` is "hamimeche_lewis", "rescaled", "gaussian", "offset_lognormal" or "wmap"; an estimate of several pairs of
    channels takes "hamimeche_lewis" and "gaussian". `spectra` has entries such as "te", "143" or "100 x 143 te", and
    defaults to all but TB and EB. `ranges` limits some of them further, as in {"ee": {"lmax": 500}}.

    With `marginalise_beam`, the beam modes go into the covariance and have no parameters. `PairForegrounds`
    describes `pair_foregrounds`, and `Nuisance` the other settings.
    """

    def __init__(
        self,
        estimate: Estimate,
        form: str = "hamimeche_lewis",
        lmin: int | None = 2,
        lmax: int | None = None,
        *,
        spectra: SpectraOption = None,
        ranges: RangesOption = None,
        pair_foregrounds: PairTables = None,
        calibration: str | bool | None = CALIBRATION,
        point_sources: str | bool | None = None,
        foregrounds: Mapping[str, Table | Theory] | None = None,
        beam_modes: Table | Array | None = None,
        beam_prefix: str = BEAM_PREFIX,
        marginalise_beam: bool = False,
    ) -> None:
        self.form = str(form).lower().replace("-", "_")
        if self.form not in FORMS:
            raise InputError(f"form is {form!r}. {suggestion(self.form, FORMS)}")
        if not isinstance(marginalise_beam, bool):
            raise InputError(f"marginalise_beam is {marginalise_beam!r}. Give true or false.")
        if marginalise_beam and beam_modes is None:
            raise InputError("marginalise_beam is set, but there are no beam_modes. Give their table.")
        self.estimate = estimate
        self._selection = selection = select(estimate, lmin=lmin, lmax=lmax, spectra=spectra, ranges=ranges)
        if estimate.is_joint and self.form not in JOINT_FORMS:
            raise InputError(
                f"form is {form!r}, which is for one pair of channels, and this estimate has "
                f"{len(estimate.pair_rows)}. Use {' or '.join(JOINT_FORMS)}, or give estimate.pair(first, second)."
            )
        self.spectra, self.lmin, self.lmax = selection.spectra, selection.lmin, selection.lmax
        self._pair_foregrounds = PairForegrounds(estimate, pair_foregrounds, self.lmax)
        self._nuisance = Nuisance(
            self.lmax,
            calibration=calibration,
            point_sources=point_sources,
            foregrounds=foregrounds,
            beam_modes=beam_modes,
            beam_prefix=beam_prefix,
        )
        self._marginalised = self._nuisance.beam_names if marginalise_beam else []
        derivatives = self._nuisance.beam_derivatives(selection.fiducial_spectra)[: len(self._marginalised)]
        modes = np.array([selection.expected(d) for d in derivatives]).reshape(-1, len(selection.rows)).T
        quadratic = QuadraticForm(selection.block(estimate.covariance), modes)
        self._predict, self._powers = Prediction(selection, quadratic), _powers(selection)
        self._chi_squared = FORMS[self.form](selection, quadratic)

    def __repr__(self) -> str:
        held = ", ".join(self.coverage)
        if self.estimate.is_joint:
            held += f" of {len(self._selection.pairs)} of {len(self.estimate.pair_rows)} pairs"
        return f"SpectrumLikelihood({self.form}; {held}; l = {self.lmin}-{self.lmax})"

    @property
    def coverage(self) -> dict[str, tuple[int, int]]:
        """The lowest and highest multipole that is used of each kind of spectrum, such as "te"."""
        return self._selection.coverage

    @property
    def parameters(self) -> dict[str, float]:
        """The nuisance parameters, each with the value that it takes when a call leaves it out."""
        return {name: value for name, value in self._nuisance.defaults.items() if name not in self._marginalised}

    @property
    def theory_lmax(self) -> dict[str, int]:
        """For each theory spectrum that the windows see, the multipole up to which it matters."""
        return self._selection.theory_lmax(_NEGLIGIBLE_TAIL)

    def __call__(self, theory: Theory, /, **nuisance: float) -> float:
        """ln L for a dict of C_l in uK^2 from l = 0. It holds no prior, and is -inf for an impossible theory.

        A key such as "100 x 143 te" gives that pair's total, to which no fixed table is added.
        """
        for name in nuisance.keys() & self._marginalised:
            raise InputError(f"'{name}' is marginalised. Leave it out, or unset marginalise_beam.")
        with np.errstate(all="ignore"):
            spectra = self._pair_foregrounds.totals(theory, self.spectra)
            stacked = np.array(list(spectra.values()))
            negative = (stacked[self._powers, 2 : self.lmax + 1] < 0).any()
            if nuisance:
                stacked = np.array(list(self._nuisance.apply(spectra, **nuisance).values()))
            if negative or not np.isfinite(stacked).all():
                return -np.inf
            try:
                value = self._chi_squared(self._predict(stacked))
            except np.linalg.LinAlgError:
                return -np.inf
        return -0.5 * value if np.isfinite(value) else -np.inf
