"""The peers, run on arrays with their fastest fair settings. A missing one raises ImportError.

Transforms are not iterated, and stop where the bands do. Making an analysis is what is timed. Its method `bands` is
not, so no peer's time includes its prediction for the theory.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from math import isqrt
from typing import Any, NamedTuple

import ducc0
import numpy as np

from hybrid_likelihood.arrays import Array
from hybrid_likelihood.parallel.runtime import threads
from hybrid_likelihood.spectra.theory import dl_factor

#: Two fields, each of which is 0 for T, or 1 for Q and U.
Pair = tuple[int, int]

#: The spectra of each pair of fields, in NaMaster's order.
_KINDS = {(0, 0): ["tt"], (0, 1): ["te", "tb"], (1, 1): ["ee", "eb", "be", "bb"]}


class Bands(NamedTuple):
    """One spectrum, in D_l."""

    residual: Array  # the estimate less its own code's prediction
    change: Array  # the estimate less that of a second simulation
    error: Array | None


@dataclass(frozen=True)
class Task:
    """One weight on one map. The peers' bands go on past ours, as the last of theirs take in the power above them."""

    maps: Array  # T, or T, Q and U; with no monopole or dipole
    weight: Array
    edges: Array
    spectra: dict[str, Array]  # of the map itself, with its beam and noise
    transfers: dict[str, Array]  # the beam times the pixel window, for "t", "e" and "b"

    @property
    def lmax(self) -> int:
        return int(self.edges[-1] - 1)

    @property
    def field_maps(self) -> list[Array]:
        """The maps of each field: T, and then Q and U if there are any."""
        if len(self.maps) == 1:
            return [self.maps]
        return [self.maps[:1], self.maps[1:]]

    def spectra_between(self, a: int, b: int) -> Array:
        """Return the spectra between two fields, in NaMaster's order."""
        kinds = _KINDS[min(a, b), max(a, b)]
        zero = np.zeros_like(self.spectra["tt"])
        return np.array([self.spectra.get(kind, zero) for kind in kinds])


class NaMasterAnalysis:
    """NaMaster's band powers with their windows, and its Gaussian covariance."""

    def __init__(self, task: Task) -> None:
        import pymaster

        self._task = task
        self._beams = [task.transfers[letter] for letter in "te" if letter in task.transfers]
        fields = self._fields(task)
        pairs = list(combinations_with_replacement(range(len(fields)), 2))
        bins = pymaster.NmtBin.from_edges(task.edges[:-1], task.edges[1:], is_Dell=True)
        self._workspaces = {(a, b): pymaster.NmtWorkspace.from_fields(fields[a], fields[b], bins) for a, b in pairs}
        self._band_powers = self._decoupled(fields)

        couplings = pymaster.NmtCovarianceWorkspace.from_fields(fields[0], fields[0], all_spins=len(fields) > 1)
        self._covariance = {
            (first, second): self._covariance_block(couplings, first, second)
            for first, second in combinations_with_replacement(pairs, 2)
        }

    def _fields(self, task: Task) -> list[Any]:
        import pymaster

        options = {"n_iter": 0, "n_iter_mask": 0, "lmax": task.lmax, "lmax_mask": task.lmax, "lite": True}
        return [
            pymaster.NmtField(task.weight, maps, beam=beam, **options)
            for maps, beam in zip(task.field_maps, self._beams, strict=True)
        ]

    def _decoupled(self, fields: list[Any]) -> dict[Pair, Array]:
        import pymaster

        return {
            (a, b): workspace.decouple_cell(pymaster.compute_coupled_cell(fields[a], fields[b]))
            for (a, b), workspace in self._workspaces.items()
        }

    def _covariance_block(self, couplings: Any, first: Pair, second: Pair) -> Array:
        a, b = first
        c, d = second
        spectra = [self._task.spectra_between(*ends) for ends in ((a, c), (a, d), (b, c), (b, d))]
        spins = [2 * a, 2 * b, 2 * c, 2 * d]
        return couplings.gaussian_covariance(*spectra, self._workspaces[first], self._workspaces[second], spins=spins)

    def bands(self, second_maps: Array) -> dict[str, Bands]:
        """Return every spectrum, as it is compared with ours."""
        second_band_powers = self._decoupled(self._fields(replace(self._task, maps=second_maps)))
        bands = {}
        for pair, workspace in self._workspaces.items():
            a, b = pair
            theory = self._task.spectra_between(a, b) / (self._beams[a] * self._beams[b])
            residuals = self._band_powers[pair] - workspace.decouple_cell(workspace.couple_cell(theory))
            changes = self._band_powers[pair] - second_band_powers[pair]
            variances = self._covariance[pair, pair].diagonal().reshape(-1, len(theory)).T
            for row, kind in enumerate(_KINDS[pair]):
                bands[kind] = Bands(residuals[row], changes[row], np.sqrt(variances[row]))
        return bands


def _healpix_alm(maps: Array, spin: int, lmax: int) -> Array:
    """Return the a_lm of HEALPix maps, from ducc0 and with no iteration."""
    npix = maps.shape[-1]
    rings = ducc0.healpix.Healpix_Base(isqrt(npix // 12), "RING").sht_info()
    return ducc0.sht.adjoint_synthesis(map=maps, spin=spin, lmax=lmax, nthreads=threads(), **rings) * (4 * np.pi / npix)


class WiggleAnalysis:
    """pywiggle's band powers with their windows. It gives no covariance, and has no transforms of its own."""

    def __init__(self, task: Task) -> None:
        import pywiggle

        self._task = task
        self._dl_factors = dl_factor(np.arange(task.lmax + 1))
        field_alm = [_healpix_alm(maps * task.weight, 2 * k, task.lmax) for k, maps in enumerate(task.field_maps)]
        alm = np.concatenate(field_alm)
        del field_alm  # so that a second copy does not count against the peer's memory
        (weight_alm,) = _healpix_alm(task.weight[None], 0, 2 * task.lmax)
        self._powers = pywiggle.get_powers(
            alm,
            alm,
            weight_alm,
            return_theory_filter=True,
            lmax=task.lmax,
            bin_edges=task.edges,
            beam_fl1=task.transfers["t"],
            beam_fl2=task.transfers["t"],
            bin_weights=self._dl_factors,
        )

    def bands(self, second_maps: Array) -> dict[str, Bands]:
        """Return TT, as it is compared with ours."""
        second = WiggleAnalysis(replace(self._task, maps=second_maps))
        band_powers = self._powers["TT"]["Cls"]
        windows = self._powers["TT"]["Th"]
        predicted = windows @ (self._task.spectra["tt"] / self._task.transfers["t"] ** 2)
        response_to_unit_dl = windows @ (1 / self._dl_factors.clip(1))
        residual = (band_powers - predicted) / response_to_unit_dl
        change = (band_powers - second._powers["TT"]["Cls"]) / response_to_unit_dl
        return {"tt": Bands(residual, change, error=None)}


ANALYSES: dict[str, Callable[[Task], NaMasterAnalysis | WiggleAnalysis]] = {
    "namaster": NaMasterAnalysis,
    "wiggle": WiggleAnalysis,
}
#: The module that each peer needs.
MODULES = {"namaster": "pymaster", "wiggle": "pywiggle"}


def qube_fisher(mask: Array, variance: float, transfer: Array, cl: dict[str, Array], lmax: int, fields: str) -> Array:
    """Return QUBE's Fisher matrix for "T" or "QU", for white noise of this variance in a pixel.

    The maps hold signal as far as `transfer` reaches. The monopole and dipole are not marginalised.
    """
    import qube

    is_kept = mask > 0
    signal_lmax = len(transfer) - 1
    settings = {
        "nside": isqrt(mask.size // 12),
        "spins": [0 if fields == "T" else 2],
        "labels": ["T"] if fields == "T" else ["E", "B"],
        "lmax": lmax,
        "lmax_signal": signal_lmax,
        "smoothing_type": "file",
        "apply_pixwin": False,
        "feedback": 0,
    }
    spectra = {kind.upper(): spectrum[: signal_lmax + 1] for kind, spectrum in cl.items()}
    spectra["EB"] = np.zeros(signal_lmax + 1)
    fisher = qube.Fisher(
        settings,
        basis="auto",
        mask=np.tile(is_kept[:, None], len(fields)).astype(float),
        noise_cov1=variance * np.eye(len(fields) * is_kept.sum()),
        cls_data=spectra,
        fiducial_cls=spectra,
        beam=np.tile(transfer, (3, 1)),
    )
    fisher.run()
    return fisher.get_fisher_matrix()
