"""One likelihood call for three channels against MFLike's, on the export of the same estimate."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement, cycle
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

import hybrid_likelihood as hl
from benchmarks.timing import best_in_turn, best_of
from hybrid_likelihood.arrays import Array
from hybrid_likelihood.config.fiducial.camb_theory import camb_spectra
from hybrid_likelihood.spectra.bandpass import Bandpass
from hybrid_likelihood.spectra.theory import dl_factor
from tests.experiments.synthetic import FREQUENCIES, binned_channels

FORMS = ("gaussian", "hamimeche_lewis")

_DUST = {"pivot_GHz": 150, "pivot_ell": 500, "beta_dust": 1.5, "A_dust_tt": 6, "A_dust_ee": 0.12, "rho_dust_te": -0.3}
#: Foregrounds in the terms of our likelihood, and the effects of the instrument that MFLike has too.
MODEL = [{"dust": _DUST}, "tsz", {"cib": {"A_cib": 1}}, "tsz_cib"]
INSTRUMENT = ["calibration", "polarisation_efficiency", "bandpass_shift"]

_MFLIKE_DUST = {
    "a_gtt": 6,
    "a_gee": 0.12,
    "a_gte": -0.3 * np.sqrt(6 * 0.12),
    "T_effd": 19.6,
    "beta_d": 1.5,
    "alpha_dT": -0.42,
    "alpha_dE": -0.42,
}
_MFLIKE_TSZ_AND_CIB = {"a_tSZ": 3.3, "a_c": 1, "beta_c": 2.1, "xi": 0.1, "T_d": 9.7}
_MFLIKE_UNUSED = ("a_kSZ", "a_p", "a_s", "a_psee", "a_pste", "alpha_tSZ", "alpha_p", "alpha_s", "beta_p", "beta_s")
#: The foregrounds of MODEL in the terms of MFLike, and its calibrations when they change nothing.
MFLIKE_FOREGROUNDS = _MFLIKE_DUST | _MFLIKE_TSZ_AND_CIB | dict.fromkeys(_MFLIKE_UNUSED, 0)
GAINS = {f"{prefix}_{channel}": 1 for prefix in ("cal", "calE") for channel in FREQUENCIES}


@dataclass(frozen=True)
class Comparison:
    """The two likelihoods' speed, and their agreement on one simulated estimate."""

    chi2: float  # MFLike's
    chi2_difference: float
    n_parameters: int  # our nuisance parameters
    #: By the keys "mflike", FORM, "FORM gradient" and "FORM profile". The profile is a fit of all nuisance parameters.
    seconds: dict[str, float]


def with_wide_bands(estimate: hl.Estimate) -> hl.Estimate:
    """Return the estimate with bandpasses that are 30% wide, so that both codes must integrate over them."""
    relative_frequencies = np.linspace(0.85, 1.15, 30)
    bandpasses = {
        channel: Bandpass.sampled(ghz * relative_frequencies, relative_frequencies**3).as_json()
        for channel, ghz in FREQUENCIES.items()
    }
    return replace(estimate, metadata=estimate.metadata | {"bandpasses": bandpasses})


def mflike_of(estimate: hl.Estimate, folder: Path) -> tuple[Any, Any]:
    """Export the estimate into the folder, and return MFLike's likelihood of TT, TE and EE, and its foregrounds."""
    import mflike

    class LocalLikelihood(mflike.TTTEEE):
        install_options: ClassVar[dict] = {}  # its own data are not needed

    hl.export(estimate, folder / "estimate.fits", "mflike", spectra="tt te ee")
    channels = list(estimate.channels)
    pairs = [{"experiments": list(pair)} for pair in combinations_with_replacement(channels, 2)]
    kinds = ["TT", "TE", "ET", "EE"]
    likelihood = LocalLikelihood(
        {
            "path": str(folder),
            "data_folder": ".",
            "input_file": "estimate.fits",
            "data": {"experiments": channels, "spectra": pairs},
            "defaults": {"polarizations": kinds, "scales": {kind: [0, 9000] for kind in kinds}, "symmetrize": False},
        }
    )
    return likelihood, mflike.BandpowerForeground(likelihood.get_fg_requirements())


def _simulated_estimate(theory: dict[str, Array]) -> hl.Estimate:
    """Return band powers that are drawn about this CMB plus the foregrounds of MODEL."""
    channels = binned_channels(lmax=1409, width=30)
    expected = with_wide_bands(channels.expected)
    likelihood = hl.SpectrumLikelihood(expected, "gaussian", spectra="tt te ee bb tb eb", foreground_model=MODEL)
    mean = likelihood._expected(theory, likelihood.parameters)
    return with_wide_bands(channels.draw(1, mean))


def _nearby_points(likelihood: hl.SpectrumLikelihood, rng: np.random.Generator) -> list[dict[str, float]]:
    """Return 50 points at each of which every nuisance parameter has moved, so that no cache can serve a call."""
    parameters = likelihood._observation.varied(likelihood.coverage)
    return [
        {name: parameter.value + 0.1 * parameter.step * rng.random() for name, parameter in parameters.items()}
        for _ in range(50)
    ]


def _call_at_next_point(function: Callable[..., Any], theory: dict[str, Array], points: Iterator[dict]) -> None:
    function(theory, **next(points))


def compare() -> Comparison:
    """Compare the two codes' chi^2, and time their calls."""
    rng = np.random.default_rng(0)
    theory = camb_spectra({"ns": 0.97, "H0": 67.8}, 2000)
    theory_dl = {kind: cl * dl_factor(np.arange(len(cl))) for kind, cl in theory.items()}
    estimate = _simulated_estimate(theory)
    with tempfile.TemporaryDirectory() as folder:
        peer, peer_foregrounds = mflike_of(estimate, Path(folder))

    def peer_log_likelihood(**bandpass_shifts: float) -> float:
        foregrounds = peer_foregrounds.get_foreground_model_totals(**MFLIKE_FOREGROUNDS, **bandpass_shifts)
        return peer.loglike(theory_dl, foregrounds, **GAINS)

    def call_peer() -> None:
        peer_log_likelihood(**{f"bandint_shift_{channel}": 0.1 * rng.random() for channel in FREQUENCIES})

    our_likelihood = partial(hl.SpectrumLikelihood, estimate, spectra="tt te ee", instrument=INSTRUMENT)
    our_chi2 = -2 * our_likelihood("gaussian", foreground_model=MODEL)(theory)
    peer_chi2 = -2 * (peer_log_likelihood() - peer.logp_const)

    # MFLike always computes these three foregrounds too, so the timed likelihoods must have them.
    full_model = [*MODEL, "radio", "dusty_sources", "ksz"]
    calls: dict[str, Callable[[], object]] = {"mflike": call_peer}
    seconds = {}
    for form in FORMS:
        likelihood = our_likelihood(form, foreground_model=full_model)
        points = _nearby_points(likelihood, rng)
        endless_points = cycle(points)
        calls[form] = partial(_call_at_next_point, likelihood, theory, endless_points)
        calls[f"{form} gradient"] = partial(_call_at_next_point, likelihood.gradient, theory, endless_points)
        seconds[f"{form} profile"] = best_of(2, partial(hl.best_fit, likelihood, theory))
    seconds |= best_in_turn(300, calls)
    return Comparison(peer_chi2, abs(our_chi2 - peer_chi2), len(points[0]), seconds)
