"""How a user's theory is looked up and completed."""

import numpy as np
import pytest

from hybrid_likelihood import InputError
from hybrid_likelihood.spectra.channels import Spectrum
from hybrid_likelihood.spectra.theory import complete_theory


def flat(value, length=6):
    return np.full(length, float(value))


def complete(theory, fiducial, spectrum, *other_spectra):
    """Return the completed C_l of one spectrum, as a list."""
    spectra = {entry.label: entry for entry in (spectrum, *other_spectra)}
    return complete_theory(theory, fiducial, spectra, lmax=3, length=6)[spectrum.label].tolist()


def test_the_fiducial_fills_in_below_and_above_the_theory():
    assert complete({"tt": flat(2, length=4)}, {"tt": flat(1)}, Spectrum("a", "a", "tt")) == [1, 1, 2, 2, 1, 1]


def test_a_label_named_from_either_side_comes_before_the_plain_key():
    theory = {"te": flat(1), "a x b te": flat(2), "b x a te": flat(3)}
    assert complete(theory, {}, Spectrum("a", "b", "te"))[2] == 2
    assert complete(theory, {}, Spectrum("a", "b", "et"))[2] == 3
    assert complete(theory, {}, Spectrum("a", "c", "et"))[2] == 1


def test_an_absent_eb_keeps_only_what_the_fiducial_adds_to_its_pair():
    fiducial = {"eb": flat(1), "a x a eb": flat(5)}
    assert complete({}, fiducial, Spectrum("a", "a", "eb"))[2] == 4
    assert complete({}, fiducial, Spectrum("b", "b", "eb"))[2] == 0


def test_the_plain_ee_of_the_cmb_does_not_pass_for_the_shear():
    shear = Spectrum("shear", "shear", "ee", is_cmb=False)
    assert complete({"ee": flat(1)}, {}, shear)[2] == 1
    with pytest.raises(InputError, match="no 'shear x shear ee'"):
        complete({"ee": flat(1)}, {}, shear, Spectrum("cmb", "cmb", "ee"))
