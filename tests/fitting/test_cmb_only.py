"""The CMB-only estimate, on band powers with a known covariance."""

import numpy as np
import pytest

import hybrid_likelihood as hl
from tests.experiments.synthetic import binned_channels
from tests.fitting.cases import LINEAR_PRIORS, mean_band_powers, scaled_cmb


def first_two_amplitudes(estimate, baseline, templates):
    """The first two amplitudes in a linear fit of some templates, with their marginalised errors."""
    templates = np.array(templates)
    weights = np.linalg.solve(estimate.covariance, templates.T)
    covariance = np.linalg.inv(templates @ weights)
    amplitudes = covariance @ ((estimate.vector - baseline) @ weights)
    return amplitudes[:2], np.sqrt(covariance.diagonal())[:2]


@pytest.mark.long
def test_it_gives_the_posterior_of_the_whole_likelihood(tmp_path):
    channels = binned_channels("T")
    mean = mean_band_powers(channels, scaled_cmb(channels, 1.02, 0.01), A_dust_tt=6e3, A_radio=40)
    estimate = channels.draw(3, mean)
    hl.cmb_only(estimate, priors=LINEAR_PRIORS).save(tmp_path / "cmb.h5")
    cmb_only = hl.Estimate.load(tmp_path / "cmb.h5")

    theories = [scaled_cmb(channels, 1.01), scaled_cmb(channels, 1, 0.01)]
    baseline = channels.expected.vector
    cmb_templates = [mean_band_powers(channels, theory) - baseline for theory in theories]
    dust_template = mean_band_powers(channels, A_dust_tt=6e3) - baseline
    radio_template = mean_band_powers(channels, A_radio=4) - baseline
    values, errors = first_two_amplitudes(estimate, baseline, [*cmb_templates, dust_template, radio_template])
    values_without_foregrounds, _ = first_two_amplitudes(estimate, baseline, cmb_templates)

    cmb_baseline = cmb_only.mean(scaled_cmb(channels, 1))
    compressed_templates = [cmb_only.mean(theory) - cmb_baseline for theory in theories]
    compressed_values, compressed_errors = first_two_amplitudes(cmb_only, cmb_baseline, compressed_templates)

    # The compression makes the errors 0.1% larger, which is a scatter of 0.04 errors between the two fits.
    assert np.abs((compressed_values - values) / errors).max() < 0.15
    assert compressed_errors == pytest.approx(errors, rel=0.03)
    assert np.abs((values_without_foregrounds - values) / errors).max() > 1
    assert cmb_only.channels == ("cmb",)
    assert list(cmb_only.metadata["marginalised"]) == ["A_dust_tt", "A_radio"]
    assert hl.SpectrumLikelihood(cmb_only).parameters == {"A_planck": 1}


def test_a_polarised_one_with_unequal_ranges_runs_and_exports(tmp_path):
    channels = binned_channels()
    ranges = {"bb": {"lmax": 400}, "100": {"lmax": 700}}
    cmb_only = hl.cmb_only(channels.draw(1), foreground_model="none", ranges=ranges, lmin=100)
    assert cmb_only.layout.held == ["tt", "te", "ee", "bb"]
    assert cmb_only.edges[0] == 110
    assert cmb_only.layout.bands_of("bb").lmax == 349

    likelihood = hl.SpectrumLikelihood(cmb_only)
    dof = len(cmb_only.vector)
    expected_chi2 = pytest.approx(dof, abs=4 * np.sqrt(2 * dof))
    assert -2 * likelihood(scaled_cmb(channels, 1)) == expected_chi2
    assert -2 * likelihood(scaled_cmb(channels, 1.05)) != expected_chi2

    for name in ("a.txt", "a.fits", "a.dataset"):
        assert hl.export(cmb_only, tmp_path / name, spectra="tt te ee").stat().st_size
    with pytest.raises(hl.InputError, match="one pair of channels"):
        hl.cmb_only(cmb_only)
