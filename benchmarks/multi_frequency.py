"""One likelihood call for three channels against MFLike's, on the export of the same estimate."""

from itertools import combinations_with_replacement
from pathlib import Path
from typing import ClassVar

import hybrid_likelihood as hl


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
