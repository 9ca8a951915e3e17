"""The text by which a user picks spectra and their ranges."""

import pytest

from hybrid_likelihood import InputError
from hybrid_likelihood.spectra.channels import KINDS, Selector, Spectrum
from hybrid_likelihood.spectra.ranges import Ranges

CHANNELS = ["box", "143"]  # the first has an x in its name
SPECTRA = [
    Spectrum("box", "box", "te"),
    Spectrum("box", "143", "tt"),
    Spectrum("box", "143", "te"),
    Spectrum("box", "143", "et"),
    Spectrum("143", "143", "tt"),
]


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("TT", ["box x 143 tt", "143 x 143 tt"]),
        ("et", ["box x box te", "box x 143 te", "box x 143 et"]),
        ("143 te", ["box x 143 te", "box x 143 et"]),
        ("BOXx143", ["box x 143 tt", "box x 143 te", "box x 143 et"]),
        ("box x 143 te", ["box x 143 te"]),
        ("143 * box te", ["box x 143 et"]),
    ],
)
def test_text_picks_its_spectra(text, labels):
    selector = Selector.parse(text, CHANNELS)
    assert [spectrum.label for spectrum in SPECTRA if selector.matches(spectrum)] == labels


def test_every_range_that_picks_a_spectrum_holds():
    ranges = Ranges.parse({"tt": {"lmax": 500}, "box": [30, 900], "box x box": "none"}, CHANNELS, KINDS)
    limits = [ranges.of(spectrum, 800) for spectrum in SPECTRA]
    assert limits == [(30, 0), (30, 500), (30, 800), (30, 800), (2, 500)]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"217": [2, 9]}, "ranges: 217: '217' names no spectrum"),
        ({"tt": [9, 2]}, "ranges: tt: lmin is 9, above lmax = 2"),
        ({"tt": {"lmax": 2.5}}, "lmax is 2.5"),
        ({"tt": {"top": 9}}, "is not a range"),
        ([2, 9], "Give a range for each name"),
    ],
)
def test_a_bad_range_is_named(setting, message):
    with pytest.raises(InputError, match=message):
        Ranges.parse(setting, CHANNELS, KINDS)
