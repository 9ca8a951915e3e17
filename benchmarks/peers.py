"""The peers, run on arrays with their fastest fair settings. A missing one raises ImportError.

Transforms are not iterated, and stop where the bands do. No peer's time includes making the theory or its prediction.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from math import isqrt
from typing import NamedTuple

import ducc0
import numpy as np

from hybrid_likelihood.arrays import Array
from hybrid_likelihood.parallel.runtime import threads
from hybrid_likelihood.spectra.theory import dl_factor

_KINDS = {(0, 0): ["tt"], (0, 1): ["te", "tb"], (1, 1): ["ee", "eb", "be", "bb"]}


class Bands(NamedTuple):
    """One spectrum, in D_l."""

    residual: Array  # the estimate less its own code's prediction
    change: Array  # the estimate less that of a second sky
    error: Array | None


@dataclass(frozen=True)
class Task:
    """One weight on one map. The peers' bands go on past ours, as the last of theirs take in the power above them."""

    maps: Array  # T, or T, Q and U; with no monopole or dipole
    weight: Array
    edges: Array
    spectra: dict[str, Array]  # of the map itself, with its beam and noise
    transfers: dict[str, Array]  # the beam times the pixel window, for "t", "e" and "b"

    def of(self, a: int, b: int) -> Array:
        """The spectra between the fields a and b, which are 0 for T and 1 for Q and U."""
        kinds = _KINDS[min(a, b), max(a, b)]
        return np.array([self.spectra.get(kind, 0 * self.spectra["tt"]) for kind in kinds])


def namaster(task: Task) -> dict:
    """Band powers with their windows, and the Gaussian covariance. `compare` takes a second sky, and gives `Bands`."""
    import pymaster

    lmax = task.edges[-1] - 1
    options = {"n_iter": 0, "n_iter_mask": 0, "lmax": lmax, "lmax_mask": lmax, "lite": True}
    beams = [task.transfers[x] for x in "te" if x in task.transfers]

    def fields_of(maps: Array) -> list:
        parts = zip((maps[:1], maps[1:]), beams, strict=False)
        return [pymaster.NmtField(task.weight, own, beam=beam, **options) for own, beam in parts]

    def powers_of(fields: list) -> dict:
        return {
            (a, b): spaces[a, b].decouple_cell(pymaster.compute_coupled_cell(fields[a], fields[b])) for a, b in pairs
        }

    fields = fields_of(task.maps)
    bins = pymaster.NmtBin.from_edges(task.edges[:-1], task.edges[1:], is_Dell=True)
    pairs = list(combinations_with_replacement(range(len(fields)), 2))
    spaces = {(a, b): pymaster.NmtWorkspace.from_fields(fields[a], fields[b], bins) for a, b in pairs}
    powers = powers_of(fields)
    couplings = pymaster.NmtCovarianceWorkspace.from_fields(fields[0], fields[0], all_spins=len(fields) > 1)
    covariance = {
        ((a, b), (c, d)): couplings.gaussian_covariance(
            *(task.of(*ends) for ends in ((a, c), (a, d), (b, c), (b, d))),
            spaces[a, b],
            spaces[c, d],
            spins=[2 * a, 2 * b, 2 * c, 2 * d],
        )
        for (a, b), (c, d) in combinations_with_replacement(pairs, 2)
    }

    def compare(second: Array) -> dict[str, Bands]:
        out, others = {}, powers_of(fields_of(second))
        for (a, b), space in spaces.items():
            expected = space.decouple_cell(space.couple_cell(task.of(a, b) / (beams[a] * beams[b])))
            errors = np.sqrt(covariance[(a, b), (a, b)].diagonal().reshape(-1, len(expected)).T)
            bands = map(Bands, powers[a, b] - expected, powers[a, b] - others[a, b], errors)
            out |= zip(_KINDS[a, b], bands, strict=True)
        return out

    return {"compare": compare}


def wiggle(task: Task) -> dict:
    """Band powers with their windows. It gives no covariance, and takes its transforms from ducc0."""
    import pywiggle

    lmax, npix = int(task.edges[-1] - 1), task.weight.size
    rings = ducc0.healpix.Healpix_Base(isqrt(npix // 12), "RING").sht_info() | {"nthreads": threads()}

    def transform(maps: Array, spin: int, top: int) -> Array:
        return ducc0.sht.adjoint_synthesis(map=maps, spin=spin, lmax=top, **rings) * (4 * np.pi / npix)

    parts = [(maps, spin) for maps, spin in ((task.maps[:1], 0), (task.maps[1:], 2)) if len(maps)]
    alm = np.concatenate([transform(maps * task.weight, spin, lmax) for maps, spin in parts])
    shape, beam = dl_factor(np.arange(lmax + 1)), task.transfers["t"]
    options = {"lmax": lmax, "bin_edges": task.edges, "beam_fl1": beam, "beam_fl2": beam, "bin_weights": shape}
    found = pywiggle.get_powers(
        alm, alm, transform(task.weight[None], 0, 2 * lmax)[0], return_theory_filter=True, **options
    )

    def compare(second: Array) -> dict[str, Bands]:
        windows, others = found["TT"]["Th"], wiggle(replace(task, maps=second))["found"]
        unit, expected = windows @ (1 / shape.clip(1)), windows @ (task.spectra["tt"] / beam**2)
        cl = found["TT"]["Cls"]
        return {"tt": Bands((cl - expected) / unit, (cl - others["TT"]["Cls"]) / unit, None)}

    return {"compare": compare, "found": found}


def qube_fisher(mask: Array, variance: float, transfer: Array, cl: dict, lmax: int, fields: str) -> Array:
    """QUBE's Fisher matrix for "T" or "QU", for white noise of this variance in a pixel.

    The maps hold signal as far as `transfer` reaches. The monopole and dipole are not marginalised.
    """
    import qube

    keep, signal_lmax = mask > 0, len(transfer) - 1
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
    spectra = {name.upper(): own[: signal_lmax + 1] for name, own in cl.items()} | {"EB": np.zeros(signal_lmax + 1)}
    fisher = qube.Fisher(
        settings,
        basis="auto",
        mask=np.tile(keep[:, None], len(fields)).astype(float),
        noise_cov1=variance * np.eye(len(fields) * keep.sum()),
        cls_data=spectra,
        fiducial_cls=spectra,
        beam=np.tile(transfer, (3, 1)),
    )
    fisher.run()
    return fisher.get_fisher_matrix()
