"""The likelihood of a theory spectrum, given an estimate."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..arrays import Array
from ..errors import InputError, suggestion
from ..hybrid.estimate import Estimate
from ..model.survey import Theory
from ..model.theory import NULL_SPECTRA, completed
from .forms import FORMS
from .nuisance import BEAM_PREFIX, CALIBRATION, Nuisance, Table
from .prediction import Prediction
from .selection import select

_NEGLIGIBLE_TAIL = 0.02  # in standard deviations, for a theory that is 100% off the fiducial there


class SpectrumLikelihood:
    """ln L of a theory, up to a constant, from the bands that lie wholly within lmin <= l <= lmax.

    `form` is "hamimeche_lewis", "rescaled", "gaussian", "offset_lognormal" or "wmap". `spectra`
    defaults to all but TB and EB. With `marginalise_beam`, the beam modes go into the covariance and
    have no parameters. `Nuisance` describes the other nuisance settings.
    """

    def __init__(
        self,
        estimate: Estimate,
        form: str = "hamimeche_lewis",
        lmin: int | None = 2,
        lmax: int | None = None,
        *,
        spectra: str | Sequence[str] | None = None,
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
        self._selection = selection = select(estimate, lmin=lmin, lmax=lmax, spectra=spectra)
        self.spectra, self.lmin, self.lmax = selection.spectra, int(selection.bands.first[0]), selection.bands.lmax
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
        modes = np.array([estimate.windows.apply(d)[selection.rows] for d in derivatives])
        self._predict = Prediction(selection)
        self._chi_squared = FORMS[self.form](selection, modes.reshape(-1, len(selection.rows)).T)

    def __repr__(self) -> str:
        return f"SpectrumLikelihood({self.form}; {', '.join(self.spectra)}; l = {self.lmin}-{self.lmax})"

    @property
    def parameters(self) -> dict[str, float]:
        """The nuisance parameters, each with the value that it takes when a call leaves it out."""
        return {name: value for name, value in self._nuisance.defaults.items() if name not in self._marginalised}

    @property
    def theory_lmax(self) -> dict[str, int]:
        """For each theory spectrum that the windows see, the multipole up to which it matters."""
        return {name: top for name, top in self._selection.reach(_NEGLIGIBLE_TAIL).items() if name not in NULL_SPECTRA}

    def __call__(self, theory: Theory, /, **nuisance: float) -> float:
        """ln L for a dict of C_l in uK^2 from l = 0. It holds no prior, and is -inf for an impossible theory."""
        for name in nuisance.keys() & self._marginalised:
            raise InputError(f"'{name}' is marginalised. Leave it out, or unset marginalise_beam.")
        fiducial, length = self.estimate.fiducial, self.estimate.windows.lmax + 1
        spectra = completed(theory, fiducial, self.estimate.cl, lmax=self.lmax, length=length, needed=self.spectra)
        with np.errstate(all="ignore"):
            seen = self._nuisance.apply(spectra, **nuisance) if nuisance else spectra
            stacked = np.array([seen[name] for name in spectra])
            negative = any((spectra[f + f][2 : self.lmax + 1] < 0).any() for f in self._selection.fields)
            if negative or not np.isfinite(stacked).all():
                return -np.inf
            try:
                value = self._chi_squared(self._predict(stacked))
            except np.linalg.LinAlgError:
                return -np.inf
        return -0.5 * value if np.isfinite(value) else -np.inf
