"""The exact Gaussian likelihood of low-resolution maps, and its Fisher matrix."""

from collections.abc import Callable, Iterable
from functools import partial
from numbers import Integral

import numpy as np

from ..arrays import Array, resized
from ..config.experiment import Experiment
from ..errors import InputError
from ..model.sky_values import Sky
from ..spectra.theory import Theory
from .inputs import Bins, make_bands, pixel_maps, pixel_survey
from .model import PixelModel, band_shapes, in_bands, log_likelihood


class PixelLikelihood:
    """The exact likelihood of the unmasked pixels x (Efstathiou 2004, equation 1). Call it with a theory.

    It is ln L = -(x^T C^-1 x + ln det C) / 2, less its value at the fiducial. Each map's monopole, dipole and templates
    are marginalised.

    Parameters
    ----------
    experiment : Experiment
        Its maps must be of one channel of the CMB, and have at most 25,000 unmasked values in all. Each may have its
        own pixels and coordinates. If there are `low_resolution` maps, those are used.
    sky : array or list of arrays, optional
        The maps in uK. They can be left out if only `fisher_matrix` or `for_skies` is wanted.
    lmin, lmax : int, optional
        A theory sets the multipoles from `lmin` to `lmax`, and the others keep the fiducial. A low `lmax` makes a call
        much cheaper. By default a theory sets every multipole that it reaches.
    """

    def __init__(
        self, experiment: Experiment, sky: Sky | None = None, *, lmin: int = 2, lmax: int | None = None
    ) -> None:
        analysis = experiment.analysis
        survey = pixel_survey(analysis)
        self.lmin = lmin
        self.lmax = survey.signal_lmax if lmax is None else lmax
        are_integers = isinstance(self.lmin, Integral) and isinstance(self.lmax, Integral)
        if not are_integers or not 2 <= self.lmin <= self.lmax <= survey.signal_lmax:
            raise InputError(
                f"lmin is {lmin} and lmax is {lmax}. Give whole numbers with 2 <= lmin <= lmax <= "
                f"{survey.signal_lmax}, the highest multipole of the maps."
            )
        self._analysis = analysis
        self._needed_lmax = min(analysis.options.lmax, self.lmax) if lmax is None else lmax
        self._fiducial = analysis.fiducial.of((0, 0))
        # The sky is checked first, because building the model takes long.
        maps = None if sky is None else pixel_maps(analysis, sky)
        self._model = PixelModel.build(survey, self._fiducial, self.lmin, self.lmax)
        self._data = None if maps is None else self._model.compress([maps])

    def __call__(self, theory: Theory) -> float:
        """Compute ln L for a theory.

        Parameters
        ----------
        theory : dict of arrays
            C_l in uK^2 from l = 0, under keys such as "tt". TB and EB are zero unless they are given.

        Returns
        -------
        float
            ln L less its value at the fiducial. It is minus infinity if the pixels get no valid covariance.
        """
        if self._data is None:
            raise InputError("This pixel likelihood has no sky. Give one when making it, or use 'for_skies'.")
        return float(self._evaluate(self._data, theory)[0])

    def for_skies(self, skies: Iterable[Sky]) -> Callable[[Theory], Array]:
        """Prepare the likelihood of many simulations, which then costs one factorisation for each theory.

        Parameters
        ----------
        skies : iterable
            The maps of each simulation, in uK.

        Returns
        -------
        callable
            Takes a theory, and returns the ln L of each simulation as an array (n_skies,).
        """
        maps_by_sky = [pixel_maps(self._analysis, sky) for sky in skies]
        if not maps_by_sky:
            raise InputError("The list of skies is empty. Give one or more.")
        return partial(self._evaluate, self._model.compress(maps_by_sky))

    def fisher_matrix(self, theory: Theory | None = None, *, bins: Bins = None) -> Array:
        """Compute F_ab = tr(C^-1 dC/dC_a C^-1 dC/dC_b) / 2.

        Its inverse is the Cramer-Rao bound on the band powers, if the multipoles outside the bands are known.

        Parameters
        ----------
        theory : dict of arrays, optional
            The C_l at which F is taken. The default is the fiducial.
        bins : int or sequence of int, optional
            The width of the bands, or their edges. D_l is flat in each. The default is single multipoles from `lmin`.

        Returns
        -------
        (n_spectra n_bands, n_spectra n_bands) array
            F in 1 / uK^4. Its rows hold all the bands of each spectrum in turn, in the order of `Estimate.cl`.
        """
        shapes = band_shapes(make_bands(bins, self.lmin, self.lmax), self.lmax)
        whitened_response = self._model.response
        if theory is not None:
            root = self._model.covariance_root(self._change_from_fiducial(theory))
            if root is None:
                raise InputError("The theory gives the pixels no valid covariance. Check it for negative power.")
            whitened_response = self._model.whitened_response(root)
        precision = whitened_response.T @ whitened_response
        return in_bands(self._model.double_trace(precision, precision), shapes)

    def _evaluate(self, data: Array, theory: Theory) -> Array:
        """Compute ln L for each column of some compressed data."""
        root = self._model.covariance_root(self._change_from_fiducial(theory))
        if root is None:
            return np.full(data.shape[1], -np.inf)
        return log_likelihood(root, data)

    def _change_from_fiducial(self, theory: Theory) -> Theory:
        """Check a user's theory, and subtract the fiducial from it. The change is zero past the theory's end."""
        sky_model = self._analysis.fiducial.replaced_by(theory, needed_lmax=self._needed_lmax, lmax=self.lmax)
        change = dict(sky_model.theory)
        for kind, cl in self._fiducial.items():
            change[kind] = change[kind] - resized(cl, self.lmax + 1)
        return change
