"""The joint analysis of BICEP2/Keck and Planck (2015, Phys. Rev. Lett. 114, 101301), with our model and likelihood.

Its fiducial case is BB of 150, 217 and 353 GHz in five bands, with dust alone.
"""

from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.estimate import joined
from hybrid_likelihood.bandpowers.windows import Windows
from hybrid_likelihood.config.fiducial.fiducial import camb_spectra
from hybrid_likelihood.spectra.theory import dl_factor
from validation.tools.cases import data_folder
from validation.tools.scorecard import Scorecard

STEM, CHANNELS, BANDS = "BKPlanck_detset_comb", ("B2K", "P217", "P353"), 5
EDGES = np.arange(BANDS + 1) * 35 + 20
# Planck 2013's best fit, with which the analysis made its lensing and its tensors.
COSMOLOGY = {"H0": 67.04, "ombh2": 0.022032, "omch2": 0.12038, "tau": 0.0925, "ns": 0.9619, "As": 2.215e-9}
DUST = {"dust": {"A_dust_bb": 3.6, "alpha_dust_bb": {"value": -0.42, "fixed": True}}}


def frequencies(folder: Path) -> dict:
    return {name: {"file": str(folder / f"bandpass_{name}.txt")} for name in CHANNELS}


def estimate(folder: Path) -> hl.Estimate:
    """The published band powers, windows and covariance, with C_b = D_b over l (l + 1) / 2 pi at each band's centre."""
    text = (folder / f"{STEM}_dust.dataset").read_text()
    order = next(line for line in text.splitlines() if line.startswith("covmat_cl")).split()[2:]
    pairs, to_cl = list(combinations_with_replacement(CHANNELS, 2)), 1 / dl_factor((EDGES[:-1] + EDGES[1:] - 1) / 2)
    columns = [order.index(f"{a}_Bx{b}_B") for a, b in pairs]
    data, noise, fiducial = (
        np.loadtxt(folder / f"{STEM}_{name}.dat")[:BANDS, 1:][:, columns].T * to_cl
        for name in ("cl_hat", "noise", "fiducial_dust")
    )
    rows, scale = (np.c_[columns] + len(order) * np.arange(BANDS)).ravel(), np.tile(to_cl, len(pairs))
    covariance = np.loadtxt(folder / f"{STEM}_covmat_dust.dat")[np.ix_(rows, rows)] * np.outer(scale, scale)
    windows = np.zeros((len(pairs), BANDS, 1, 601))
    for b in range(BANDS):
        table = np.loadtxt(folder / f"windows/{STEM}_bpwf_bin{b + 1}.txt")
        windows[:, b, 0, table[:, 0].astype(int)] = table[:, 1:][:, columns].T * dl_factor(table[:, 0]) * to_cl[b]
    estimates, totals = [], {}
    for p, (a, b) in enumerate(pairs):
        totals[f"{a} x {b} bb"] = own = np.linalg.lstsq(windows[p, :, 0], fiducial[p])[0]  # any with those band powers
        parts = ("QU", EDGES, {"bb": data[p]}, np.eye(BANDS), None, None, Windows.from_matrix(windows[p]))
        estimates.append(hl.Estimate(*parts, {"bb": own}, {"bb": noise[p]}, channels=tuple(dict.fromkeys((a, b)))))
    return joined(estimates, covariance, CHANNELS, {"bb": np.zeros(601), **totals}, {})


def posterior(likelihood, lensing: np.ndarray, tensor: np.ndarray, points: int = 41) -> dict[str, float]:
    """The 95% limit on r, and the dust amplitude's peak with the shortest interval that holds 68%."""
    r, dust, beta = np.linspace(0, 0.3, points), np.linspace(0, 8, points), 1.59 + 0.11 * np.linspace(-4, 4, 9)
    logs = np.array(
        [[[likelihood({"bb": lensing + x * tensor}, A_dust_bb=a, beta_dust=b) for b in beta] for a in dust] for x in r]
    )
    density = np.exp(logs - logs.max() - 0.5 * ((beta - 1.59) / 0.11) ** 2).sum(axis=2)
    below = cumulative_trapezoid(np.trapezoid(density, dust, axis=1), r, initial=0)
    fine = np.linspace(0, 8, 4001)
    curve = CubicSpline(dust, np.trapezoid(density, r, axis=0))(fine)
    order = np.argsort(-curve)
    inside, peak = fine[order[: np.searchsorted(np.cumsum(curve[order]), 0.683 * curve.sum())]], fine[order[0]]
    limit = np.interp(0.95 * below[-1], below, r)
    return {"r": limit, "dust": peak, "above": inside.max() - peak, "below": peak - inside.min()}


def theory() -> tuple[np.ndarray, np.ndarray]:
    """Lensing's BB, and that of r = 1 with no tilt."""
    lensing = camb_spectra(COSMOLOGY, 600)["bb"]
    return lensing, (camb_spectra(COSMOLOGY | {"r": 0.1, "nt": 0}, 600)["bb"] - lensing) / 0.1


if __name__ == "__main__":
    card, folder = Scorecard("bicep_planck"), data_folder() / "bkplanck"
    ours = hl.SpectrumLikelihood(estimate(folder), foreground_model=DUST, frequencies=frequencies(folder))
    found = posterior(ours, *theory())
    card.check("The 95% limit on r", found["r"], 0.115, 0.125)
    for name, published in (("dust", 3.3), ("above", 0.9), ("below", 0.8)):
        card.check(
            f"The dust amplitude{'' if name == 'dust' else f', error {name}'}",
            found[name],
            published - 0.05,
            published + 0.05,
        )
    card.finish()
