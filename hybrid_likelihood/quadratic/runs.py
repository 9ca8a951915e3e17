"""Runs of multipoles, which are the pieces in which the exact response and covariance are worked out.

The matrices between low multipoles are too large to hold whole. Each is made for the columns of one run at a time.
"""

from collections.abc import Iterator

_LEAST_COLUMNS = 192  # in a run, so that its matrix products are fast
_MOST_AT_ONCE = 8  # runs of a single map that threads may work on side by side


def runs(lmax: int, nrows: int) -> Iterator[range]:
    """Divide the multipoles from 2 to `lmax` into runs, for a_lm with `nrows` rows."""
    start = 2
    for ell in range(2, lmax + 1):
        run = range(start, ell + 1)
        if mode_count(run) * nrows >= _LEAST_COLUMNS or ell == lmax:
            yield run
            start = ell + 1


def runs_at_once(nmaps: int) -> int:
    """Count the runs that may be worked on side by side. The memory of each goes as the square of `nmaps`."""
    return max(_MOST_AT_ONCE // nmaps, 1)


def mode_count(run: range) -> int:
    """Sum 2l + 1 over a run."""
    return run.stop**2 - run.start**2


def modes_in_run(ell: int, run: range) -> slice:
    """Return where the 2l + 1 modes of a multipole lie among the modes of its run."""
    return slice(ell**2 - run.start**2, (ell + 1) ** 2 - run.start**2)
