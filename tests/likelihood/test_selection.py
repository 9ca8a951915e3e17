"""Choosing the spectra and the bands of an estimate."""

import pytest

import hybrid_likelihood as hl
from tests.likelihood.oracles import UNEQUAL_MASKS
from tests.oracles.closed_form import Channels, full_sky, toy_theory


def test_ranges_and_spectra_add_up_when_they_are_independent():
    def log_likelihood(**limits):
        return hl.SpectrumLikelihood(full_sky("TQU"), **limits)(toy_theory(30, 1.2))

    total = pytest.approx(log_likelihood())
    assert log_likelihood(lmax=9) + log_likelihood(lmin=10) == total
    assert log_likelihood(spectra=["TT", "te", "ee"]) + log_likelihood(spectra="bb") == total


@pytest.mark.parametrize(
    ("spectra", "chosen"),
    [
        ("tt ee", "100 x 100 tt, 100 x 100 ee, 100 x 143 tt, 100 x 143 ee, 143 x 143 tt, 143 x 143 ee"),
        ("te", "100 x 100 te, 100 x 143 te, 100 x 143 et, 143 x 143 te"),
        ("143 x 100 TE", "100 x 143 et"),
        ("143 tt, 100x100 eb", "100 x 100 eb, 100 x 143 tt, 143 x 143 tt"),
        (["100 x 100"], "100 x 100 tt, 100 x 100 te, 100 x 100 ee, 100 x 100 bb"),
    ],
)
def test_spectra_are_chosen_by_kind_channel_and_pair(spectra, chosen):
    expected = Channels("TQU", UNEQUAL_MASKS[:2], lmax=6).expected
    assert ", ".join(hl.SpectrumLikelihood(expected, "gaussian", spectra=spectra).spectra) == chosen


@pytest.mark.parametrize(
    ("options", "message"), [({"lmax": 99}, "ends at l = 30"), ({"spectra": ["ee"]}, "has no 'ee'")]
)
def test_what_one_channel_lacks_is_named(options, message):
    with pytest.raises(hl.InputError, match=message):
        hl.SpectrumLikelihood(full_sky(), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spectra": "100 x 353"}, "spectra: '100 x 353'.*The channels are: 100, 143, 217"),
        ({"ranges": {"tt": "none"}}, "No band of .* Widen"),
        ({"ranges": {"143": 20}}, "ranges: 143: 20 is not a range"),
    ],
)
def test_a_fault_in_the_limits_of_channels_is_named(options, message):
    with pytest.raises(hl.InputError, match=message):
        hl.SpectrumLikelihood(Channels().expected, **options)
