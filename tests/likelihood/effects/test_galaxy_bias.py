"""The step from the spectra of CAMB's windows to those of galaxy tracers, on made-up spectra of the windows."""

import numpy as np
import pytest

from hybrid_likelihood.likelihood.effects.galaxy_bias import GalaxyBias
from hybrid_likelihood.likelihood.effects.tracers import ChannelTracers
from hybrid_likelihood.likelihood.metadata import EstimateMetadata
from hybrid_likelihood.likelihood.selection import select
from tests.experiments import galaxies

VALUES = {"b_counts": 1.7, "s_counts": 0.9}
ELL = np.arange(2, 20)


@pytest.fixture(scope="module")
def effect():
    estimate = galaxies.operators().expected
    tracers = ChannelTracers.read(EstimateMetadata.of(estimate), {"counts": {"magnification": 0.6}})
    return GalaxyBias.of(select(estimate), tracers).at(ELL)


@pytest.fixture(scope="module")
def window_spectra(effect):
    nwindows = len(effect.model.window_order)
    root = np.random.default_rng(0).standard_normal((nwindows, nwindows, len(ELL)))
    return np.einsum("ikl,jkl->ijl", root, root)


def test_the_spectra_are_those_of_the_sums_of_windows(effect, window_spectra):
    # The counts and the shear have the same redshifts, and so share their window of the convergence.
    windows = [(window["source_type"], window.get("bias")) for window in effect.model.windows.values()]
    assert windows == [("counts", 1), ("counts", 0), ("lensing", None)]
    counts = np.array([1.7, 1 - 1.7, 5 * 0.9 - 2])
    e_per_convergence = np.sqrt((ELL + 2) * (ELL - 1) / (ELL * (ELL + 1)))

    spectra = dict(zip(effect.spectra, effect.apply(window_spectra, VALUES), strict=True))
    np.testing.assert_allclose(spectra["counts x counts 00"], counts @ (counts @ window_spectra[:3, :3]))
    np.testing.assert_allclose(spectra["counts x shear 0e"], e_per_convergence * (counts @ window_spectra[:3, 2]))
    np.testing.assert_allclose(spectra["shear x shear ee"], e_per_convergence**2 * window_spectra[2, 2])
    assert not spectra["shear x shear bb"].any()


def test_its_transpose_and_its_gradient_are_those_of_its_value(effect, window_spectra):
    by_output = np.random.default_rng(1).standard_normal((len(effect.spectra), len(ELL)))

    def weighted_sum(**changes):
        return np.vdot(by_output, effect.apply(window_spectra, VALUES | changes))

    assert np.vdot(effect.transpose(by_output, VALUES), window_spectra) == pytest.approx(weighted_sum())
    differences = {
        name: (weighted_sum(**{name: value + 1e-7}) - weighted_sum()) / 1e-7 for name, value in VALUES.items()
    }
    assert effect.parameter_gradient(window_spectra, VALUES, by_output) == pytest.approx(differences, rel=1e-5)
