"""Three channels of two splits, each with its own masks, beam and noise, and a foreground in one of them."""

import sys

import healpy
import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.spectra.theory import dl_factor
from validation.tools.cases import OUTPUT, operators_for
from validation.tools.scorecard import Scorecard

SKIES = 2000
CHANNELS = {  # Galactic cut in degrees, source holes, beam in pixels, and each split's noise over the first one's
    "100": (10, 40, 2.8, (1.5, 1.9)),
    "143": (15, 25, 2.2, (1.0, 1.15)),
    "217": (22, 15, 1.8, (1.6, 1.4)),
}


def holes(nside: int, count: int, seed: int, radius_deg: float = 2.0) -> np.ndarray:
    mask, rng = np.ones(12 * nside**2), np.random.default_rng(seed)
    for centre in healpy.ang2vec(np.arccos(rng.uniform(-1, 1, count)), rng.uniform(0, 2 * np.pi, count)):
        mask[healpy.query_disc(nside, centre, np.radians(radius_deg))] = 0
    return mask


def three_channels(nside: int, lmax: int, rms: float, fields: str = "T", **more) -> hl.Experiment:
    """The second split of 143 has missed some pixels, and 217 has dust."""
    pixel_arcmin, maps = healpy.nside2resol(nside, arcmin=True), []
    for seed, (name, (cut, count, width, levels)) in enumerate(CHANNELS.items()):
        mask = [{"galactic_cut_deg": cut}, holes(nside, count, seed)]
        for split, level in enumerate(levels):
            missed = [holes(nside, 4, 9, 4.0)] if (name, split) == ("143", 1) else []
            noise = {"rms": rms * level, "hits": "planck_like"}
            beam = {"fwhm_arcmin": width * pixel_arcmin}
            maps.append({"channel": name, "mask": mask + missed, "beam": beam, "noise": noise})
    keys = {"fields": fields, "nside": nside, "lmax": lmax, "mask": "none", "maps": maps, **more}
    cmb, ell = hl.Experiment.from_dict(keys).fiducial, np.arange(3 * nside).clip(2)
    dust = {"tt": 150, "te": 0.8, "ee": 0.04, "bb": 0.02}  # D_l at l = 80, in uK^2
    total = {kind: cl + dust[kind] * (ell / 80) ** -0.4 / dl_factor(ell) for kind, cl in cmb.items()}
    return hl.Experiment.from_dict({**keys, "pair_fiducials": {"217 x 217": total}})


CASES = {
    "T": lambda: three_channels(64, 128, 25),
    "TQU": lambda: three_channels(32, 64, 0.15, "TQU", bins=2, qml={"lmax": 15}),
}


def summarise(card: Scorecard, report) -> None:
    for check, tolerance in (("scatter", 0.03), ("sum", 0.05), ("difference", 0.05)):
        rows = report.select(check)
        for label, own in (
            ("to l = 10", [r for r in rows if r.lmax <= 10]),
            ("above", [r for r in rows if r.lmax > 10]),
        ):
            if own:
                values, error = np.array([row.value for row in own]), np.median([row.error for row in own])
                card.note(
                    f"  {check}, {label}: {values.min():.3f}-{values.max():.3f}, with errors of about {error:.3f}; "
                    f"{np.sum(np.abs(values - 1) > tolerance)} of {len(own)} are off by over {tolerance:.0%}"
                )
    fits = [row for check in ("amplitude", "tilt") for row in report.select(check)]
    card.note("  " + ", ".join(f"{r.spectrum.upper()} {r.check} {r.value:.3f} +- {r.error:.3f}" for r in fits))
    pulls = np.array([row.value / row.error for row in report.select("bias")])
    card.note(f"  bias: rms {np.sqrt(np.mean(pulls**2)):.2f} and at most {np.abs(pulls).max():.1f} Monte Carlo errors")
    card.check("  joint chi^2 / dof", report.select("chi2")[-1].value, 0.98, 1.02)
    card.require(f"  {report.summary}", report.passed)


def run(name: str) -> Scorecard:
    card, experiment = Scorecard(f"channels_{name}"), CASES[name]()
    operators = operators_for(f"channels_{name}", experiment)
    card.note(f"{name}: {operators}; {operators.metadata['probes']} probes; repairs {operators.metadata['repairs']}")
    report = hl.validate(experiment, operators, count=SKIES, seed=1)
    report.band_powers.save(OUTPUT / f"channels_{name}.h5")
    summarise(card, report)
    return card


if __name__ == "__main__":
    raise SystemExit(int(sum(run(name).missed for name in sys.argv[1:] or CASES) > 0))
