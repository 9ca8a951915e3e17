"""Counts and shear through the commands."""

import numpy as np
import pytest
import yaml

import hybrid_likelihood as hl
from tests.experiments import galaxies


@pytest.fixture
def galaxy_files(folder):
    """g.yaml, with the fiducial cl.txt; and fitted.yaml, which is the same with no fiducial."""
    np.savetxt("cl.txt", np.transpose([galaxies.ELL, *galaxies.FIDUCIAL.values()]), header="l cl_00 cl_0e cl_ee")
    maps = [
        {"tracer": "counts", "file": "sky_0.fits", "noise": {"mean_count": 80}, "templates": ["ecliptic_latitude"]},
        {"tracer": "shear", "file": "sky_1.fits", "noise": {"sigma_e": 0.25, "mean_count": 300}},
    ]
    settings = {"nside": 8, "lmax": 10, "signal_lmax": 23, "mask": {"galactic_cut_deg": 15}, "maps": maps}
    settings |= {"dipole": "keep", "coordinates": "galactic"}
    (folder / "g.yaml").write_text(yaml.safe_dump(settings | {"fiducial": "cl.txt"}))
    (folder / "fitted.yaml").write_text(yaml.safe_dump(settings))


@pytest.mark.long
@pytest.mark.usefixtures("galaxy_files")
def test_from_simulated_files_to_plots_with_no_word_of_a_temperature(folder, run):
    lines = [
        "simulate g.yaml -o sky.fits --seed 3",
        "simulate g.yaml -o skies -n 2",
        "check fitted.yaml",
        "precompute g.yaml -o g_operators.h5",
        "estimate g.yaml --operators g_operators.h5 -o g.h5",
        "estimate g.yaml --operators g_operators.h5 --maps skies/map0 --maps skies/map1 -o many.h5",
        "estimate fitted.yaml --iterate 1 -o fitted.h5",
        "info g.h5",
        "info many.h5",
        "export g.h5 -o g.txt --range 00=3-8",
    ]
    text = "".join(map(run, lines)) + (folder / "g.txt").read_text()
    assert "The dipole of counts is" in text
    assert "uK" not in text
    assert "TT" not in text

    experiment = hl.Experiment.from_yaml("g.yaml")
    operators = hl.Operators.load("g_operators.h5")
    estimate = hl.Estimate.load("g.h5")
    np.testing.assert_allclose(estimate.vector, operators.estimate(hl.simulate(experiment, seed=3)).vector)
    second_estimate = operators.estimate(hl.simulate(experiment, seed=0, index=1))
    np.testing.assert_allclose(hl.BandPowers.load("many.h5").vectors[1], second_estimate.vector)
    shifts = (hl.Estimate.load("fitted.h5").vector - estimate.vector) / np.sqrt(estimate.covariance.diagonal())
    assert np.sqrt(np.mean(shifts**2)) < 0.2

    estimate.pair("counts", "shear").save("pair.h5")
    run("plot pair.h5 --theory cl.txt --format svg")
    picture = (folder / "pair_spectrum.svg").read_text()
    assert r"\ell\,C_\ell^{0E}" in picture
    assert r"\mu" not in picture
