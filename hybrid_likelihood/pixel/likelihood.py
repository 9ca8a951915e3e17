"""The exact Gaussian likelihood of low-resolution maps, and its Fisher matrix."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..arrays import Array, resized
from ..errors import InputError
from ..model.analysis import Analysis
from ..model.sky_values import Sky, checked_map, listed_maps
from ..model.survey import Survey
from ..spectra.bands import Bands, even_edges
from ..spectra.theory import Theory
from .model import PixelModel, log_likelihood

if TYPE_CHECKING:
    from ..config.experiment import Experiment

Bins: TypeAlias = int | Sequence[int] | None


def pixel_survey(analysis: Analysis) -> Survey:
    """The maps that the pixel likelihood reads: the low-resolution ones, if any."""
    analysis.fiducial.require_cmb("The pixel likelihood")
    if len(channels := analysis.fiducial.channels) > 1:
        raise InputError(
            f"The pixel likelihood and NRML are for one channel, and the maps have {len(channels)}: "
            f"{', '.join(channels)}. Give an experiment with the maps of one."
        )
    if len(analysis.qml_survey.grids) > 1:
        raise InputError("The pixel likelihood needs all the maps on one grid. Give them one nside and one frame.")
    return analysis.qml_survey


def pixel_maps(analysis: Analysis, sky: Sky) -> list[Array]:
    """Their values, each (nrows, npix), from a sky that holds them alone or last."""
    survey = pixel_survey(analysis)
    maps = listed_maps(sky, survey.stokes, survey[0].grid)
    if len(maps) not in (len(survey), len(analysis.maps)):
        raise InputError(f"The sky holds {len(maps)} maps and the experiment {len(survey)}. Give one for each.")
    first = len(maps) - len(survey)
    return [checked_map(maps[k], k + 1, survey.stokes, one.grid, [one.masks]) for k, one in enumerate(survey, first)]


def make_bands(bins: Bins, lmin: int, lmax: int) -> Bands:
    """Single multipoles, bands of one width, or bands with the given edges."""
    given = np.asarray(1 if bins is None else bins)
    if given.dtype.kind in "iu":
        if given.ndim == 0 and given >= 1:
            return Bands(even_edges(lmin, lmax, int(given)))
        if given.ndim == 1 and len(given) > 1 and np.diff(np.r_[lmin - 1, given, lmax + 2]).min() > 0:
            return Bands(given.astype(int))
    raise InputError(f"bins is {bins!r}. Give a width from 1 up, or rising whole edges from {lmin} to {lmax + 1}.")


def band_shapes(bands: Bands, lmax: int) -> Array:
    """dC_l / dC_b, (bands, lmax + 1)."""
    return resized(np.array([bands.spread(unit) * bands.shape for unit in np.eye(len(bands))]), lmax + 1)


def in_bands(matrix: Array, shapes: Array) -> Array:
    """A matrix (nspectra, l, nspectra, l') of derivatives by C_l, as a square one of derivatives by C_b."""
    return np.asarray(np.einsum("al,sltk,bk->satb", shapes, matrix, shapes, optimize=True)).reshape(
        len(matrix) * len(shapes), -1
    )


class PixelLikelihood:
    """ln L = -(x^T C^-1 x + ln det C) / 2 over the unmasked pixels x, less its value at the fiducial.

    The maps must be of one channel. Each map's monopole, dipole and templates are marginalised.
    If the experiment has `low_resolution` maps, those are used.
    A theory sets the multipoles from `lmin` to `lmax`, and the others keep the
    fiducial; a low `lmax` makes a call much cheaper. By default it sets all that it reaches.
    `sky` can be left out when only `fisher_matrix` or `for_skies` is wanted.
    """

    def __init__(
        self, experiment: "Experiment", sky: Sky | None = None, *, lmin: int = 2, lmax: int | None = None
    ) -> None:
        self._analysis = analysis = experiment.analysis
        survey = pixel_survey(analysis)
        self.lmin, self.lmax = lmin, survey.signal_lmax if lmax is None else lmax
        whole = all(isinstance(ell, int | np.integer) for ell in (self.lmin, self.lmax))
        if not whole or not 2 <= self.lmin <= self.lmax <= survey.signal_lmax:
            raise InputError(
                f"lmin is {lmin} and lmax is {lmax}. Give whole numbers with 2 <= lmin <= lmax <= "
                f"{survey.signal_lmax}, the highest multipole of the maps."
            )
        self._needed = min(analysis.options.lmax, self.lmax) if lmax is None else lmax
        maps = None if sky is None else pixel_maps(analysis, sky)
        self._model = PixelModel.build(survey, analysis.fiducial.of((0, 0)), self.lmin, self.lmax)
        self._data = None if maps is None else self._model.compress([maps])

    def __call__(self, theory: Theory) -> float:
        """ln L for C_l in uK^2 from l = 0; minus infinity if they give the pixels no valid covariance."""
        if self._data is None:
            raise InputError("This pixel likelihood has no sky. Give one when making it, or use 'for_skies'.")
        return float(self._evaluate(theory, self._data)[0])

    def for_skies(self, skies: Iterable[Sky]) -> Callable[[Theory], Array]:
        """A function from a theory to the ln L of each of these skies, at the cost of one factorisation."""
        maps = [pixel_maps(self._analysis, sky) for sky in skies]
        if not maps:
            raise InputError("The list of skies is empty. Give one or more.")
        data = self._model.compress(maps)
        return lambda theory: self._evaluate(theory, data)

    def fisher_matrix(self, theory: Theory | None = None, *, bins: Bins = None) -> Array:
        """F_ab = tr(C^-1 dC/dC_a C^-1 dC/dC_b) / 2 at a theory, by default the fiducial.

        Its inverse is the Cramer-Rao bound, given the multipoles outside the bands. Rows run over the
        spectra in the order of `Estimate.cl`, and within each over single multipoles from `lmin`, or
        over `bins` (a width, or edges), in which D_l is flat.
        """
        model, shapes = self._model, band_shapes(make_bands(bins, self.lmin, self.lmax), self.lmax)
        if theory is None:
            whitened = model.response.reshape(len(model.response), -1)
        elif (root := model.root(self._change(theory))) is None:
            raise InputError("The theory gives the pixels no valid covariance. Check it for negative power.")
        else:
            whitened = model.whitened(root)
        precision = whitened.T @ whitened
        return in_bands(model.double_trace(precision, precision), shapes)

    def _evaluate(self, theory: Theory, data: Array) -> Array:
        root = self._model.root(self._change(theory))
        return np.full(data.shape[1], -np.inf) if root is None else log_likelihood(root, data)

    def _change(self, theory: Theory) -> Theory:
        """The theory less the fiducial, as far as it reaches. TB and EB are zero unless it has them."""
        fiducial = self._analysis.fiducial
        spectra, own = (
            fiducial.replaced_by(theory, needed_lmax=self._needed, lmax=self.lmax).theory,
            fiducial.of((0, 0)),
        )
        return {name: cl - resized(own.get(name, np.zeros(1)), self.lmax + 1) for name, cl in spectra.items()}
