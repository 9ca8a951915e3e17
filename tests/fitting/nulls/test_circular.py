"""A null test whose noise was measured from the difference that it tests is never reported as passed."""

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl

pytestmark = pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")

NSIDE = 8
SETTINGS = {"nside": NSIDE, "lmax": 16, "mask": "none", "qml": False, "weights": "equal", "bins": 5, "probes": "none"}
BEAM = {"fwhm_arcmin": 480}
STATED = {"rms": 5}


def experiment_and_maps(channels, noises, fields="T"):
    """One map for each entry of `channels`, and sources in the last that are twice as bright as its noise."""
    entries = [{"channel": channel, "beam": BEAM, "noise": STATED} for channel in channels]
    settings = SETTINGS | {"fields": fields}
    maps = hl.simulate(hl.Experiment.from_dict(settings | {"maps": entries}), seed=1)
    sources = np.random.default_rng(0).normal(0, 10, hp.nside2npix(NSIDE))
    maps[-1] = maps[-1] + sources
    files = [
        entry | {"file": values, "unit": "uK", "noise": noise}
        for entry, values, noise in zip(entries, maps, noises, strict=True)
    ]
    return hl.Experiment.from_dict(settings | {"maps": files}), maps


def experiment(channels, noises, fields="T"):
    return experiment_and_maps(channels, noises, fields)[0]


def estimate(channels, noises, fields="T"):
    with_files, maps = experiment_and_maps(channels, noises, fields)
    return hl.precompute(with_files).estimate(maps, check=False)


def test_channels_of_one_map_with_measured_noise_are_refused_where_stated_noise_finds_the_sources(tmp_path):
    assert hl.null_tests(estimate(["100", "143"], [STATED, STATED]))[0].probability < 1e-6
    estimate(["100", "143"], ["auto", "auto"]).save(tmp_path / "estimate.h5")
    with pytest.raises(hl.InputError, match=r"all circular.*noise: auto.*100 and 143.*State the noise.*two splits"):
        hl.null_tests(hl.Estimate.load(tmp_path / "estimate.h5"))


def test_only_the_tests_of_the_channel_with_one_measured_map_are_left_out():
    three_channels = estimate(["70", "100", "100", "143"], ["auto", "auto", "auto", STATED])
    with pytest.warns(hl.AnalysisWarning, match=r"left out \(\(70 - 100\) x \(70 - 100\) in TT.*noise of 70 from"):
        tests = hl.null_tests(three_channels)
    assert [test.name for test in tests] == ["(100 - 143) x (100 - 143)", "100 x 100 - 143 x 143"]
    assert tests[0].probability < 1e-6


@pytest.mark.parametrize(
    ("noise", "kept_spectra"),
    [
        ("auto", {"te", "tb", "eb"}),
        ({"temperature": "auto", "polarisation": {"rms": 5 * 2**0.5}}, {"ee", "bb", "te", "tb", "eb"}),
    ],
)
def test_the_spectra_whose_noise_is_not_measured_are_kept(noise, kept_spectra):
    of_channels = estimate(["100", "143"], [noise, noise], "TQU")
    of_splits = experiment(["143", "143"], [noise, noise], "TQU")
    for source in (of_channels, of_splits):
        with pytest.warns(hl.AnalysisWarning, match="circular, and are left out"):
            assert {test.spectrum for test in hl.null_tests(source)} == kept_spectra


@pytest.mark.parametrize("noises", [["auto", "auto"], [STATED, "auto"], ["auto", "auto", "auto"]])
def test_splits_whose_noise_comes_from_their_own_differences_are_refused(noises):
    with pytest.raises(hl.InputError, match=r"all circular.*maps\[0\] - maps\[1\].*State their noise, or give four"):
        hl.null_tests(experiment(["143"] * len(noises), noises))


def test_splits_with_stated_noise_are_tested_though_another_channel_is_measured_against_them():
    (test,) = hl.null_tests(experiment(["100", "143", "143"], ["auto", STATED, STATED]))
    assert test.probability < 1e-6


def test_four_splits_need_no_noise_level():
    assert len(hl.null_tests(experiment(["143"] * 4, ["auto"] * 4))) == 2
