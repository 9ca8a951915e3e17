"""Several channels, as a user meets them."""

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from tests.experiments import small
from tests.hybrid.stages import in_correlation_units

QUICK = {"lmax": 12, "nside": 8, "qml": {"lmax": 5}, "probes": 0}
pytestmark = pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")


def test_the_estimate_holds_every_pair_with_te_and_et_apart():
    estimate = small.estimate("channels TQU")
    cross = estimate.pair("100", "143")
    auto = estimate.pair(143, 143)
    assert estimate.channels == ("100", "143")
    assert list(auto.cl) == ["tt", "te", "ee", "bb", "tb", "eb"]
    assert list(cross.cl) == ["tt", "te", "et", "ee", "bb", "tb", "bt", "eb", "be"]
    np.testing.assert_array_equal(estimate.vector, np.r_[estimate.pair(100, 100).vector, cross.vector, auto.vector])
    np.testing.assert_array_equal(estimate.covariance[-len(auto.vector) :, -len(auto.vector) :], auto.covariance)

    reverse = estimate.pair("143", "100")
    for kind in cross.cl:
        np.testing.assert_array_equal(reverse.cl[kind], cross.cl[kind[::-1]])
        np.testing.assert_array_equal(reverse.errors[kind], cross.errors[kind[::-1]])
    theory = small.experiment("channels TQU").fiducial
    only_et = {**theory, "100 x 143 te": 0 * theory["te"], "100 x 143 et": theory["te"]}
    np.testing.assert_allclose(reverse.predict(only_et)["te"], cross.predict(only_et)["et"])
    assert np.abs(cross.predict(only_et)["te"]).max() < 0.1 * np.abs(cross.predict(only_et)["et"]).max()


def test_te_is_t_of_the_first_channel_with_e_of_the_second():
    maps = [
        {"channel": "a", "mask": {"galactic_cut_deg": 5}, "noise": {"rms": 1}},
        {"channel": "b", "mask": {"galactic_cut_deg": 20}, "noise": {"rms": 1}},
    ]
    settings = {**QUICK, "fields": "TQU", "mask": "none", "maps": maps, "qml": False, "weights": ["equal"]}
    experiment = hl.Experiment.from_dict(settings)
    sky = hl.simulate(experiment, seed=1)
    pseudo_alm = []
    for values, observed in zip(sky, experiment.analysis.survey, strict=True):
        is_kept = observed.masks[0] > 0
        values[0] = hp.remove_dipole(np.where(is_kept, values[0], hp.UNSEEN))
        pseudo_alm.append(dict(zip("teb", hp.map2alm(np.where(is_kept, values, 0), lmax=12, iter=0), strict=True)))

    convolved = hl.precompute(experiment).convolved(sky, pair="a x b")["equal"]
    for (first, second), values in convolved.cl.items():
        expected = hp.alm2cl(pseudo_alm[0][first], pseudo_alm[1][second])[2:]
        np.testing.assert_allclose(values, expected, atol=1e-6 * np.abs(expected).max())


def test_a_channel_s_own_pair_is_its_analysis_alone():
    experiment = small.experiment("channels").replace(probes=0, weights=["equal", "wmap"])
    sky = hl.simulate(experiment, seed=1)
    among_others = hl.precompute(experiment).estimate(sky).pair("143", "143")
    one_channel = experiment.replace(maps=small.CHANNELS["channels"]["maps"][1:3], pair_fiducials={})
    by_itself = hl.precompute(one_channel).estimate(sky[1:3])
    np.testing.assert_allclose((among_others.vector - by_itself.vector) / by_itself.errors["tt"], 0, atol=1e-3)
    np.testing.assert_allclose(among_others.errors["tt"], by_itself.errors["tt"], rtol=2e-3)


def test_ranges_cut_the_estimate_and_survive_a_file(tmp_path):
    experiment = small.experiment("channels TQU").replace(probes=0, weights=["equal"])
    sky = hl.simulate(experiment, seed=1)
    whole = hl.precompute(experiment).estimate(sky, check=False)
    ranges = {"ee": {"lmin": 5}, "100 x 143 et": {"lmax": 9}, "bb": "none", "100 x 100": "none"}
    with_ranges = experiment.replace(lmin=3, ranges=ranges)
    hl.precompute(with_ranges).save(tmp_path / "operators.h5")
    operators = hl.Operators.load(tmp_path / "operators.h5")
    operators.check(with_ranges)
    operators.estimate(sky, check=False).save(tmp_path / "estimate.h5")
    estimate = hl.Estimate.load(tmp_path / "estimate.h5")

    cross = estimate.pair("100", "143")
    multipoles = {kind: cross.ell[np.isfinite(values)].tolist() for kind, values in cross.cl.items()}
    assert multipoles["te"] == list(range(3, 15))
    assert multipoles["et"] == list(range(3, 10))
    assert multipoles["ee"] == list(range(5, 15))
    assert multipoles["bb"] == []

    rows = whole.layout.locate(estimate.layout)
    covariance = whole.covariance[np.ix_(rows, rows)]
    np.testing.assert_allclose((estimate.vector - whole.vector[rows]) / np.sqrt(covariance.diagonal()), 0, atol=1e-6)
    np.testing.assert_allclose(in_correlation_units(estimate.covariance - covariance, covariance), 0, atol=0.01)
    np.testing.assert_allclose(estimate.mean(with_ranges.fiducial), operators.expected.vector)
    assert list(cross.components) == list(cross.shares) == list(whole.pair("100", "143").components)
    with pytest.raises(hl.InputError, match="does not hold 100 x 100"):
        estimate.pair("100", "100")


@pytest.mark.long
def test_a_channel_with_a_wide_beam_stops_early_and_is_still_calibrated():
    maps = [small.channel("wide", 10, 1800, 5), small.channel("fine", 15, 200, 40)]
    with pytest.raises(hl.InputError, match="under 'ranges'"):
        small.experiment().replace(maps=maps)
    experiment = small.experiment().replace(maps=maps, ranges={"wide": {"lmax": 8}}, qml={"lmax": 6}, probes=64)
    operators = hl.precompute(experiment)
    report = hl.validate(experiment, operators, count=300)
    assert [pair.edges[-1] - 1 for pair in report.expected.pairs.values()] == [8, 8, 32]
    assert report.passed, report.failures
    assert not hl.validate(experiment, operators, count=100, noise_scale=1.3).passed


def test_a_list_of_masks_multiplies_and_so_does_a_map_s_own():
    common, polarised, of_one_map = (np.arange(768) % period > 0 for period in (5, 7, 11))
    maps = [{"noise": "none"}, {"noise": "none", "mask": of_one_map}]
    masks = [common, {"temperature": "none", "polarisation": polarised}]
    survey = hl.Experiment.from_dict({**QUICK, "fields": "TQU", "mask": masks, "maps": maps}).analysis.survey
    np.testing.assert_array_equal(survey[0].masks, [common, common & polarised])
    np.testing.assert_array_equal(survey[1].masks, [common & of_one_map, common & polarised & of_one_map])


def test_equal_masks_and_weights_share_their_filters():
    maps = [{**small.ENTRY, "channel": name, "mask": np.arange(768) > 99} for name in "aabb"]
    operators = hl.precompute(hl.Experiment.from_dict({**QUICK, "mask": "none", "maps": maps}))
    filter_counts = {component.name: len(set(component.filters)) for component in operators._components}
    assert filter_counts["equal"] == 1
    assert filter_counts["qml"] == 1


ELL = np.arange(24.0)
TT = 1000 / (ELL + 1) ** 2
THREE = [{"channel": name, "noise": {"rms": 5}} for name in ("100", "143", "217")]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            dict(pair_fiducials={"143 x 217": {"tt": TT * (1 + (ELL > 6))}}),
            "l = 7, those of 143 x 143, 143 x 217, 217 x 217 ",
        ),
        (dict(pair_fiducials={"143 x 353": {"tt": TT}}), "'143 x 353' names no .* 100, 143, 217"),
        (dict(pair_fiducials={"143": {"tt": TT}}), "not a pair"),
        (dict(pair_fiducials={"100 x 143": {"tt": TT}, "143x100": {"tt": TT}}), "named twice"),
        (dict(maps=[*THREE, {"noise": "none"}]), r"maps\[3\] has no 'channel'"),
        (dict(maps=[{"channel": "a b"}]), "cannot name a channel"),
        (dict(maps=[{"channel": "Ka", "noise": "none"}, {"channel": "ka", "noise": "none"}]), "letter case"),
        (dict(maps=[{"frequency": -3}]), r"maps\[0\].frequency"),
        (dict(maps=[{"frequency": {"file": "absent.txt"}}]), "absent.txt is not a file"),
        (dict(ranges={"ee": {"lmax": 5}}), "ranges: ee: there is no 'ee'"),
        (dict(ranges={"100": 5}), "is not a range"),
        (dict(ranges={"100": "none"}), "no multipole of the channel '100'"),
        (dict(lmin=13), "lmin is 13"),
        (
            dict(maps=[{**THREE[k], "mask": (np.arange(768) < 384) == k} for k in (0, 1)]),
            "100 x 143 keep no sky in common",
        ),
        (dict(maps=[{"channel": name, "noise": "none"} for name in "ab"]), "two channels are the same"),
    ],
)
def test_bad_settings_are_named(keys, message):
    with pytest.raises(hl.InputError, match=message):
        hl.precompute(hl.Experiment.from_dict({**QUICK, "mask": "none", "fiducial": {"tt": TT}, "maps": THREE, **keys}))
