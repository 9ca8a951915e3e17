"""The power that is lost when a sharp dN / dz is smoothed for CAMB.

The density, the redshift-space distortions and the convergence are projected twice, with the true distributions and
with CAMB's, and the difference is added to CAMB's spectra. A projection is

    C_l = int dln k A_1(k) A_2(k),    A(k) = int dchi k chi^-1/2 W(chi) P(k, z)^1/2 J_(l + 1/2)(k chi),

for a radial kernel W at the comoving distance chi. A is a fast Hankel transform. It takes no derivative of W and does
not use Limber's approximation, so it holds at edges and for thin shells.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from .redshift_distribution import RedshiftDistribution

# Cells of equal width in ln chi, in Mpc, from next to the observer to far past any source.
_EDGES = np.geomspace(1, 1e5, 2**15 + 1)
_CHI = np.sqrt(_EDGES[:-1] * _EDGES[1:])
_LOG_STEP = float(np.log(_EDGES[1] / _EDGES[0]))
# Empty cells below those. The transform is periodic, and the high k of a nearby edge must not wrap around to low k.
_PADDING = 2**14
_COARSE_CHI = np.geomspace(_CHI[0], _CHI[-1], 1024)  # enough for P(k, z), with its baryon oscillations
_LOG_ELL_STEP = 0.075  # between computed multipoles; with twice this, a thin shell's baryon oscillations are 3% off
_HUBBLE_DISTANCE = 2997.92458  # c / (100 km/s/Mpc), in Mpc

THINNEST_SHELL = 0.005  # dz / z. Such a shell spans about ten cells, which keeps it within 1% to l = 1000.
MATTER = "delta_cdm"  # which CAMB's counts trace
LEAST_KMAX = 1.0  # in 1 / Mpc. Past it, or past the higher end that CAMB's windows set, P(k) is near a power law.


class Source(NamedTuple):
    """What one of CAMB's windows holds."""

    distribution: RedshiftDistribution
    bias: float | None  # of counts; a window of the convergence has none


class _Kernel(NamedTuple):
    """Radial weights in the cells, per Mpc."""

    density: Array
    velocity: Array  # multiplies -j_l''(k chi)
    redshift: float  # where most of the weight lies


def power_redshifts(zmax: float) -> Array:
    """Where CAMB must give the matter spectrum, for sources up to `zmax`. The growth is smooth in ln(1 + z)."""
    return np.asarray(np.geomspace(1, 1 + zmax, 16) - 1)


class _Projector:
    """The distances and the matter spectrum of one cosmology."""

    def __init__(self, results: Any, non_linear: bool) -> None:
        self._power, z, _ = results.get_matter_power_interpolator(
            non_linear, MATTER, MATTER, hubble_units=False, k_hunit=False, return_z_k=True, extrap_kmax=1e5, silent=True
        )
        table_z = np.geomspace(1, 1 + z[-1], 2000) - 1
        table_chi = results.comoving_radial_distance(table_z)
        self._edge_z = np.interp(_EDGES, table_chi, table_z)
        self._z = np.interp(_CHI, table_chi, table_z)
        self._coarse_z = np.interp(_COARSE_CHI, table_chi, table_z)
        growth_rate = results.get_fsigma8() / results.get_sigma8()  # from the highest redshift down
        self._growth_rate = np.interp(self._z, z, growth_rate[::-1])
        omega_m_h2 = results.Params.omegam * results.Params.h**2
        self._poisson_factor = 1.5 * omega_m_h2 / _HUBBLE_DISTANCE**2 * (1 + self._z)
        self._last_scattering = results.tau0 - results.tau_maxvis

    def _kernel(self, density: Array, velocity: Array) -> _Kernel:
        weights = density**2 + velocity**2
        return _Kernel(density, velocity, float(np.average(self._z, weights=weights)))

    def _lensing(self, efficiency: Array) -> _Kernel:
        """The convergence, from the mean of 1 - chi / chi_source over the sources behind each cell."""
        return self._kernel(self._poisson_factor * _CHI * efficiency, np.zeros(len(_CHI)))

    def cmb_lensing(self) -> _Kernel:
        """The convergence of the CMB."""
        return self._lensing((1 - _CHI / self._last_scattering).clip(0))

    def kernel(self, distribution: RedshiftDistribution, bias: float | None) -> _Kernel:
        """The counts of sources that have this bias, or their convergence if they have none."""
        fractions = distribution.fractions(self._edge_z)
        if bias is None:
            behind = np.cumsum(fractions[::-1])[::-1]
            inverse_distance = np.cumsum((fractions / _CHI)[::-1])[::-1]
            return self._lensing(behind - _CHI * inverse_distance)
        per_mpc = fractions / np.diff(_EDGES)
        return self._kernel(bias * per_mpc, self._growth_rate * per_mpc)

    def _amplitude(self, ell: int, z: Array | float) -> Array:
        """P(k, z)^1/2 in the cells, at k = (l + 1/2) / chi."""
        log_power = self._power.ev(z, np.log((ell + 0.5) / _COARSE_CHI))
        return np.asarray(np.exp(np.interp(_CHI, _COARSE_CHI, log_power) / 2))

    def transforms(self, ell: int, kernels: list[_Kernel]) -> Array:
        """A(k) of each kernel, (len(kernels), cells), at k = (l + 1/2) / chi.

        P(k, z) has the shape in k that it has at the kernel's redshift, and evolves as it does at k = (l + 1/2) / chi.
        That is exact for linear growth, for a thin shell, and in Limber's limit.
        """
        from scipy.fft import fht

        def hankel(values: Array, order: int) -> Array:
            padded = np.pad(values, [(0, 0), (_PADDING, 0)])
            by_rising_k = fht(padded, _LOG_STEP, order + 0.5, offset=np.log(ell + 0.5))
            return np.asarray(by_rising_k[:, ::-1][:, _PADDING:])

        shapes = np.array([self._amplitude(ell, kernel.redshift) for kernel in kernels])
        factors = self._amplitude(ell, self._coarse_z) / shapes / np.sqrt(_CHI)
        density = factors * [kernel.density for kernel in kernels]
        velocity = factors * [kernel.velocity for kernel in kernels]
        # -j_l'' is this sum of j_(l - 2), j_l and j_(l + 2), by the recurrence for the derivative.
        below = -ell * (ell - 1) / ((2 * ell - 1) * (2 * ell + 1))
        above = -(ell + 1) * (ell + 2) / ((2 * ell + 1) * (2 * ell + 3))
        middle = -below - above
        total = hankel(density + middle * velocity, ell)
        total += below * hankel(velocity, ell - 2)
        total += above * hankel(velocity, ell + 2)
        return np.asarray(shapes * total)


def lost_power(results: Any, sources: Sequence[Source], lmax: int, non_linear: bool) -> Array:
    """What must be added to the spectra that CAMB gives for the smoothed distributions.

    Parameters
    ----------
    results : camb.CAMBdata
        A flat cosmology, with the matter spectrum at `power_redshifts`.
    sources : sequence
        CAMB's windows.
    lmax : int
        The last multipole.
    non_linear : bool
        Whether CAMB's spectra have its non-linear corrections.

    Returns
    -------
    (nsources + 1, nsources + 1, lmax + 1) array
        C_l between each two windows, with the CMB's lensing potential as the last.
    """
    from scipy.interpolate import CubicSpline

    projector = _Projector(results, non_linear)
    true_kernels = [projector.kernel(source.distribution, source.bias) for source in sources]
    smoothed_kernels = [projector.kernel(source.distribution.for_camb, source.bias) for source in sources]
    kernels = [*true_kernels, *smoothed_kernels, projector.cmb_lensing()]

    count = int(np.log(lmax) / _LOG_ELL_STEP) + 2
    nodes = np.unique(np.geomspace(2, lmax + 1, count).round().astype(int))
    differences = []
    for ell in nodes.tolist():
        transforms = projector.transforms(ell, kernels)
        potential = transforms[-1] * 2 / (ell * (ell + 1))
        with_true = np.vstack([transforms[: len(sources)], potential])
        with_smoothed = np.vstack([transforms[len(sources) : -1], potential])
        differences.append(_LOG_STEP * (with_true @ with_true.T - with_smoothed @ with_smoothed.T))

    spline = CubicSpline(np.log(nodes), differences)
    spectra = spline(np.log(np.arange(lmax + 1).clip(2)))
    return np.moveaxis(spectra, 0, -1)
