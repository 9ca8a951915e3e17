"""The numbers of probes that the command `check` reports."""

from ..covariance.correction.corrector import FIRST_CHECK, FITS_CHECK, MOST_PROBES

__all__ = ["FIRST_CHECK", "FITS_CHECK", "MOST_PROBES"]
