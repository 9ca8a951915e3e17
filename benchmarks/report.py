"""What the benchmarks print, and whether our answers agree with the peers'."""

import numpy as np

from benchmarks.jobs import OurRun, Run
from benchmarks.timing import Timing
from hybrid_likelihood.arrays import Array

#: The labels of the comparisons that have failed in this run.
disagreements: list[str] = []


def show_timing(label: str, timing: Timing) -> None:
    gib = timing.peak_bytes / 2**30
    print(f"{label}: {timing.seconds:.1f} to {timing.slowest_seconds:.1f} s, {gib:.2f} GiB", flush=True)


def show_our_run(label: str, run: OurRun) -> None:
    show_timing(label, run.timing)
    print(
        f"  low-l work {run.low_ell_seconds:.1f} s; {run.n_probes} probes, {run.probing_seconds:.1f} s; "
        f"foreseen / measured: memory {run.foreseen_memory_ratio:.2f}, time {run.foreseen_time_ratio:.2f}; "
        f"{run.components}; warnings: {run.notes}"
    )


def show_ratio(label: str, seconds: float, reference_seconds: float) -> None:
    print(f"  {label}: {seconds:.4g} s / {reference_seconds:.4g} s = {seconds / reference_seconds:.3f}", flush=True)


def compare_times(label: str, run: Run, reference: Run) -> None:
    """Show the ratio of the whole times, and that without the probes, which no peer has."""
    show_ratio(label, run.timing.seconds, reference.timing.seconds)
    if run.probing_seconds > 0:
        seconds = run.timing.seconds - run.probing_seconds
        reference_seconds = reference.timing.seconds - reference.probing_seconds
        show_ratio("  without the probes", seconds, reference_seconds)


def check_agreement(label: str, difference: float, limit: float) -> None:
    print(f"  {label}: {difference:.3g} (limit {limit:g})")
    if not difference <= limit:
        disagreements.append(label)


def _check_rms(label: str, differences: Array, ell: Array, limit: float) -> None:
    """Check the rms of the bands' differences, and name the worst band."""
    worst = np.abs(differences).argmax()
    rms = np.sqrt(np.mean(differences**2))
    check_agreement(f"{label}: at most {differences[worst]:+.2g} at l = {ell[worst]:g}; rms", rms, limit)


def compare_bands(our_run: OurRun, peer_run: Run) -> None:
    """Compare every band and its error.

    A peer's mean leaves out the sky above its last band. So the band powers themselves have no limit, and the limit is
    on the difference between two simulations' band powers.
    """
    ell = our_run.ell
    our_range = slice(len(ell))
    for name in sorted(our_run.bands.keys() & peer_run.bands.keys()):
        ours = our_run.bands[name]
        theirs = peer_run.bands[name]
        differences = (theirs.residual[our_range] - ours.residual) / ours.error
        _check_rms(f"{name} bands differ, in sigma", differences, ell, limit=np.inf)
        differences = (theirs.change[our_range] - ours.change) / ours.error / np.sqrt(2)
        _check_rms(f"{name} between two skies", differences, ell, limit=0.1)
        if theirs.error is not None:
            differences = theirs.error[our_range] / ours.error - 1
            _check_rms(f"{name} errors differ, relatively", differences, ell, limit=0.1)
