"""Planck's and WMAP's maps against the published spectra. It also remakes the estimates in data_products."""

import sys
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import cobaya
import numpy as np
from cobaya.yaml import yaml_load_file

import hybrid_likelihood as hl
from hybrid_likelihood.config.fiducial.fiducial import PLANCK_2018
from hybrid_likelihood.io.text import read_yaml
from hybrid_likelihood.plotting.estimate import spectrum_figure
from hybrid_likelihood.plotting.figures import multipole_axis, new_figure, save
from hybrid_likelihood.spectra.theory import dl_factor
from validation.tools.cases import OUTPUT, data_folder, redraw
from validation.tools.scorecard import Scorecard

EDGES = [30, 80, 130, 180, 230, 257]
EXAMPLES = Path(__file__).parents[2] / "example_yaml"


def example(name: str, data: Path) -> hl.Experiment:
    return hl.Experiment.from_dict(read_yaml(EXAMPLES / f"{name}_experiment.yaml"), folder=data)


def wmap(data: Path, fields: str = "T", ending: str = "", **keys) -> hl.Experiment:
    """V x W, with the beam of the first radiometer of each band."""
    maps = [
        {
            "file": f"wmap_band_iqumap_r9_7yr_{band}_v4_udgraded32{ending}.fits",
            "unit": "mK",
            "beam": {"file": f"wmap_ampl_bl_{band}1_9yr_v5p1.txt"},
            "noise": "auto",
        }
        for band in "VW"
    ]
    mask = "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"
    return hl.Experiment.from_dict(
        {"fields": fields, "lmax": 64, "averaged_from": 512, "mask": mask, "maps": maps, **keys}, folder=data / "wmap"
    )


def measure(experiment: hl.Experiment) -> hl.Estimate:
    return hl.precompute(experiment).estimate(experiment.read_maps())


def against_published(estimate: hl.Estimate, table: Path, edges: list[int]) -> tuple[float, np.ndarray]:
    """The rms difference at l = 2-29 in our standard deviations, and the relative difference in each band."""
    ell = estimate.ell
    to_dl, published = dl_factor(ell), np.loadtxt(table)[: len(ell), 1]
    ours, low = to_dl * estimate.cl["tt"], ell < 30
    rms = np.sqrt(np.mean(((ours - published) / (to_dl * estimate.errors["tt"]))[low] ** 2))
    return rms, np.array([ours[a - 2 : b - 2].sum() / published[a - 2 : b - 2].sum() - 1 for a, b in pairwise(edges)])


def planck_table(data: Path) -> Path:
    return data / "planck/COM_PowerSpect_CMB-TT-full_R3.01.txt"


def make_data_products() -> None:
    smica = measure(example("smica", data_folder()))
    smica.save("data_products/smica_tt.h5")
    redraw(spectrum_figure(smica, smica.fiducial, label="Planck 2018 best fit"), "smica", dpi=100)
    expected = hl.precompute(example("polarised", EXAMPLES)).expected
    replace(expected, components={}, shares={}).save("data_products/polarised_forecast.h5")


def planck(card: Scorecard, data: Path) -> None:
    for name in ("smica", "cross", "channels"):
        estimate = measure(example(name, data))
        pair = estimate.pair(estimate.channels[0], estimate.channels[-1])
        rms, bands = against_published(pair, planck_table(data), EDGES)
        card.check(f"{name}: rms difference at l = 2-29 in sigma", rms, high=0.5 if name == "smica" else np.inf)
        card.check(
            f"{name}: bands from {EDGES} differ by {bands.round(4)}; the largest", np.abs(bands).max(), high=0.025
        )
    info = yaml_load_file(str(EXAMPLES / "smica_chain.yaml"))
    info["sampler"]["mcmc"]["seed"] = 1
    samples = cobaya.run(info | {"output": None, "debug": 30})[1].samples(skip_samples=0.3, to_getdist=True)
    for name in ("logA", "ns"):
        mean, width = samples.mean(name), samples.std(name)
        card.check(
            f"{name} = {mean:.4f} +- {width:.4f}, from Planck's in sigma", (mean - PLANCK_2018[name]) / width, -2, 2
        )


def wmap_spectra(card: Scorecard, data: Path) -> None:
    estimate, table = measure(wmap(data)), data / "wmap/wmap_tt_spectrum_9yr_v5.txt"
    rms, bands = against_published(estimate, table, [2, 30, 48, 65])
    card.note(f"WMAP V x W: {rms:.2f} sigma rms at l = 2-29; l = 2-29, 30-47 and 48-64 differ by {bands.round(3)}")
    masked = measure(wmap(data, ending="_masked"))
    card.check(
        "UNSEEN-masked files, largest change in sigma",
        np.abs((masked.vector - estimate.vector) / estimate.errors["tt"]).max(),
        high=1e-3,
    )
    figure, to_dl = new_figure(8, 3.6), dl_factor(estimate.ell)
    axes = figure.subplots()
    axes.errorbar(
        estimate.ell,
        to_dl * estimate.cl["tt"],
        to_dl * estimate.errors["tt"],
        fmt="o",
        ms=3,
        lw=0.8,
        label="V x W, ours",
    )
    axes.plot(*np.loadtxt(table)[:63, :2].T, "x", label="WMAP nine-year, published")
    axes.set(xlabel=r"multipole $\ell$", ylabel=r"$D_\ell$ [$\mu$K$^2$]")
    axes.legend(frameon=False, loc="upper left")
    multipole_axis(axes, 64)
    redraw(figure, "wmap", dpi=100)
    polarised = measure(wmap(data, "TQU", qml={"lmax": 16}, probes=0))
    save(spectrum_figure(polarised), OUTPUT / "wmap_tqu.png")
    card.check(
        "WMAP in I, Q and U: TT against that of I alone, rms in sigma",
        np.sqrt(np.mean(((polarised.cl["tt"] - estimate.cl["tt"]) / estimate.errors["tt"]) ** 2)),
        high=0.5,
    )


if __name__ == "__main__":
    if sys.argv[1:] == ["data-products"]:
        make_data_products()
    else:
        scorecard = Scorecard("real_sky")
        planck(scorecard, data_folder())
        wmap_spectra(scorecard, data_folder())
        scorecard.finish()
