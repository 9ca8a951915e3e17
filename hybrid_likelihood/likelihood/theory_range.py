"""How far in l a Boltzmann code must be asked to go, for its spectra to be right where they are used."""

from collections.abc import Iterable, Mapping

# A Boltzmann code's accuracy follows the multipoles that it is asked for, and lensing draws on higher ones.
# Asked for l = 300 alone, CLASS is 6% low there and CAMB 0.6%. CAMB's BB is about a tenth too low.
_LEAST_LMAX = 1000
_LEAST_POLARISED_LMAX = 1500
_MARGIN = 300
_LENSING_MARGIN_BB = 1000


def requested_lmax(bands_lmax: int, windows_lmax: Iterable[int], coverage: Mapping[str, tuple[int, int]]) -> int:
    """The highest multipole to ask of CAMB or CLASS.

    Parameters
    ----------
    bands_lmax
        The last multipole of the bands that are used.
    windows_lmax
        For each spectrum of the theory, the last multipole that the windows see.
    coverage
        The first and last multipole that is used of each of the CMB's spectra, such as "bb".
    """
    least = _LEAST_LMAX if set(coverage) == {"tt"} else _LEAST_POLARISED_LMAX
    lmax = max(least, bands_lmax + _MARGIN, *windows_lmax)
    if "bb" in coverage:
        lmax = max(lmax, coverage["bb"][1] + _LENSING_MARGIN_BB)
    return int(lmax)
