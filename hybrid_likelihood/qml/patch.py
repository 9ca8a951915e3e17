"""The covariance of a map's values at the points of a patch, and the QML's filter that follows from it.

It only sets the weights. The response and the covariance of the result are measured, so a fault here costs
optimality alone. It leaves out the correlation of T with E, and any filter that the map has been through.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..arrays import Array, resized
from ..filters.edges import TAIL_LMAX, edge_variance
from ..filters.patch import PatchBasis, PatchFilter
from ..filters.weighted import WeightedTransform
from ..model.field import ObservedMap
from ..model.sky import SkyModel
from ..parallel.runtime import track
from ..sphere import alm as harmonic
from ..sphere.grid import Grid, multiply
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.points import Patch, angles_of, rolled_lmax, rolled_off, strip, strip_rings
from ..sphere.pixels.products import PixelProducts, variance_on
from ..sphere.stokes import STOKES
from .filter import qml_weights

_REGULARISER = 1e-3  # white noise on the points, as a share of the least level in a well-observed part
_MARGINALISED = 1e4  # a template's variance over the largest other
_BATCH = 2  # points, which give a few threads a transform each


@dataclass(frozen=True, eq=False)
class _Model:
    """B, the covariance of one field's pseudo-a_lm, as maps on a strip."""

    basis: PatchBasis
    sources: list[tuple[Array, Array]]  # Omega w times any envelope, with an isotropic spectrum (rows, l)
    variance: Array  # Omega times that of the white noise, and of the small scales that the edges let in
    anisotropy: Array | None

    def __call__(self, alm: Array) -> Array:
        grid, spin = self.basis.strip, self.basis.spin
        maps = grid.synthesis(alm, spin)
        out = multiply(maps, STOKES["QU" if spin else "T"], [self.variance], self.anisotropy)
        for weight, spectra in self.sources:
            sky = harmonic.scale(grid.adjoint(maps * weight, spin, spectra.shape[1] - 1), spectra)
            out += grid.synthesis(sky, spin) * weight
        return grid.adjoint(out, spin, self.basis.lmax)


def _model(
    one: ObservedMap, f: int, weight: Array, signal: Array, ranges: tuple[int, int], products: PixelProducts
) -> _Model:
    """`signal` is (l, nrows), and `ranges` holds the last pseudo-a_lm and the last multipole that enters by itself."""
    (spin, rows), noise, (lmax, sky_lmax) = one.stokes.spins[f], one.fields[f].noise, ranges
    weight_map = PixelMap(one.grid, weight)
    spectra, top, short = (
        (signal[:, rows] + one.noise.even_spectrum(f, len(signal) - 1)).T,
        lmax + sky_lmax,
        rolled_lmax(2 * lmax),
    )
    grid = strip(top, rings := strip_rings(products.alm([weight_map], rolled_lmax(top)), top))

    def on_strip(alm: Array, own_spin: int, end: int) -> Array:
        return np.asarray(grid.synthesis(rolled_off(np.atleast_2d(alm), min(end, top)), own_spin) * grid.area)

    def weighted(*factors: Array) -> Array:
        return np.asarray(
            on_strip(products.alm([PixelMap(one.grid, factor) for factor in factors], rolled_lmax(top)), 0, top)[0]
        )

    sources, variance = [(weighted(weight), spectra[:, : sky_lmax + 1])], noise.variance
    for part in noise.coloured:
        if part.envelope is not None:
            sources.append(
                (
                    weighted(weight, part.envelope),
                    resized(part.spectrum, len(signal))[:, : min(lmax + lmax // 4, sky_lmax) + 1],
                )
            )
    white = products.alm_with_variance([weight_map] * 2, variance_on(one.grid, variance), short) * one.grid.area
    skewed = np.zeros((2, harmonic.size(short)), complex)
    if noise.anisotropy is not None:
        skewed += products.anisotropy_alm([weight_map] * 2, noise.anisotropy, one.grid, short) * one.grid.area
    tail = spectra[:, : TAIL_LMAX[one.stokes.name] + 1].copy()
    tail[:, : sky_lmax + 1] = 0
    if tail.any():
        white = white + edge_variance((weight_map, weight_map), tail.mean(axis=0), 0, short, products)[0]
        if spin:
            skewed += edge_variance((weight_map, weight_map), (tail[1] - tail[0]) / 2, 4, short, products)
    basis = PatchBasis(spin, lmax, Patch(one.grid, one.masks[f]).points(lmax), top, rings, sources[0][0])
    return _Model(
        basis, sources, on_strip(white, 0, 2 * lmax)[0], on_strip(skewed, 4, 2 * lmax) if skewed.any() else None
    )


def _covariance(model: _Model) -> Array:
    """C. The harmonics of the points of a ring differ only by a phase."""
    basis, nrows = model.basis, 2 if model.basis.spin else 1
    (ring, phi), orders = angles_of(basis.points), harmonic.orders(basis.lmax)
    out, one = np.empty((nrows, len(ring), nrows * len(ring))), np.ones(1, np.uint64)
    for k, theta in enumerate(track(list(basis.points.rings["theta"]), "The QML's covariance")):
        point = Grid({"theta": np.array([theta]), "nphi": one, "phi0": np.zeros(1), "ringstart": 0 * one}, 1, 0.0)
        units, places = point.adjoint(np.eye(nrows)[:, :, None], basis.spin, basis.lmax), np.flatnonzero(ring == k)
        for some in np.array_split(places, -(-len(places) // _BATCH)):
            phases = np.exp(-1j * np.outer(phi[some], np.arange(basis.lmax + 1)))[:, orders]
            columns = model((units[:, None] * phases[:, None]).reshape(-1, *units.shape[1:]))
            out[:, some] = basis.points.synthesis(columns, basis.spin).reshape(nrows, len(some), -1)
    return out.reshape(nrows * len(ring), -1)


def _inverse_root(covariance: Array, extra: float) -> Array:
    """R with R^T R = (C + extra)^-1, or with more added if C is not positive enough. It uses up C."""
    diagonal = covariance.diagonal().copy()
    for boost in 4.0 ** np.arange(12):
        np.fill_diagonal(covariance, diagonal + boost * extra)
        upper, failed = scipy.linalg.lapack.dpotrf(covariance.T, lower=False)
        if not failed:
            return np.ascontiguousarray(scipy.linalg.lapack.dtrtri(upper, overwrite_c=True)[0].T, np.float32)
    raise np.linalg.LinAlgError("the covariance of the patch's points is not positive definite")


def patch_filter(
    one: ObservedMap, fiducial: SkyModel, products: PixelProducts, *, lmax: int, basis_lmax: int, signal_lmax: int
) -> PatchFilter:
    """Y^T C^-1 for the sky's modes up to `lmax`, from pseudo-a_lm up to `basis_lmax`."""
    kept = [(mask > 0).astype(np.float32) for mask in one.masks]  # a taper would only push edge modes under the floor
    weights, signal = qml_weights(one, kept, fiducial, basis_lmax), fiducial.signal_level(one, signal_lmax)
    transform = WeightedTransform.build(one.grid, one.stokes, weights, one.templates, basis_lmax, basis_lmax, products)
    levels, bases, roots = fiducial.total_level(one, basis_lmax)[2:], [], []
    for f, (weight, (spin, rows)) in enumerate(zip(weights, one.stokes.spins, strict=True)):
        sky_lmax = min(int((1.75 if spin else 1.5) * basis_lmax) + 8, signal_lmax)
        model = _model(one, f, weight, signal, (basis_lmax, sky_lmax), products)
        covariance, largest = _covariance(model), 0.0
        for mode in (mode for mode in transform.modes[:, rows] if mode.any()):
            largest = largest or covariance.diagonal().max()
            values = model.basis.points.synthesis(mode, spin).ravel()
            covariance += np.outer(values, values * (_MARGINALISED * largest / np.abs(values).max() ** 2))
        typical = one.grid.mean(weight**4) / one.grid.mean(weight**2) * basis_lmax**2 / (4 * np.pi)
        least = max(levels[:, rows].min(), 1e-6 * levels[:, rows].max())
        bases.append(model.basis)
        roots.append(_inverse_root(covariance, _REGULARISER * typical * least))
    return PatchFilter(transform, bases=tuple(bases), roots=tuple(roots), beam=one.transfer(lmax).T)
