"""Small files on disk, written by other libraries."""

import healpy as hp
import numpy as np

import hybrid_likelihood as hl

NSIDE, LMAX = 8, 16
NPIX = 12 * NSIDE**2
SKY = (
    (40 * np.random.default_rng(0).standard_normal((3, NPIX)) * [[1], [0.02], [0.02]]).astype(np.float32).astype(float)
)
MASK = (np.abs(hp.pix2vec(NSIDE, np.arange(NPIX))[2]) > 0.2).astype(float)


def write(path, values, **options):
    hp.write_map(path, values, **{"dtype": np.float64, "overwrite": True, **options})
    return str(path)


def experiment(entry=None, **keys):
    return hl.Experiment.from_dict({"nside": NSIDE, "lmax": LMAX, "mask": MASK, "maps": [entry or {}], **keys})


def first_map(entry, **keys):
    return experiment(entry, **keys).analysis.survey[0]


def variances(entry, **keys):
    return [field.noise.variance for field in first_map(entry, **keys).fields]
