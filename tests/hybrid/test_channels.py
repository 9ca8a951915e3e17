"""Several channels, as a user meets them."""

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from tests.experiments import small

QUICK = {"lmax": 12, "nside": 8, "qml": {"lmax": 5}, "probes": 0}
pytestmark = pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")


def test_the_estimate_holds_every_pair_with_te_and_et_apart():
    estimate = small.estimate("channels TQU")
    cross, own = estimate.pair("100", "143"), estimate.pair(143, 143)
    assert (estimate.channels, list(own.cl)) == (("100", "143"), ["tt", "te", "ee", "bb", "tb", "eb"])
    assert list(cross.cl) == ["tt", "te", "et", "ee", "bb", "tb", "bt", "eb", "be"]
    np.testing.assert_array_equal(estimate.vector, np.r_[estimate.pair(100, 100).vector, cross.vector, own.vector])
    np.testing.assert_array_equal(estimate.covariance[-len(own.vector) :, -len(own.vector) :], own.covariance)
    turned, theory = estimate.pair("143", "100"), small.experiment("channels TQU").fiducial
    for kind in cross.cl:
        np.testing.assert_array_equal(turned.cl[kind], cross.cl[kind[::-1]])
        np.testing.assert_array_equal(turned.errors[kind], cross.errors[kind[::-1]])
    lopsided = {**theory, "100 x 143 te": 0 * theory["te"], "100 x 143 et": theory["te"]}
    np.testing.assert_allclose(turned.predict(lopsided)["te"], cross.predict(lopsided)["et"])
    assert np.abs(cross.predict(lopsided)["te"]).max() < 0.1 * np.abs(cross.predict(lopsided)["et"]).max()


def test_te_is_t_of_the_first_channel_with_e_of_the_second():
    maps = [
        {"channel": name, "mask": {"galactic_cut_deg": cut}, "noise": {"rms": 1}} for name, cut in (("a", 5), ("b", 20))
    ]
    made = hl.Experiment.from_dict(
        {**QUICK, "fields": "TQU", "mask": "none", "maps": maps, "qml": False, "weights": ["equal"]}
    )
    sky, masked = hl.simulate(made, seed=1), []
    for values, one in zip(sky, made.analysis.survey, strict=True):
        values[0] = hp.remove_dipole(np.where(one.masks[0] > 0, values[0], hp.UNSEEN))
        masked.append(hp.map2alm(np.where(one.masks[0] > 0, values, 0), lmax=12, iter=0))
    ours = hl.precompute(made).convolved(sky, pair="a x b")["equal"]
    for kind, values in ours.cl.items():
        expected = hp.alm2cl(masked[0]["teb".index(kind[0])], masked[1]["teb".index(kind[1])])[2:]
        np.testing.assert_allclose(values, expected, atol=1e-6 * np.abs(expected).max())


def test_a_channel_s_own_pair_is_its_analysis_alone():
    made = small.experiment("channels").replace(probes=0)
    sky, entries = hl.simulate(made, seed=1), small.CHANNELS["channels"]["maps"]
    weights = ["equal", "wmap"]
    joint = hl.precompute(made.replace(weights=weights)).estimate(sky).pair("143", "143")
    alone = hl.precompute(made.replace(maps=entries[1:3], pair_fiducials={}, weights=weights)).estimate(sky[1:3])
    np.testing.assert_allclose((joint.vector - alone.vector) / alone.errors["tt"], 0, atol=1e-3)
    np.testing.assert_allclose(joint.errors["tt"], alone.errors["tt"], rtol=2e-3)


def test_ranges_cut_the_estimate_and_survive_a_file(tmp_path):
    made = small.experiment("channels TQU").replace(probes=0, weights=["equal"])
    ranges = {"ee": {"lmin": 5}, "100 x 143 et": {"lmax": 9}, "bb": "none", "100 x 100": "none"}
    sky, cut = hl.simulate(made, seed=1), made.replace(lmin=3, ranges=ranges)
    whole = hl.precompute(made).estimate(sky, check=False)
    hl.precompute(cut).save(tmp_path / "operators.h5")
    loaded = hl.Operators.load(tmp_path / "operators.h5")
    loaded.check(cut)
    loaded.estimate(sky, check=False).save(tmp_path / "estimate.h5")
    estimate = hl.Estimate.load(tmp_path / "estimate.h5")
    cross = estimate.pair("100", "143")
    held = {kind: cross.ell[np.isfinite(values)].tolist() for kind, values in cross.cl.items()}
    assert (held["te"], held["et"], held["ee"], held["bb"]) == ([*range(3, 15)], [*range(3, 10)], [*range(5, 15)], [])
    rows = whole.layout.locate(estimate.layout)
    sigma = np.sqrt(whole.covariance.diagonal()[rows])
    np.testing.assert_allclose((estimate.vector - whole.vector[rows]) / sigma, 0, atol=1e-6)
    np.testing.assert_allclose(
        (estimate.covariance - whole.covariance[np.ix_(rows, rows)]) / np.outer(sigma, sigma), 0, atol=0.01
    )
    np.testing.assert_allclose(estimate.mean(cut.fiducial), loaded.expected.vector)
    assert list(cross.components) == list(cross.shares) == list(whole.pair("100", "143").components)
    with pytest.raises(hl.InputError, match="does not hold 100 x 100"):
        estimate.pair("100", "100")


def test_a_channel_with_a_wide_beam_stops_early_and_is_still_calibrated():
    maps = [small.channel("wide", 10, 1800, 5), small.channel("fine", 15, 200, 40)]
    with pytest.raises(hl.InputError, match="under 'ranges'"):
        small.experiment().replace(maps=maps)
    made = small.experiment().replace(maps=maps, ranges={"wide": {"lmax": 8}}, qml={"lmax": 6}, probes=64)
    operators = hl.precompute(made)
    report = hl.validate(made, operators, count=300)
    assert [pair.edges[-1] - 1 for pair in report.expected.pairs.values()] == [8, 8, 32]
    assert report.passed, report.failures
    assert not hl.validate(made, operators, count=100, noise_scale=1.3).passed


def test_a_list_of_masks_multiplies_and_so_does_a_map_s_own():
    first, second, third = (np.arange(768) % n > 0 for n in (5, 7, 11))
    maps = [{"noise": "none"}, {"noise": "none", "mask": third}]
    split = [first, {"temperature": "none", "polarisation": second}]
    survey = hl.Experiment.from_dict({**QUICK, "fields": "TQU", "mask": split, "maps": maps}).analysis.survey
    expected = [[first, first & second], [first & third, first & second & third]]
    np.testing.assert_array_equal([one.masks for one in survey], expected)


def test_equal_masks_and_weights_share_their_filters():
    maps = [{**small.ENTRY, "channel": name, "mask": np.arange(768) > 99} for name in "aabb"]
    operators = hl.precompute(hl.Experiment.from_dict({**QUICK, "mask": "none", "maps": maps}))
    assert {c.name: len(set(c.filters)) for c in operators._components if c.name in ("equal", "qml")} == {
        "equal": 1,
        "qml": 2,
    }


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
