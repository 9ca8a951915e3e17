"""A full-sky estimate of channels that have different fields, built by hand.

Every band power and every entry of the covariance is a different number, so that no row can stand in for another.
"""

import numpy as np

from hybrid_likelihood import Estimate
from hybrid_likelihood.bandpowers.estimate import join_pairs
from hybrid_likelihood.bandpowers.windows import Windows

LMAX = 7
ELL = np.arange(2, LMAX + 1)
FIELDS = {"a": "T", "b": "TQU", "c": "QU"}
KINDS = {
    ("a", "a"): ["tt"],
    ("a", "b"): ["tt", "te", "tb"],
    ("a", "c"): ["te", "tb"],
    ("b", "b"): ["tt", "te", "ee", "bb", "tb", "eb"],
    ("b", "c"): ["te", "ee", "bb", "tb", "eb", "be"],
    ("c", "c"): ["ee", "bb", "eb"],
}
SHAPE = np.r_[0, 0, 1 / (ELL * (ELL + 1))]
FIDUCIAL = {"tt": 6000 * SHAPE, "te": 10 * SHAPE, "ee": 0.3 * SHAPE, "bb": 0.01 * SHAPE}


def unit_windows(nspectra):
    """Each band power is the theory's C_l of its own spectrum and multipole."""
    columns = np.add.outer((LMAX + 1) * np.arange(nspectra), ELL).ravel()
    rows = np.arange(len(columns))
    return Windows(nspectra, LMAX, rows, columns, np.zeros(0, int), np.zeros((len(rows), 0)))


def pair_estimate(channels, kinds, rng):
    nrows = len(kinds) * len(ELL)
    return Estimate(
        fields="TQU",
        edges=np.arange(2, LMAX + 2),
        cl={kind: rng.random(len(ELL)) for kind in kinds},
        covariance=np.eye(nrows),
        signal_covariance=np.diag(rng.random(nrows)),
        noise_covariance=np.diag(rng.random(nrows)),
        windows=unit_windows(len(kinds)),
        fiducial={kind: FIDUCIAL[kind] for kind in kinds if kind in FIDUCIAL},
        offset={kind: rng.random(len(ELL)) for kind in kinds if kind[0] == kind[1]},
        channels=tuple(dict.fromkeys(channels)),
    )


def mixed_estimate():
    rng = np.random.default_rng(0)
    pairs = [pair_estimate(channels, kinds, rng) for channels, kinds in KINDS.items()]
    nrows = sum(len(pair.vector) for pair in pairs)
    root = rng.standard_normal((nrows, nrows))
    return join_pairs(pairs, root @ root.T, tuple(FIELDS), FIDUCIAL, {})
