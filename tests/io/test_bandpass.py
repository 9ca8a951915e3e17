"""Tables of bandpasses, judged by how they convert a map from antenna temperature."""

import numpy as np
import pytest

import hybrid_likelihood as hl
from tests.config.files import SKY, experiment
from tests.io.text_tables import save_columns

GHZ = np.linspace(200, 260, 61)
RESPONSE = np.exp(-(((GHZ - 225) / 18) ** 4))


def converted_map(bandpass):
    return experiment({"file": SKY[0], "unit": "uK_RJ", "frequency": {"file": bandpass}}).read_maps()


@pytest.mark.parametrize(
    ("header", "ghz_per_unit"),
    [
        ("Frequency [THz] Spectral response", 1e3),
        ("Column 1: frequency (MHz)\nColumn 2: response", 1e-3),
        ("freq_icm trans", 29.9792458),
    ],
)
def test_a_bandpass_is_in_the_unit_of_its_header(header, ghz_per_unit, tmp_path):
    bandpass = save_columns(tmp_path, header, GHZ / ghz_per_unit, RESPONSE)
    np.testing.assert_allclose(converted_map(bandpass), converted_map(np.c_[GHZ, RESPONSE]))


def test_a_bandpass_that_may_be_in_terahertz_must_say_so(tmp_path):
    with pytest.raises(hl.InputError, match=r"up to only 0\.26, and no unit"):
        converted_map(save_columns(tmp_path, "", GHZ / 1e3, RESPONSE))


def test_a_bandpass_needs_two_frequencies_above_zero(tmp_path):
    with pytest.raises(hl.InputError, match=r"at 0 to 100 GHz\. Give the frequency first"):
        converted_map(save_columns(tmp_path, "nu response", [0, 100], [0.5, 1]))
