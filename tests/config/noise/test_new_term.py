"""A new kind of noise is one new file and one line. The test adds one to a copy of the package."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

import hybrid_likelihood as hl

TERM = '''
import numpy as np

from ....noise.forms import ColouredNoise, Noise
from ..files import MapFile
from .term import NoiseTerm, NoisyField


class GroundPickup(NoiseTerm):
    """N_l = pickup / (l + 1), times a pattern on the sky."""

    pickup: float | None = None
    pickup_pattern: MapFile | None = None

    def field_noise(self, field: NoisyField, earlier: Noise) -> Noise:
        if self.pickup is None:
            return Noise()
        spectrum = np.tile(self.pickup / (np.arange(field.lmax + 1) + 1), (field.nrows, 1))
        return Noise(coloured=(ColouredNoise(spectrum, field.read_map(self.pickup_pattern)),))
'''

# The maps hold noise alone, which healpy draws. The 1/f noise makes the new term one of two coloured parts.
ANALYSIS = """
import json

import healpy as hp
import numpy as np

import hybrid_likelihood as hl

NSIDE, COUNT = 8, 200
ell, area = np.arange(3 * NSIDE), hp.nside2pixarea(NSIDE)
pattern = 1.1 + hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[0]
usual = {"rms": 30, "knee": 8, "slope": -2}


def experiment(**keys):
    settings = {"nside": NSIDE, "lmax": 16, "mask": {"galactic_cut_deg": 10}, "qml": {"lmax": 5}, "probes": "none"}
    return hl.Experiment.from_dict({**settings, "maps": [{"noise": {**usual, **keys}}]})


def draw():
    one_over_f = hp.synfast(np.where(ell >= 2, 900 * area * (ell.clip(1) / 8.0) ** -2, 0), NSIDE)
    pickup = np.sqrt(pattern) * hp.synfast(300 / (ell + 1.0), NSIDE)
    return 30 * np.random.standard_normal(pattern.size) + one_over_f + pickup


def mean_over_error(operators, maps):
    powers = np.array([operators.estimate(values, check=False).vector for values in maps])
    return (powers.mean(axis=0) / powers.std(axis=0) * np.sqrt(len(maps))).tolist()


def is_refused(operators, **keys):
    try:
        operators.check(experiment(**keys))
    except hl.InputError:
        return True
    return False


np.random.seed(1)
maps = [draw() for _ in range(COUNT)]
with_term = experiment(pickup=300, pickup_pattern=pattern)
operators = hl.precompute(with_term)
simulations = [hl.simulate(with_term, seed=1, index=index, signal=False) for index in range(COUNT)]
print(json.dumps({
    "with the term": mean_over_error(operators, maps),
    "simulated": mean_over_error(operators, simulations),
    "without the term": mean_over_error(hl.precompute(experiment()), maps),
    "refused": [
        is_refused(operators, pickup=level, pickup_pattern=shape)
        for level, shape in ((300, pattern), (301, pattern), (300, pattern[::-1]))
    ],
}))
"""


def test_a_new_term_is_subtracted_simulated_and_recorded(tmp_path):
    package = shutil.copytree(Path(hl.__file__).parent, tmp_path / "hybrid_likelihood")
    terms = package / "config/schema/noise"
    (terms / "pickup.py").write_text(TERM)
    registry = (terms / "settings.py").read_text()
    registry = registry.replace("from . import dense,", "from . import pickup, dense,")
    registry = registry.replace(
        "    dense.DenseCovariance,\n", "    dense.DenseCovariance,\n    pickup.GroundPickup,\n"
    )
    (terms / "settings.py").write_text(registry)
    (tmp_path / "analysis.py").write_text(ANALYSIS)

    run = subprocess.run([sys.executable, "analysis.py"], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    results = json.loads(run.stdout.splitlines()[-1])
    assert np.abs(results["with the term"]).max() < 4
    assert np.abs(results["simulated"]).max() < 4
    assert np.median(results["without the term"]) > 8
    assert results["refused"] == [False, True, True]
