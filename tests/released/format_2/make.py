"""How release 79f732c, run in this folder, wrote the files here. Never make them again.

The absolute path in outputs/bands_tables/cobaya.yaml was then cut to the name of the file.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import hybrid_likelihood as hl


def run(line):
    subprocess.run([sys.executable, "-m", "hybrid_likelihood", *line.split()], check=True)


if __name__ == "__main__":
    numbers = {}
    for name in ("channels", "counts"):
        experiment = hl.Experiment.from_yaml(f"{name}.yaml")
        operators = hl.precompute(experiment)
        operators.save(f"{name}_operators.h5")
        sky = hl.simulate(experiment, seed=1)
        np.save(f"{name}_sky.npy", sky)
        estimate = operators.estimate(sky)
        estimate.save(f"{name}_estimate.h5")
        numbers[name] = {"vector": estimate.vector.tolist(), "fingerprint": estimate.fingerprint()}
    model = {"dust": None, "co": {"table": "co.txt", "channels": {"100": 1, "217": 0.3}}}
    model["line"] = {"class": "line.py:Line"}
    estimate = hl.Estimate.load("channels_estimate.h5")
    likelihood = hl.SpectrumLikelihood(estimate, foreground_model=model)
    numbers["log_likelihood"] = likelihood({"tt": estimate.fiducial["tt"]}, A_line=30, A_co=2)
    Path("numbers.json").write_text(json.dumps(numbers) + "\n")
    run("simulate channels.yaml -o band_powers.h5 -n 2 --seed 1 --operators channels_operators.h5")
    run("export counts_estimate.h5 -o outputs/table.txt")
    run("export channels_estimate.h5 -o outputs/bands.dataset --spectra 100 --lmax 3")
    run("forecast channels.yaml -o outputs --parameters A_planck --operators channels_operators.h5")
    for name in ("triangle.png", "channels_estimate.h5"):
        Path("outputs", name).unlink()
