"""One likelihood call for three channels against MFLike's, on the export of the same estimate."""

import tempfile
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement, cycle
from pathlib import Path
from typing import ClassVar

import numpy as np

import hybrid_likelihood as hl
from benchmarks.timing import best_of, in_turn
from hybrid_likelihood.config.fiducial.fiducial import camb_spectra
from hybrid_likelihood.spectra.bandpass import Bandpass
from hybrid_likelihood.spectra.theory import dl_factor
from tests.experiments.synthetic import FREQUENCIES, binned_channels

_DUST = {"pivot_GHz": 150, "pivot_ell": 500, "beta_dust": 1.5, "A_dust_tt": 6, "A_dust_ee": 0.12, "rho_dust_te": -0.3}
_UNUSED = ("a_kSZ", "a_p", "a_s", "a_psee", "a_pste", "alpha_tSZ", "alpha_p", "alpha_s", "beta_p", "beta_s")
#: one sky in the terms of each likelihood
MODEL = [{"dust": _DUST}, "tsz", {"cib": {"A_cib": 1}}, "tsz_cib"]
THEIRS = dict(a_tSZ=3.3, a_c=1, beta_c=2.1, xi=0.1, T_d=9.7, a_gtt=6, a_gee=0.12, a_gte=-0.3 * np.sqrt(0.72))
THEIRS |= dict(T_effd=19.6, beta_d=1.5, alpha_dT=-0.42, alpha_dE=-0.42) | dict.fromkeys(_UNUSED, 0)
GAINS = {f"{key}_{name}": 1 for key in ("cal", "calE") for name in FREQUENCIES}
INSTRUMENT = ["calibration", "polarisation_efficiency", "bandpass_shift"]


def with_wide_bands(estimate: hl.Estimate) -> hl.Estimate:
    shape = np.linspace(0.85, 1.15, 30)
    bands = {name: Bandpass.sampled(ghz * shape, shape**3).as_json() for name, ghz in FREQUENCIES.items()}
    return replace(estimate, metadata=estimate.metadata | {"bandpasses": bands})


def mflike_of(estimate: hl.Estimate, folder: Path):
    """MFLike's likelihood of TT, TE and EE, and its foregrounds."""
    import mflike

    hl.export(estimate, folder / "estimate.fits", "mflike", spectra="tt te ee")
    channels = list(estimate.channels)
    spectra = [{"experiments": list(pair)} for pair in combinations_with_replacement(channels, 2)]
    kinds = ["TT", "TE", "ET", "EE"]

    class Local(mflike.TTTEEE):
        install_options: ClassVar[dict] = {}  # its own data are not needed

    likelihood = Local(
        {
            "path": str(folder),
            "data_folder": ".",
            "input_file": "estimate.fits",
            "data": {"experiments": channels, "spectra": spectra},
            "defaults": {"polarizations": kinds, "scales": {kind: [0, 9000] for kind in kinds}, "symmetrize": False},
        }
    )
    return likelihood, mflike.BandpowerForeground(likelihood.get_fg_requirements())


def calls() -> dict:
    """The time of a call in which every nuisance parameter has moved, and the two chi^2 for one sky."""
    theory, rng = camb_spectra({"ns": 0.97, "H0": 67.8}, 2000), np.random.default_rng(0)
    dl = {kind: cl * dl_factor(np.arange(len(cl))) for kind, cl in theory.items()}
    made = binned_channels(lmax=1409, width=30)
    whole = hl.SpectrumLikelihood(
        with_wide_bands(made.expected), "gaussian", spectra="tt te ee bb tb eb", foreground_model=MODEL
    )
    estimate = with_wide_bands(made.draw(1, whole._expected(theory, whole.parameters)))
    options = {"spectra": "tt te ee", "instrument": INSTRUMENT}
    with tempfile.TemporaryDirectory() as folder:
        peer, foregrounds = mflike_of(estimate, Path(folder))
    plain = hl.SpectrumLikelihood(estimate, "gaussian", foreground_model=MODEL, **options)
    value = peer.loglike(dl, foregrounds.get_foreground_model_totals(**THEIRS), **GAINS) - peer.logp_const
    out = {"chi2": -2 * value, "difference": 2 * abs(plain(theory) - value)}

    def theirs() -> float:
        shifts = {f"bandint_shift_{name}": 0.1 * rng.random() for name in FREQUENCIES}
        return peer.loglike(dl, foregrounds.get_foreground_model_totals(**THEIRS, **shifts), **GAINS)

    jobs = {"mflike": theirs}
    for form in ("gaussian", "hamimeche_lewis"):
        ours = hl.SpectrumLikelihood(
            estimate, form, foreground_model=[*MODEL, "radio", "dusty_sources", "ksz"], **options
        )
        varied = ours._observation.varied(ours.coverage)
        points = cycle(
            [{name: one.value + 0.1 * one.step * rng.random() for name, one in varied.items()} for _ in range(50)]
        )
        for key, function in ((form, ours), (f"{form} gradient", ours.gradient)):
            jobs[key] = lambda function=function, points=points: function(theory, **next(points))
        out |= {"parameters": len(varied), f"{form} profile": best_of(2, partial(hl.best_fit, ours, theory))}
    return out | dict(zip(jobs, in_turn(300, *jobs.values()), strict=True))
