import numpy as np
import pytest

from hybrid_likelihood.bandpowers.directions import directions
from hybrid_likelihood.spectra.bands import Bands
from hybrid_likelihood.spectra.layout import Layout

ELL = np.arange(4, 122)  # sqrt(l) runs from 2 to 11, so three equal ranges end at l = 25 and 64
BANDS = Bands(np.arange(4, 123))
CL = 1 / (1.0 + np.arange(122))


def layout_of(*names):
    return Layout(BANDS, dict.fromkeys(names, range(len(ELL))))


def test_the_tilt_is_independent_of_the_amplitude_and_the_ranges_add_up_to_it():
    variance = 2 * CL[ELL] ** 2 / (2 * ELL + 1)
    amplitude, tilt, *ranges = directions(layout_of("tt"), [CL], variance)
    log_pivot = np.average(np.log(ELL), weights=2 * ELL + 1)
    np.testing.assert_allclose(amplitude.template, CL[ELL])
    np.testing.assert_allclose(tilt.template, CL[ELL] * (np.log(ELL) - log_pivot))
    assert np.sum(amplitude.template * tilt.template / variance) == pytest.approx(0, abs=1e-8)
    assert [(direction.lmin, direction.lmax) for direction in ranges] == [(4, 25), (26, 64), (65, 121)]
    np.testing.assert_allclose(sum(direction.template for direction in ranges), amplitude.template)


def test_te_and_et_change_together_and_a_spectrum_with_no_shape_does_not_change():
    layout = layout_of("a x b te", "a x b et", "a x b tb")
    changes = directions(layout, [CL, CL, None], np.ones(len(layout)))
    assert {direction.kind for direction in changes} == {"te"}
    np.testing.assert_allclose(changes[0].template, np.r_[CL[ELL], CL[ELL], 0 * ELL])


def test_a_spectrum_of_zeros_is_taken_as_flat_and_the_ranges_start_where_asked():
    amplitude, _, lowest_range, *_ = directions(layout_of("bb"), [0 * CL], np.ones(len(ELL)), is_covered=ELL[10] <= ELL)
    np.testing.assert_allclose(amplitude.template, 1 / ELL**2)
    assert lowest_range.lmin == ELL[10]
