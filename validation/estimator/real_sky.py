"""Planck's and WMAP's maps against the published spectra.

With the argument `data-products`, it remakes the estimates in data_products instead.
"""

import sys
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.config.fiducial.camb_theory import PLANCK_2018
from hybrid_likelihood.plotting.estimate import spectrum_figure
from hybrid_likelihood.plotting.figures import multipole_axis, new_figure, save_figure
from hybrid_likelihood.spectra.theory import dl_factor
from validation.tools.cases import EXAMPLES, OUTPUT, data_folder, example, redraw
from validation.tools.cosmology import example_chain, run_chain
from validation.tools.scorecard import Scorecard
from validation.tools.statistics import rms

#: The edges of the bands in which we are compared with Planck.
EDGES = [30, 80, 130, 180, 230, 257]


def wmap(data: Path, fields: str = "T", ending: str = "", **keys: Any) -> hl.Experiment:
    """Return WMAP's V x W, with the beam of the first radiometer of each band. `ending` ends the maps' file names."""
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
    settings = {"fields": fields, "lmax": 64, "averaged_from": 512, "mask": mask, "maps": maps, **keys}
    return hl.Experiment.from_dict(settings, folder=data / "wmap")


def measure(experiment: hl.Experiment) -> hl.Estimate:
    """Return the estimate from the maps that the experiment names."""
    return hl.precompute(experiment).estimate(experiment.read_maps())


def planck_table(data: Path) -> Path:
    return data / "planck/COM_PowerSpect_CMB-TT-full_R3.01.txt"


def against_published(estimate: hl.Estimate, table: Path, edges: list[int]) -> tuple[float, np.ndarray]:
    """Compare an unbinned estimate of TT with a table whose second column is D_l, from l = 2.

    Returns
    -------
    low_ell_rms : float
        The rms difference at l = 2-29, in our standard deviations.
    band_differences : (len(edges) - 1,) array
        The relative difference of the sums of D_l between each pair of edges.
    """
    ell = estimate.ell
    our_dl = dl_factor(ell) * estimate.cl["tt"]
    errors = dl_factor(ell) * estimate.errors["tt"]
    published_dl = np.loadtxt(table)[: len(ell), 1]
    pulls = (our_dl - published_dl) / errors
    bands = [slice(first - 2, stop - 2) for first, stop in pairwise(edges)]
    band_differences = np.array([our_dl[band].sum() / published_dl[band].sum() - 1 for band in bands])
    return rms(pulls[ell < 30]), band_differences


def make_data_products() -> None:
    smica = measure(example("smica", data_folder()))
    smica.save("data_products/smica_tt.h5")
    redraw(spectrum_figure(smica, smica.fiducial, label="Planck 2018 best fit"), "smica", dpi=100)

    expected = hl.precompute(example("polarised", EXAMPLES)).expected
    replace(expected, components={}, shares={}).save("data_products/polarised_forecast.h5")


def check_planck_spectra(card: Scorecard, data: Path) -> None:
    for name in ("smica", "cross", "channels"):
        estimate = measure(example(name, data))
        pair = estimate.pair(estimate.channels[0], estimate.channels[-1])
        low_ell_rms, differences = against_published(pair, planck_table(data), EDGES)
        limit = 0.5 if name == "smica" else np.inf
        card.check(f"{name}: rms difference at l = 2-29 in sigma", low_ell_rms, high=limit)
        label = f"{name}: bands from {EDGES} differ by {differences.round(4)}; the largest"
        card.check(label, np.abs(differences).max(), high=0.025)


def check_smica_chain(card: Scorecard) -> None:
    info = example_chain("smica")
    info["sampler"]["mcmc"]["seed"] = 1
    samples = run_chain(info, burn_in=0.3).samples
    for name in ("logA", "ns"):
        mean = samples.mean(name)
        width = samples.std(name)
        pull = (mean - PLANCK_2018[name]) / width
        card.check(f"{name} = {mean:.4f} +- {width:.4f}, from Planck's in sigma", pull, -2, 2)


def draw_wmap(estimate: hl.Estimate, table: Path) -> None:
    to_dl = dl_factor(estimate.ell)
    dl = to_dl * estimate.cl["tt"]
    errors = to_dl * estimate.errors["tt"]
    published_ell, published_dl = np.loadtxt(table)[: len(dl), :2].T

    figure = new_figure(8, 3.6)
    axes = figure.subplots()
    axes.errorbar(estimate.ell, dl, errors, fmt="o", ms=3, lw=0.8, label="V x W, ours")
    axes.plot(published_ell, published_dl, "x", label="WMAP nine-year, published")
    axes.set(xlabel=r"multipole $\ell$", ylabel=r"$D_\ell$ [$\mu$K$^2$]")
    axes.legend(frameon=False, loc="upper left")
    multipole_axis(axes, 64)
    redraw(figure, "wmap", dpi=100)


def check_wmap_spectra(card: Scorecard, data: Path) -> None:
    estimate = measure(wmap(data))
    errors = estimate.errors["tt"]
    table = data / "wmap/wmap_tt_spectrum_9yr_v5.txt"
    low_ell_rms, differences = against_published(estimate, table, [2, 30, 48, 65])
    card.note(
        f"WMAP V x W: {low_ell_rms:.2f} sigma rms at l = 2-29; "
        f"l = 2-29, 30-47 and 48-64 differ by {differences.round(3)}"
    )
    draw_wmap(estimate, table)

    masked = measure(wmap(data, ending="_masked"))
    changes = (masked.vector - estimate.vector) / errors
    card.check("UNSEEN-masked files, largest change in sigma", np.abs(changes).max(), high=1e-3)

    polarised = measure(wmap(data, "TQU", qml={"lmax": 16}, probes=0))
    save_figure(spectrum_figure(polarised), OUTPUT / "wmap_tqu.png")
    changes = (polarised.cl["tt"] - estimate.cl["tt"]) / errors
    card.check("WMAP in I, Q and U: TT against that of I alone, rms in sigma", rms(changes), high=0.5)


def main() -> None:
    card = Scorecard("real_sky")
    check_planck_spectra(card, data_folder())
    check_smica_chain(card)
    check_wmap_spectra(card, data_folder())
    card.finish()


if __name__ == "__main__":
    if sys.argv[1:] == ["data-products"]:
        make_data_products()
    else:
        main()
