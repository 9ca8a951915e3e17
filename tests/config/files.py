"""Small files on disk, written by other libraries."""

from pathlib import Path

import healpy as hp
import numpy as np

import hybrid_likelihood as hl

NSIDE, LMAX = 8, 16
NPIX = 12 * NSIDE**2
_RMS_UK = 40 * np.array([[1], [0.02], [0.02]])
# T, Q and U, with values that single precision holds exactly.
SKY = (_RMS_UK * np.random.default_rng(0).standard_normal((3, NPIX))).astype(np.float32).astype(float)
MASK = (np.abs(hp.pix2vec(NSIDE, np.arange(NPIX))[2]) > 0.2).astype(float)


def write(path, values, **options):
    """Write a HEALPix map with healpy, and return its path as text."""
    hp.write_map(path, values, **{"dtype": np.float64, "overwrite": True, **options})
    return str(path)


def completed(entry):
    """The entry of a map. If it names a file, it gets no beam and no noise unless it says otherwise."""
    is_file = isinstance(entry.get("file"), str | Path | list)
    if not is_file or entry.get("tracer") == "counts":
        return entry
    return {"beam": "none", "noise": "none"} | entry


def experiment(entry=None, **keys):
    """An experiment of one map with this entry, and with any other top-level keys."""
    maps = [completed(entry or {})]
    return hl.Experiment.from_dict({"nside": NSIDE, "lmax": LMAX, "mask": MASK, "maps": maps, **keys})


def first_map(entry, **keys):
    """The model that an experiment makes of a map with this entry."""
    return experiment(entry, **keys).analysis.survey[0]


def variances(entry, **keys):
    """The variance of the white noise in each field of a map with this entry."""
    return [field.noise.variance for field in first_map(entry, **keys).fields]
