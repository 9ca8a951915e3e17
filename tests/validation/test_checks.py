"""The checks pass a right model of several channels, and fail each wrong one."""

import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg

import hybrid_likelihood as hl
from hybrid_likelihood.validation.checks import assess
from tests.experiments import mixed_grids, small


def failed_checks(rows):
    return {row.check for row in rows if row.passed is False}


@pytest.mark.long
@pytest.mark.parametrize("name", small.CHANNELS)
def test_simulated_channels_pass_every_check_of_every_spectrum(name):
    report = small.report(name)
    assert report.failures == []
    for check in ("bias", "worst_bias", "scatter", "join", "sum", "best_component", "knox"):
        assert {row.spectrum for row in report.select(check)} == set(report.expected.cl), check
    # Six pairs of T give 15 differences. Three of TQU give 3 in each auto-spectrum, and 5 in each of TE, TB and EB.
    assert len({row.spectrum for row in report.select("difference")}) == {"channels": 15, "channels TQU": 24}[name]
    assert (report.rows[-1].check, report.rows[-1].spectrum) == ("chi2", "all")


def test_a_wrong_covariance_between_pairs_shows_in_differences_alone():
    expected = small.report().expected
    vectors = small.report().band_powers.vectors
    within_pairs = scipy.linalg.block_diag(*(pair.covariance for pair in expected.pairs.values()))
    between_pairs = expected.covariance - within_pairs
    wrong = replace(expected, covariance=within_pairs + 0.9 * between_pairs)
    assert failed_checks(assess(wrong, vectors)) == {"difference", "chi2"}


def test_a_difference_is_the_scatter_of_two_columns_over_their_claimed_error():
    report = small.report()
    row = report.select("difference", "100 x 100 tt - 143 x 217 tt")[0]
    a = report.expected.layout.rows["100 x 100 tt"].start
    b = report.expected.layout.rows["143 x 217 tt"].start
    covariance = report.expected.covariance
    scatter = np.std(report.band_powers.vectors[:, a] - report.band_powers.vectors[:, b], ddof=1)
    assert (row.lmin, row.lmax) == (2, 2)
    assert row.value == pytest.approx(scatter / np.sqrt(covariance[a, a] + covariance[b, b] - 2 * covariance[a, b]))


def test_a_small_bias_in_one_pair_shows_in_its_differences():
    expected = small.report().expected
    vectors = small.report().band_powers.vectors.copy()
    vectors[:, expected.layout.rows["143 x 143 tt"]] += 0.03 * expected.cl["143 x 143 tt"]
    assert "difference_bias" in failed_checks(assess(expected, vectors))


def test_a_report_has_a_plot_for_each_pair_and_a_short_table(tmp_path):
    report = small.report()
    names = [path.stem.removeprefix("validation_") for path in report.save(tmp_path)]
    assert names[2:] == ["100x100", "100x143", "100x217", "143x143", "143x217", "217x217", "differences"]
    assert len(json.loads((tmp_path / "validation.json").read_text())["rows"]) == len(report.rows)
    heading_lines = 2
    assert len(report.table().splitlines()) == heading_lines + len(report.rows)
    assert len(report.digest().splitlines()) < 20 < len(report.rows)


def test_channels_with_different_fields_are_checked_in_the_spectra_that_they_have():
    report = hl.validate(mixed_grids.experiment("fields"), mixed_grids.operators("fields"), count=40)
    assert report.failures == []
    assert {row.spectrum for row in report.select("scatter")} == set(report.expected.cl)
    assert {row.spectrum for row in report.select("difference")} == {
        "t x t tt - t x tqu tt",
        "t x t tt - tqu x tqu tt",
        "t x tqu tt - tqu x tqu tt",
        "t x tqu te - tqu x tqu te",
        "t x tqu tb - tqu x tqu tb",
    }
    too_bright = assess(report.expected, 1.3 * report.band_powers.vectors)
    assert "bias" in failed_checks(too_bright)
