"""A small stored file, and a small estimate to store."""

import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.windows import Windows
from hybrid_likelihood.store import hdf5 as store


def write_small_file(folder):
    path = folder / "file.h5"
    store.write(path, "test", {"values": np.arange(500.0), "group": {"more": np.ones(3)}})
    return path


def load(path):
    with store.read(path, "test") as tree:
        return tree


def small_estimate():
    rng = np.random.default_rng(1)
    return hl.Estimate(
        fields="QU",
        edges=np.array([2, 3, 6]),
        cl={name: rng.random(2) for name in ("ee", "bb", "eb")},
        covariance=np.diag(rng.random(6)),
        signal_covariance=None,
        noise_covariance=rng.random((6, 6)),
        windows=Windows.from_matrix(rng.random((6, 3, 8))),
        fiducial={"ee": rng.random(8), "bb": rng.random(8)},
        offset={"ee": rng.random(2), "bb": rng.random(2)},
    )
