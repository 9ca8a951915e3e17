"""The likelihood of a theory spectrum, given an estimate."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..bandpowers.estimate import Estimate
from ..errors import InputError, suggestion
from ..foregrounds.parameters import Values
from ..foregrounds.tables import Table
from ..remarks import warn
from ..spectra.theory import Theory, dl_factor, keys_of, unit_factors, without_units
from ..spectra.theory_checks import ConventionCheck
from .effects.effect import SpectraGradient
from .effects.nuisance import BEAM_PREFIX, CALIBRATION
from .effects.observation import Observation
from .effects.pair_foregrounds import PairTables
from .effects.rotation import Rotation
from .factored.blocks import chi_squared_of
from .forms.forms import FORMS, JOINT_FORMS
from .forms.parity import OddRescaling
from .gradient import Gradient, for_jax
from .prediction.coarse import Prediction
from .prediction.predictor import BandPredictor
from .refit.at_the_data import at_the_data
from .selection import RangesOption, Selection, SpectraOption, select

_NEGLIGIBLE_TAIL = 0.02  # in standard deviations, for a theory that is 100% off the fiducial there


class _Evaluation(NamedTuple):
    """-2 ln L, and a function that gives its derivatives."""

    chi_squared: float
    gradient: Callable[[], SpectraGradient]


def _read_form(option: Any, estimate: Estimate) -> str:
    form = str(option).lower().replace("-", "_")
    if form not in FORMS:
        raise InputError(f"form is {option!r}. {suggestion(form, FORMS)}")
    if estimate.is_joint and form not in JOINT_FORMS:
        raise InputError(
            f"form is {option!r}, which is for one pair of channels, and this estimate has "
            f"{len(estimate.pair_rows)}. Use {' or '.join(JOINT_FORMS)}, or give estimate.pair(first, second)."
        )
    return form


def _marginalised_names(marginalise_beam: Any, observation: Observation) -> list[str]:
    if not isinstance(marginalise_beam, bool):
        raise InputError(f"marginalise_beam is {marginalise_beam!r}. Give true or false.")
    if not marginalise_beam:
        return []
    if not observation.beam_names:
        raise InputError("marginalise_beam is set, but there are no beam_modes. Give their table.")
    return observation.beam_names


def _fitted_templates(selection: Selection, observation: Observation) -> tuple[Array, ...]:
    """The band powers of the parts of the sky whose amplitudes a chain fits, for `Selection.templates`.

    With a foreground model, those are each component and a CMB that is flat in D_l, in each kind of spectrum. Other
    tracers have each spectrum's fiducial.
    """
    if not observation.is_cmb:
        spectrum_numbers = selection.layout.spectrum
        return tuple(
            np.where(spectrum_numbers == number, selection.fiducial, 0) for number in np.unique(spectrum_numbers)
        )
    if observation.foregrounds is None or not selection.estimate.is_joint:
        return ()
    components = observation.foregrounds.components(observation.defaults)
    flat_cmb = 1 / dl_factor(observation.ell.clip(2))
    kinds = np.array([[spectrum.common_kind] for spectrum in selection.estimate.spectra.values()])
    templates = []
    for part in (*components.values(), flat_cmb):
        for kind in selection.coverage:
            spectra = np.where(kinds == kind, part, 0)
            if spectra.any():
                templates.append(selection.expected(spectra))
    return tuple(templates)


class SpectrumLikelihood:
    """ln L of a theory, up to a constant, given an estimate of its band powers.

    The theory passes through the effects that the options ask for, and then through the estimate's windows. The
    default form is that of Hamimeche and Lewis (2008, Phys. Rev. D 77, 103013).

    Parameters
    ----------
    estimate : Estimate
        The band powers, with their covariance and windows.
    form : str
        "hamimeche_lewis", "rescaled", "gaussian", "offset_lognormal" or "wmap". An estimate of several pairs of
        channels takes "hamimeche_lewis" or "gaussian".
    lmin, lmax : int, optional
        Only the bands that lie wholly within these multipoles are used.
    spectra : str or list, optional
        Entries such as "te", "143" or "100 x 143 te". The default is all but TB and EB.
    ranges : dict, optional
        Further limits on some spectra, as in {"ee": {"lmax": 500}}.
    pair_foregrounds : dict or "none", optional
        A fixed table that a pair of channels adds to the theory, as in {"143 x 143": "dust.txt"}. A table is a file
        of D_l or a dict of C_l from l = 0, in uK^2. Without a foreground model, a pair that is not named adds its
        fiducial minus the common one.
    calibration : str or None
        The name of a parameter by whose square every spectrum is divided.
    point_sources : str or bool, optional
        The name of a parameter that is D_3000, in uK^2, of a flat C_l in TT. True means "A_ps".
    foregrounds : dict, optional
        Parameters' names, each with the table that it multiplies in every pair, as in {"A_dust": "dust.txt"}.
    beam_modes : file or (nmodes, l) array, optional
        One-sigma fractional errors of a beam that all the channels share: an array from l = 0, a table with the
        columns l, m^1, m^2, ..., or one of ACT's beam files.
    beam_prefix : str
        The amplitudes of those modes are named this, followed by 1, 2, ...
    marginalise_beam : bool
        Whether all beam modes go into the covariance, and have no parameters.
    foreground_model : list or dict, optional
        Components such as "dust", with any settings. The default is the estimate's model.
    instrument : list or dict, optional
        Effects in each channel, such as "calibration", with any settings.
    frequencies : dict, optional
        Channels' frequencies in GHz, or their bandpasses, in place of the estimate's.

    Notes
    -----
    Every table must reach the last band that is used. Past its end, its last D_l or beam error goes on.

    An estimate of large-scale structure takes none of the options from `pair_foregrounds` on. Its parameters are
    each shear's multiplicative bias m_CHANNEL, and the amplitude A_shot_CHANNEL of each channel's shot noise.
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
        selection = select(estimate, lmin=lmin, lmax=lmax, spectra=spectra, ranges=ranges)
        observation = Observation(
            estimate,
            selection.lmax,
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
        self._set_up(selection, observation, form, marginalise_beam)

    @classmethod
    def _from_parts(
        cls, selection: Selection, observation: Observation, form: str, marginalise_beam: bool
    ) -> "SpectrumLikelihood":
        """The likelihood of a selection and effects that have been read already."""
        likelihood = cls.__new__(cls)
        likelihood._set_up(selection, observation, form, marginalise_beam)
        return likelihood

    def _set_up(self, selection: Selection, observation: Observation, form: str, marginalise_beam: bool) -> None:
        estimate = selection.estimate
        self.estimate = estimate
        self.form = _read_form(form, estimate)
        self.spectra = selection.spectra
        self.lmin = selection.lmin
        self.lmax = selection.lmax
        self._fitted_values: dict[str, float] = {}  # from which a search for the best fit should start
        if self.form != "gaussian":
            selection, self._fitted_values = at_the_data(selection, observation)
        self._selection = selection
        self._observation = observation

        self._marginalised = _marginalised_names(marginalise_beam, observation)
        modes = np.zeros((len(selection.rows), len(self._marginalised)))
        for column, name in enumerate(self._marginalised):
            modes[:, column] = selection.expected(observation.slope(selection.fiducial_spectra, name))
        self._quadratic = chi_squared_of(selection, modes)

        has_rotation = any(isinstance(effect, Rotation) for effect in observation.chain.effects)
        if has_rotation and not {"tb", "eb"} & self.coverage.keys():
            warn("An angle shows mostly in TB and EB, and neither is selected. Name them under 'spectra'.")

        self._predictor = BandPredictor(selection, observation, self._quadratic)
        rescales_odd_spectra = self.form != "gaussian" and observation.is_cmb
        self._odd_rescaling = OddRescaling.of(selection) if rescales_odd_spectra else None
        with_templates = replace(selection, templates=_fitted_templates(selection, observation))
        self._form = FORMS[self.form](with_templates, self._quadratic)

        fiducial = estimate.fiducial | observation.pairs.common_fiducial
        self._check_conventions = ConventionCheck(fiducial, estimate.spectra.values(), self.lmax)
        self._theory_key_of_each_spectrum = lru_cache(maxsize=4)(partial(keys_of, spectra=estimate.spectra.values()))

    def _at_the_data(self) -> "SpectrumLikelihood":
        """This Gaussian likelihood with the covariance that the other forms would take."""
        selection, values = at_the_data(self._selection, self._observation)
        likelihood = self._from_parts(selection, self._observation, self.form, bool(self._marginalised))
        likelihood._fitted_values = values
        return likelihood

    def __repr__(self) -> str:
        contents = ", ".join(dict.fromkeys(self._selection.kinds.values()))
        if self.estimate.is_joint:
            contents += f" of {len(self._selection.pairs)} of {len(self.estimate.pair_rows)} pairs"
        return f"SpectrumLikelihood({self.form}; {contents}; l = {self.lmin}-{self.lmax})"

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
        lmax_by_kind = self._selection.theory_lmax(_NEGLIGIBLE_TAIL)
        if self._odd_rescaling:
            for kind in sorted(self._odd_rescaling.kinds):
                lmax_by_kind[kind] = max(self.lmax, lmax_by_kind.get(kind, 0))
        for effect in reversed(self._observation.chain.effects):
            for kind, lmax in list(lmax_by_kind.items()):
                for source in effect.mixes_from.get(kind, ()):
                    lmax_by_kind[source] = max(lmax, lmax_by_kind.get(source, 0))
        return lmax_by_kind

    def _expected(self, theory: Theory, values: Values) -> Array | None:
        """The selected band powers for every parameter's value, or None if the theory is impossible."""
        prediction = self._predictor(theory, values)
        return None if prediction is None else prediction.band_powers

    def _with_fiducial_odd_covariance(self, prediction: Prediction) -> _Evaluation:
        chi_squared, form_gradient = self._form(prediction.band_powers)
        return _Evaluation(chi_squared, lambda: prediction.backward(form_gradient()))

    def _with_rescaled_odd_covariance(
        self, rescaling: OddRescaling, prediction: Prediction, theory: Theory, values: Values
    ) -> _Evaluation:
        """The covariance of TB and EB depends on spectra that are not selected, so all spectra are predicted."""
        theory_spectra = self._observation.pairs.theory_spectra(theory, needed=())
        spectra, chain_backward = self._observation.chain.linearised(theory_spectra, values)
        rescaled = rescaling(prediction.band_powers, spectra)
        chi_squared, form_gradient = self._form(rescaled.band_powers)

        def gradient() -> SpectraGradient:
            by_bands, by_spectra = rescaled.backward(form_gradient())
            return prediction.backward(by_bands).plus(chain_backward(by_spectra))

        return _Evaluation(chi_squared + rescaled.log_determinant, gradient)

    def _evaluate(self, theory: Theory, nuisance: Values) -> _Evaluation | None:
        """-2 ln L with a function that gives its derivatives, or None if the theory is impossible."""
        marginalised = nuisance.keys() & self._marginalised
        if marginalised:
            raise InputError(f"'{min(marginalised)}' is marginalised. Leave it out, or unset marginalise_beam.")
        values = self._observation.values(nuisance)
        prediction = self._predictor(theory, values)
        if prediction is None:
            return None
        rescaling = self._odd_rescaling
        try:
            if rescaling and rescaling.is_possible_for(theory):
                evaluation = self._with_rescaled_odd_covariance(rescaling, prediction, theory, values)
            else:
                evaluation = self._with_fiducial_odd_covariance(prediction)
        except np.linalg.LinAlgError:
            return None
        return evaluation if np.isfinite(evaluation.chi_squared) else None

    def __call__(self, theory: Theory, /, **nuisance: float) -> float:
        """ln L of a theory, with no prior.

        Parameters
        ----------
        theory : dict of arrays
            C_l from l = 0 under keys such as "tt", with the CMB in uK. A key such as "100 x 143 te" gives that pair's
            total at the parameters' default values. An astropy Quantity is converted. A theory that is plainly D_l,
            in another unit, or from l = 2 is refused.
        **nuisance : float
            The values of any of `parameters`.

        Returns
        -------
        float
            ln L up to a constant, or -inf if the spectra are impossible.
        """
        self._check_conventions(theory)
        return self._unchecked(theory, nuisance)

    def _unchecked(self, theory: Theory, nuisance: Values) -> float:
        """ln L of a theory whose conventions are known to be right, as those of Cobaya's theory codes are."""
        with np.errstate(all="ignore"):
            evaluation = self._evaluate(theory, nuisance)
        return -np.inf if evaluation is None else -0.5 * evaluation.chi_squared

    def gradient(self, theory: Theory, /, **nuisance: float) -> Gradient:
        """ln L of a theory with its derivatives.

        Parameters
        ----------
        theory : dict of arrays
            C_l from l = 0, as in a call of the likelihood.
        **nuisance : float
            The values of any of `parameters`.

        Returns
        -------
        Gradient
            The `value` of ln L, its derivative by each C_l of the `theory`, and those by all the `parameters`.
        """
        self._check_conventions(theory)
        by_key = {key: np.zeros(np.shape(cl)) for key, cl in theory.items()}
        with np.errstate(all="ignore"):
            evaluation = self._evaluate(theory, nuisance)
            if evaluation is None:
                return Gradient(-np.inf, by_key, dict.fromkeys(self.parameters, 0.0))
            of_chi_squared = evaluation.gradient()

        keys = self._theory_key_of_each_spectrum(tuple(theory))
        for key, by_spectrum in zip(keys, of_chi_squared.by_spectra, strict=True):
            if key is not None:
                end = min(len(by_spectrum), len(by_key[key]))
                by_key[key][2:end] -= by_spectrum[2:end] / 2
        for key, factor in unit_factors(theory, self.estimate.spectra.values()).items():
            by_key[key] *= factor
        by_parameter = {name: -0.5 * of_chi_squared.by_parameter[name] for name in self.parameters}
        return Gradient(-0.5 * evaluation.chi_squared, by_key, by_parameter)

    def _plain(self, theory: Theory) -> Theory:
        """The theory with any astropy Quantity as plain numbers in our unit."""
        return without_units(theory, self.estimate.spectra.values())

    def for_jax(self) -> Callable[..., Any]:
        """A function like this likelihood itself, under which `jax.grad`, `jit` and `vmap` work. It needs JAX."""
        return for_jax(self, self.gradient, self._plain, self._check_conventions)
