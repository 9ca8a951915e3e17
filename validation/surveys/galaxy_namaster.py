"""NaMaster's spectra of counts and shear, in our bands. It needs `pymaster`."""

from itertools import combinations_with_replacement
from typing import Any

import healpy
import numpy as np

from hybrid_likelihood.spectra.theory import dl_factor
from hybrid_likelihood.sphere.pixels.window import pixel_window
from validation.tools.statistics import band_centres


def overdensity(counts: np.ndarray, selection: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the overdensity, which is 0 where nothing is selected, and the mean count for a selection of 1."""
    is_selected = selection > 0
    mean_count = counts[is_selected].sum() / selection.sum()
    delta = np.zeros(len(counts))
    delta[is_selected] = counts[is_selected] / (mean_count * selection[is_selected]) - 1
    return delta, mean_count


class NaMaster:
    """NaMaster's estimator of every pair's spectrum without B, with one weight for each map.

    Parameters
    ----------
    weights : list of (npix,) arrays
        The weight of each map.
    spins : list of int
        0 for an overdensity, and 2 for a shear.
    edges : (n_bands + 1,) array
        The edges of our bands. NaMaster gets further bands up to l = 3 nside - 1, which are not returned.
    templates : (n_templates, 1, npix) array
        Maps that are projected out of the overdensities.
    """

    def __init__(self, weights: list[np.ndarray], spins: list[int], edges: np.ndarray, templates: np.ndarray) -> None:
        import pymaster

        nside = healpy.get_nside(weights[0])
        self._lmax = 3 * nside - 1
        self._weights = weights
        self._spins = spins
        self._edges = edges
        self._templates = templates
        self._beams = [pixel_window(nside, self._lmax, spin).copy() for spin in spins]
        self._dl_factors = dl_factor(band_centres(edges))

        width = max(edges[-1] - edges[-2], 4)
        further_edges = np.arange(edges[-1] + width, self._lmax - 3, width)
        all_edges = np.concatenate([edges, further_edges, [self._lmax + 1]])
        bins = pymaster.NmtBin.from_edges(all_edges[:-1], all_edges[1:], is_Dell=True)
        fields = self._fields([np.zeros((2 if spin else 1, weights[0].size)) for spin in spins])
        pairs = combinations_with_replacement(range(len(weights)), 2)
        self._workspaces = {(a, b): pymaster.NmtWorkspace.from_fields(fields[a], fields[b], bins) for a, b in pairs}

    def band_powers(self, maps: list[np.ndarray], noise_levels: list[float]) -> np.ndarray:
        """Return C_b, (n_pairs, n_bands), of maps whose white noise has these flat pseudo-spectra."""
        import pymaster

        fields = self._fields(maps)
        spectra = []
        for (a, b), workspace in self._workspaces.items():
            coupled = pymaster.compute_coupled_cell(fields[a], fields[b])
            if a == b:
                coupled[::3] -= noise_levels[a]  # an overdensity's only row, or the shear's EE and BB
            spectra.append(self._decouple(workspace, coupled))
        return np.array(spectra)

    def mixing(self, maps: list[np.ndarray]) -> np.ndarray:
        """Return the response of each band to each band that is flat in D_l, (n_pairs, n_bands, n_bands).

        It differs from the identity, because NaMaster's coupling leaves out the power that the templates take.
        """
        fields = self._fields(maps)
        ell = np.arange(self._lmax + 1)
        responses = []
        for first, stop, factor in zip(self._edges[:-1], self._edges[1:], self._dl_factors, strict=True):
            cl = np.zeros(len(ell))
            cl[first:stop] = factor / dl_factor(ell[first:stop])
            responses.append(self._mean_band_powers(cl, fields))
        return np.stack(responses, axis=-1)

    def _fields(self, maps: list[np.ndarray]) -> list[Any]:
        import pymaster

        fields = []
        for values, weight, spin, beam in zip(maps, self._weights, self._spins, self._beams, strict=True):
            templates = self._templates if spin == 0 else None
            values = np.atleast_2d(values).copy()
            fields.append(pymaster.NmtField(weight, values, beam=beam, templates=templates, n_iter=0, n_iter_mask=0))
        return fields

    def _decouple(self, workspace: Any, coupled: np.ndarray) -> np.ndarray:
        """Return C_b of a pair's first spectrum, which is the one without B, in our bands."""
        return workspace.decouple_cell(coupled)[0, : len(self._dl_factors)] / self._dl_factors

    def _mean_band_powers(self, cl: np.ndarray, fields: list[Any]) -> np.ndarray:
        """Return the mean C_b, (n_pairs, n_bands), if every pair has this C_l and there is no noise."""
        import pymaster

        spectra = []
        for (a, b), workspace in self._workspaces.items():
            theory = np.zeros((fields[a].nmaps * fields[b].nmaps, len(cl)))
            theory[0] = cl
            coupled = workspace.couple_cell(theory)
            if fields[a].n_temp or fields[b].n_temp:
                smoothed_theory = theory * self._beams[a] * self._beams[b]
                coupled += pymaster.deprojection_bias(fields[a], fields[b], smoothed_theory, n_iter=0)
            spectra.append(self._decouple(workspace, coupled))
        return np.array(spectra)
