"""The likelihood of a theory spectrum, given an estimate."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Array
from ..bandpowers.estimate import Estimate
from ..errors import InputError, suggestion
from ..foregrounds.tables import Table
from ..remarks import warn
from ..spectra.theory import Theory, dl_factor, keys_of, unit_factors, without_units
from ..spectra.theory_checks import ConventionCheck
from .coarse import coarse_prediction
from .effects.nuisance import BEAM_PREFIX, CALIBRATION
from .effects.observation import Observation
from .effects.pair_foregrounds import PairTables
from .forms.forms import FORMS, JOINT_FORMS
from .forms.parity import OddRescaling
from .gradient import Gradient, for_jax
from .prediction import Prediction
from .quadratic import QuadraticForm
from .selection import RangesOption, Selection, SpectraOption, select

_NEGLIGIBLE_TAIL = 0.02  # in standard deviations, for a theory that is 100% off the fiducial there
_TURNED_INTO = {"tb": ("te",), "ee": ("bb",), "bb": ("ee",), "eb": ("ee", "bb")}  # what a rotation takes each kind from

_Slopes: TypeAlias = tuple[Array, dict[str, float]]  # by each pair's spectra, and by the nuisance parameters
_Backward: TypeAlias = Callable[[Array], _Slopes]  # from the derivative by the band powers


def _powers(selection: Selection) -> list[int]:
    """The numbers of the selected spectra that cannot be negative. A cross pair's can, if its fiducial is."""
    return [
        s
        for s, (name, spectrum) in enumerate(selection.estimate.spectra.items())
        if name in selection.spectra
        and spectrum.kind[0] == spectrum.kind[1]
        and (spectrum.is_auto or (spectrum.is_cmb and (selection.fiducial_spectra[s] >= 0).all()))
    ]


def _with_templates(selection: Selection, observation: Observation) -> Selection:
    """With the band powers of each foreground component, and of a CMB that is flat in D_l, in each kind of spectrum.

    Other tracers have each spectrum's fiducial.
    """
    if observation.tracers:
        numbers = selection.layout.spectrum
        return replace(selection, templates=tuple(selection.fiducial * (numbers == s) for s in np.unique(numbers)))
    if (seen := observation.everywhere.seen) is None or not selection.estimate.is_joint:
        return selection
    kinds = np.array([[spectrum.common_kind] for spectrum in selection.estimate.spectra.values()])
    parts = [seen(observation.defaults, only=[name]) for name in seen.model.components]
    parts.append(1 / dl_factor(observation.ell.clip(2)))
    own = (part * (kinds == kind) for part in parts for kind in selection.coverage)
    return replace(selection, templates=tuple(selection.expected(part) for part in own if part.any()))


class SpectrumLikelihood:
    """ln L of a theory, up to a constant, from the bands that lie wholly within lmin <= l <= lmax.

    `form` is "hamimeche_lewis", "rescaled", "gaussian", "offset_lognormal" or "wmap"; an estimate of several pairs of
    channels takes "hamimeche_lewis" and "gaussian". `spectra` has entries such as "te", "143" or "100 x 143 te", and
    defaults to all but TB and EB. `ranges` limits some of them further, as in {"ee": {"lmax": 500}}.

    `foreground_model` lists components such as "dust", and defaults to the estimate's. `frequencies` gives channels'
    bandpasses in place of the estimate's. `instrument` lists effects such as "calibration".

    Large-scale structure has none of those. Its parameters are `TracerNuisance`'s.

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
        foreground_model: Any = None,
        instrument: Any = None,
        frequencies: Mapping[Any, Any] | None = None,
    ) -> None:
        self.form = str(form).lower().replace("-", "_")
        if self.form not in FORMS:
            raise InputError(f"form is {form!r}. {suggestion(self.form, FORMS)}")
        if not isinstance(marginalise_beam, bool):
            raise InputError(f"marginalise_beam is {marginalise_beam!r}. Give true or false.")
        self.estimate = estimate
        self._selection = selection = select(estimate, lmin=lmin, lmax=lmax, spectra=spectra, ranges=ranges)
        if estimate.is_joint and self.form not in JOINT_FORMS:
            raise InputError(
                f"form is {form!r}, which is for one pair of channels, and this estimate has "
                f"{len(estimate.pair_rows)}. Use {' or '.join(JOINT_FORMS)}, or give estimate.pair(first, second)."
            )
        self.spectra, self.lmin, self.lmax = selection.spectra, selection.lmin, selection.lmax
        self._observation = observation = Observation(
            estimate,
            self.lmax,
            foreground_model=foreground_model,
            instrument=instrument,
            frequencies=frequencies,
            pair_foregrounds=pair_foregrounds,
            calibration=calibration,
            point_sources=point_sources,
            foregrounds=foregrounds,
            beam_modes=beam_modes,
            beam_prefix=beam_prefix,
        )
        self._marginalised = observation.beam_names if marginalise_beam else []
        if marginalise_beam and not self._marginalised:
            raise InputError("marginalise_beam is set, but there are no beam_modes. Give their table.")
        modes = [selection.expected(observation.slope(selection.fiducial_spectra, n)) for n in self._marginalised]
        self._quadratic = QuadraticForm(
            selection.block(estimate.covariance), np.reshape(modes, (-1, len(selection.rows))).T
        )
        if observation.instrument.turns and not {"tb", "eb"} & self.coverage.keys():
            warn("An angle shows mostly in TB and EB, and neither is selected. Name them under 'spectra'.")
        self._coarse = coarse_prediction(selection, observation, self._quadratic)
        self._kinds = {estimate.spectra[name].kind for name in self.spectra}
        self._powers = _powers(selection)
        self._common_powers = np.unique(observation.pairs.kind_numbers[self._powers])
        self._odd = None if self.form == "gaussian" or observation.tracers else OddRescaling.of(selection)
        self._chi_squared = FORMS[self.form](_with_templates(selection, observation), self._quadratic)
        fiducial = estimate.fiducial | observation.pairs.plain
        self._check_conventions = ConventionCheck(fiducial, estimate.spectra.values(), self.lmax)

    @cached_property
    def _predict(self) -> Prediction:
        return Prediction(self._selection, self._quadratic)

    @cached_property
    def _keys_of(self) -> Callable[[tuple[str, ...]], list[str | None]]:
        return lru_cache(maxsize=4)(partial(keys_of, spectra=self.estimate.spectra.values()))

    def __repr__(self) -> str:
        held = ", ".join(dict.fromkeys(self._selection.kinds.values()))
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
        return {name: value for name, value in self._observation.defaults.items() if name not in self._marginalised}

    @property
    def theory_lmax(self) -> dict[str, int]:
        """For each theory spectrum that the windows see, the multipole up to which it matters."""
        tops = self._selection.theory_lmax(_NEGLIGIBLE_TAIL)
        tops |= {kind: max(self.lmax, tops.get(kind, 0)) for kind in sorted(self._odd.kinds if self._odd else ())}
        for kind, top in list(tops.items()) if self._observation.instrument.turns else ():
            tops |= {other: max(top, tops.get(other, 0)) for other in _TURNED_INTO.get(kind, ())}
        return tops

    def _predicted(self, theory: Theory, values: Mapping[str, float]) -> tuple[Array, _Backward] | None:
        """The selected band powers with their backward step, or None if the theory is impossible."""
        pairs, used = self._observation.pairs, slice(2, self.lmax + 1)
        if (common := pairs.common_of(theory, self._kinds)) is None:
            totals = pairs.totals(theory, self.spectra)
        else:
            is_positive = not (common[self._common_powers, used] < 0).any()
            if (coarse := self._coarse) and is_positive and (found := coarse(common, values)) is not None:
                expected, from_bands = found
                is_finite = np.isfinite(expected).all()
                return (
                    (expected, lambda by_band: (coarse.transposed(by_band), from_bands(by_band))) if is_finite else None
                )
            totals = common[pairs.kind_numbers] + pairs.tables
        spectra, from_spectra = self._observation.everywhere.linearised(totals, values)
        least = np.minimum(pairs.tables[self._powers, used], 0)  # delensing takes power away
        if (totals[self._powers, used] < least).any() or not np.isfinite(spectra).all():
            return None
        return self._predict(spectra), lambda by_band: (own := self._predict.transposed(by_band), from_spectra(own))

    def _expected(self, theory: Theory, values: Mapping[str, float]) -> Array | None:
        return None if (found := self._predicted(theory, values)) is None else found[0]

    def _evaluated(self, theory: Theory, nuisance: Mapping[str, float]) -> tuple[float, Callable[[], _Slopes]] | None:
        """-2 ln L with a function that gives its derivatives, or None if the theory is impossible."""
        for name in nuisance.keys() & self._marginalised:
            raise InputError(f"'{name}' is marginalised. Leave it out, or unset marginalise_beam.")
        if (found := self._predicted(theory, values := self._observation.values(nuisance))) is None:
            return None
        (expected, from_bands), log_det, odd = found, 0.0, self._odd
        odd = odd if odd and odd.kinds <= {str(key).split()[-1] for key in theory} else None
        try:
            if odd:
                totals = self._observation.pairs.totals(theory, ())
                spectra, from_whole = self._observation.everywhere.linearised(totals, values)
                expected, log_det, from_odd = odd(expected, spectra)
            value, slope = self._chi_squared(expected)
        except np.linalg.LinAlgError:
            return None

        def backward() -> _Slopes:
            by_band, by_whole = from_odd(slope()) if odd else (slope(), None)
            by_spectra, by_name = from_bands(by_band)
            if by_whole is not None:
                by_name = {name: by_name[name] + own for name, own in from_whole(by_whole).items()}
                by_spectra += by_whole
            return self._observation.everywhere.transposed(by_spectra, values), by_name

        return (value + log_det, backward) if np.isfinite(value + log_det) else None

    def __call__(self, theory: Theory, /, **nuisance: float) -> float:
        """ln L for a dict of C_l from l = 0, with the CMB in uK. It has no prior, and is -inf if they are impossible.

        A key such as "100 x 143 te" gives that pair's total at the parameters' default values. An astropy Quantity is
        converted. A theory that is plainly D_l, in another unit, or from l = 2 is refused.
        """
        self._check_conventions(theory)
        return self._unchecked(theory, nuisance)

    def _unchecked(self, theory: Theory, nuisance: Mapping[str, float]) -> float:
        """ln L of a theory whose conventions are known to be right, as those of Cobaya's theory codes are."""
        with np.errstate(all="ignore"):
            return -np.inf if (found := self._evaluated(theory, nuisance)) is None else -0.5 * found[0]

    def gradient(self, theory: Theory, /, **nuisance: float) -> Gradient:
        """The same `value`, with its derivatives by each C_l of the `theory` and by all the nuisance `parameters`."""
        self._check_conventions(theory)
        with np.errstate(all="ignore"):
            found = self._evaluated(theory, nuisance)
            by_total, by_name = found[1]() if found else ((), {})
        by_key = {key: np.zeros(np.shape(cl)) for key, cl in theory.items()}
        for key, row in zip(self._keys_of(tuple(theory)), by_total, strict=False):
            if key is not None:
                by_key[key][2 : len(row)] -= row[2 : len(by_key[key])] / 2
        for key, factor in unit_factors(theory, self.estimate.spectra.values()).items():
            by_key[key] *= factor
        by_name = {name: -0.5 * by_name.get(name, 0.0) for name in self.parameters}
        return Gradient(-0.5 * found[0] if found else -np.inf, by_key, by_name)

    def _plain(self, theory: Theory) -> Theory:
        """The theory with any astropy Quantity as plain numbers in our unit."""
        return without_units(theory, self.estimate.spectra.values())

    def for_jax(self) -> Callable[..., Any]:
        """A function like this likelihood itself, under which `jax.grad`, `jit` and `vmap` work. It needs JAX."""
        return for_jax(self, self.gradient, self._plain, self._check_conventions)
