"""Which pixels, coordinates and fields each map gets, and what is refused as ambiguous."""

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from tests.experiments import car_maps
from tests.experiments.mixed_grids import car_entry, entry


def experiment(*maps, **keys):
    return hl.Experiment.from_dict({"lmax": 14, "mask": "none", "maps": list(maps), **keys})


def sky_file(path, nside, **cards):
    hp.write_map(path, 40 * np.random.default_rng(nside).standard_normal(12 * nside**2), column_units="uK", **cards)
    return str(path)


def shapes(made):
    return [values.shape for values in hl.simulate(made, seed=0)]


def test_each_file_keeps_its_nside_and_an_entry_s_own_overrides_the_top_level(tmp_path):
    maps = [entry(name, 300, 100, file=sky_file(tmp_path / f"{name}.fits", n)) for name, n in (("a", 32), ("b", 16))]
    assert shapes(experiment(*maps)) == [(12 * 32**2,), (12 * 16**2,)]
    assert shapes(experiment(*maps, nside=8)) == [(12 * 8**2,), (12 * 8**2,)]
    degraded = experiment(maps[0], maps[1] | {"nside": 8}, nside=16)
    first, second = degraded.read_maps()
    np.testing.assert_allclose(first, hp.ud_grade(hp.read_map(maps[0]["file"]), 16), atol=1e-4)
    np.testing.assert_allclose(second, hp.ud_grade(hp.read_map(maps[1]["file"]), 8), atol=1e-4)
    assert degraded.nside == 16


def test_a_top_level_nside_leaves_a_car_map_its_pixels():
    assert shapes(experiment(car_entry(), entry("sky", 400, 100), nside=8)) == [(26, 60), (768,)]


def test_the_car_maps_of_two_channels_keep_their_own_cut_outs_and_splits_share_one():
    def cut_out(channel, shape):
        return entry(channel, 400, 100, file=car_maps.enmap(np.zeros(shape), car_maps.header(step=4.0)))

    assert shapes(experiment(cut_out("a", (20, 40)), cut_out("b", (24, 50)))) == [(20, 40), (24, 50)]
    assert shapes(experiment(cut_out("a", (20, 40)), cut_out("a", (24, 50)))) == [(20, 40), (20, 40)]


def test_the_frames_come_from_the_headers_and_the_analysis_takes_that_of_the_finest_map(tmp_path):
    coarse = entry("a", 300, 100, file=sky_file(tmp_path / "a.fits", 8, coord="G"))
    fine = entry("b", 300, 100, file=sky_file(tmp_path / "b.fits", 16, coord="C"))
    assert experiment(coarse, fine).coordinates == "equatorial"
    assert experiment(coarse, fine, coordinates="galactic").coordinates == "galactic"


def test_the_spectra_do_not_depend_on_the_frame_of_the_analysis():
    maps = [entry(frame, 600, 4000, coordinates=frame) for frame in ("galactic", "equatorial")]
    keys = {"nside": 8, "mask": {"galactic_cut_deg": 15}, "qml": False, "weights": "equal"}
    sky = hl.simulate(experiment(*maps, **keys), seed=1)
    first, second = (
        hl.precompute(experiment(*maps, **keys, coordinates=frame)).estimate(sky, check=False)
        for frame in ("galactic", "equatorial")
    )
    errors = np.sqrt(first.covariance.diagonal())
    assert np.abs((first.vector - second.vector) / errors).max() < 1e-3
    np.testing.assert_allclose(np.sqrt(second.covariance.diagonal()), errors, rtol=1e-3)


def test_a_mask_for_all_the_maps_covers_the_same_sky_in_each_frame():
    north = np.float32(hp.pix2vec(64, np.arange(12 * 64**2))[2] > 0)
    maps = [entry(frame, 300, 100, coordinates=frame, nside=16) for frame in ("galactic", "equatorial")]
    with pytest.warns(hl.AnalysisWarning, match="was turned"):
        made = experiment(*maps, mask={"file": north, "coordinates": "galactic", "threshold": 0.5})
    directions = np.array(hp.pix2vec(16, np.arange(12 * 16**2)))
    heights = hp.Rotator(coord=["C", "G"])(directions)[2]
    is_clear = np.abs(heights) > 0.07
    assert np.array_equal(made.analysis.survey[1].masks[0][is_clear] > 0, heights[is_clear] > 0)


GALACTIC = entry("a", 300, 100, nside=8, coordinates="galactic")
EQUATORIAL = entry("b", 300, 100, nside=8, coordinates="equatorial")
NO_FRAME = entry("c", 300, 100, file=np.ones(768))
COARSE = entry("coarse", 300, 100, nside=4)


@pytest.mark.parametrize(
    ("maps", "keys", "message"),
    [
        ([GALACTIC, EQUATORIAL, NO_FRAME], {}, r"maps\[2\]: it does not give its coordinates"),
        ([car_entry(), NO_FRAME], {}, r"maps\[1\]: it does not give its coordinates.*another kind of pixels"),
        ([GALACTIC, EQUATORIAL], {"mask": np.ones(768)}, "mask: .* does not give its coordinates"),
        ([GALACTIC, EQUATORIAL], {"templates": [np.arange(768.0)]}, "templates: .* does not give its coordinates"),
        ([GALACTIC], {"coordinates": "ecliptic"}, "which no map has"),
        ([car_entry() | {"nside": 8}], {}, r"maps\[0\]: nside is 8.*CAR map"),
        ([GALACTIC, GALACTIC | {"fields": "TQU"}], {}, r"maps\[1\] has the fields TQU.*own 'channel'"),
        ([{"tracer": "shear", "fields": "QU", "nside": 8}], {}, "fields is for the CMB"),
        ([GALACTIC, GALACTIC | {"nside": 4}], {}, "lmax is 14, but maps of nside 4 hold l up to 11"),
        ([GALACTIC, COARSE], {"ranges": {"coarse": {"lmax": 13}}}, "is to reach l = 13.*hold l up to 11"),
        ([GALACTIC, COARSE], {"signal_lmax": 30}, r"maps\[1\]: signal_lmax is 30.*the map's own entry"),
        (
            [NO_FRAME, entry("d", 300, 100, file=np.ones(3072)), entry("e", 300, 100)],
            {},
            r"maps\[2\]: .*Add its 'nside'",
        ),
    ],
)
def test_what_is_ambiguous_or_cannot_be_is_refused(maps, keys, message):
    with pytest.raises(hl.InputError, match=message):
        experiment(*maps, **keys)


def test_noise_is_measured_only_between_maps_on_one_grid():
    maps = [entry("a", 300, 0, file=np.ones(npix), noise="auto") for npix in (768, 3072)]
    with pytest.raises(hl.InputError, match="needs another map with the same pixels"):
        experiment(*maps)


def test_ranges_may_take_a_coarse_channel_past_twice_its_nside():
    made = experiment(GALACTIC, COARSE, ranges={"coarse": {"lmax": 10}}, qml=False, weights="equal")
    assert hl.precompute(made).expected.pair("a", "coarse").edges[-1] == 11


def test_a_level_for_temperature_alone_differs_from_the_same_level_in_every_field():
    level = {"rms": 3}
    doubled, equal = ({"noise": noise} for noise in (level, {"temperature": level, "polarisation": level}))
    assert (
        experiment(doubled, nside=8, fields="TQU").fingerprints != experiment(equal, nside=8, fields="TQU").fingerprints
    )


def test_reading_the_settings_fits_no_fiducial(monkeypatch):
    fits = []
    monkeypatch.setattr(
        "hybrid_likelihood.config.assembly.fit_fiducial", lambda stated, _: fits.append(1) or stated.fiducial
    )
    counts = np.random.default_rng(0).poisson(50, 768)
    made = experiment({"tracer": "counts", "file": counts}, signal_lmax=23)
    assert (made.channels, made.lmax, fits) == (("counts",), 14, [])
    assert made.fiducial.keys() == made.fiducial.keys() and fits == [1]
