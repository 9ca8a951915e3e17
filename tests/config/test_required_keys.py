"""What an experiment must say, because a default would be a guess."""

import shutil

import astropy.units as u
import numpy as np
import pytest
import yaml

import hybrid_likelihood as hl
from hybrid_likelihood.cli import main
from hybrid_likelihood.sphere.pixels.apodise import apodise
from tests.config.files import MASK, NPIX, SKY, experiment, variances, write
from tests.experiments import galaxies, small

STATED = {"unit": "uK", "beam": "none", "noise": {"rms": 1}}


@pytest.mark.parametrize("key", ["beam", "noise"])
def test_a_file_of_the_cmb_states_its_beam_and_its_noise(key, tmp_path):
    path = write(tmp_path / "sky.fits", SKY[0])
    incomplete = {name: value for name, value in STATED.items() if name != key}
    with pytest.raises(hl.InputError, match=rf"maps\[0\]: '{key}' is missing.*'{key}: none'"):
        experiment(maps=[incomplete | {"file": path}])
    with pytest.raises(hl.InputError, match=f"'{key}' is missing"):
        experiment(incomplete).read_maps([path])
    assert np.array_equal(experiment(maps=[incomplete | {"file": path, key: "none"}]).read_maps(), SKY[0])
    assert np.array_equal(experiment(incomplete | {"file": SKY[0]}).read_maps(), SKY[0])


@pytest.mark.parametrize("entry", [{"beam": {"fwhm_arcmin": None}}, {"noise": {"rms": None}}])
def test_a_key_with_no_value_is_not_none(entry):
    with pytest.raises(hl.InputError, match="has no value"):
        experiment(entry)


def test_a_fiducial_that_starts_at_the_quadrupole_is_refused():
    tt = experiment(nside=16).fiducial["tt"]
    with pytest.raises(hl.InputError, match="fiducial: 'tt' seems to start at l = 2"):
        experiment(fiducial={"tt": tt[2:]})
    toy = 1e3 * np.exp(-np.arange(24) / 10)
    assert np.array_equal(experiment(fiducial={"tt": toy, "holds": "cl"}).fiducial["tt"][2:], toy[2:])


def test_a_file_of_the_shear_states_its_noise_and_its_signs(tmp_path):
    bare = write(tmp_path / "bare.fits", SKY[1:])
    with_convention = write(tmp_path / "with_convention.fits", SKY[1:], extra_header=[("POLCCONV", "IAU")])
    entry = {"tracer": "shear", "noise": {"rms": 0.1}}
    with pytest.raises(hl.InputError, match="'noise' is missing"):
        galaxies.experiment({"tracer": "shear", "file": with_convention})
    with pytest.raises(hl.InputError, match=r"has no POLCCONV.*'shear_convention'"):
        galaxies.experiment(entry | {"file": bare})
    for keys in ({"file": with_convention}, {"file": bare, "shear_convention": "iau"}):
        assert np.array_equal(galaxies.experiment(entry | keys).read_maps(), SKY[1:] * [[1], [-1]])


@pytest.mark.parametrize("level", [{"rms": 3}, {"variance": np.full(NPIX, 9.0)}])
def test_a_run_of_q_and_u_says_whose_noise_it_gives(level):
    with pytest.raises(hl.InputError, match=r"maps\[0\].noise: the fields are QU.*polarisation.*temperature"):
        experiment({"noise": level}, fields="QU")
    np.testing.assert_allclose(variances({"noise": {"polarisation": level}}, fields="QU")[0], 9, rtol=1e-6)
    np.testing.assert_allclose(variances({"noise": {"temperature": level}}, fields="QU")[0], 18, rtol=1e-6)


def test_maps_at_two_frequencies_are_splits_only_if_they_say_so(tmp_path):
    files = [write(tmp_path / f"{ghz}.fits", SKY[0] + ghz, extra_header=[("FREQ", str(ghz))]) for ghz in (100, 353)]
    for maps in ([{"frequency": 100}, {"frequency": 353}], [{"file": file} for file in files]):
        with pytest.raises(hl.InputError, match="are at 100 and 353 GHz, but name no 'channel'"):
            experiment(maps=[STATED | entry for entry in maps])
        assert experiment(maps=[STATED | entry | {"channel": "cleaned"} for entry in maps]).channels == ("cleaned",)
    assert experiment(maps=[STATED | {"frequency": ghz} for ghz in (141.5, 144)]).channels == ("cmb",)


def test_samples_at_two_redshifts_are_not_splits(tmp_path):
    near = galaxies.COUNTS | {"redshifts": galaxies.REDSHIFTS}
    for far in (galaxies.COUNTS, galaxies.COUNTS | {"redshifts": galaxies.REDSHIFTS + np.array([0.5, 0])}):
        with pytest.raises(hl.InputError, match=r"redshifts.*'channel'"):
            galaxies.experiment(near, far)
    slices = [{"tracer": "counts", "catalogue": {"file": "c.csv", "select": {"z": [z, z + 1]}}} for z in (0, 1)]
    with pytest.raises(hl.InputError, match="select different objects, but name no 'channel'"):
        galaxies.experiment(*slices)


@pytest.mark.parametrize("channels", [("a", "a"), ("a", "b")])
def test_one_noisy_map_is_not_two(channels, tmp_path):
    path = write(tmp_path / "sky.fits", SKY[0])
    (tmp_path / "link.fits").symlink_to(path)
    shutil.copy(path, tmp_path / "copy.fits")

    def two_maps(second, **keys):
        files = path, tmp_path / second
        entries = [{"file": file, "channel": name} for file, name in zip(files, channels, strict=True)]
        return experiment(maps=[STATED | entry | keys for entry in entries])

    with pytest.raises(hl.InputError, match=r"maps\[0\] and maps\[1\] both read"):
        two_maps("link.fits")
    with pytest.raises(hl.InputError, match="hold the same values"):
        two_maps("copy.fits").read_maps()
    assert len(two_maps("link.fits", noise="none").read_maps()) == 2


def test_two_columns_of_one_file_are_two_maps(tmp_path):
    path = write(tmp_path / "halves.fits", [SKY[0], SKY[0] + 1], column_names=["A", "B"])
    maps = experiment(maps=[STATED | {"file": path, "column": column} for column in "AB"]).read_maps()
    np.testing.assert_allclose(maps[1] - maps[0], 1)


def test_a_map_that_seems_masked_goes_on_with_stored_operators_once_it_is_vouched_for(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    taper = apodise(small.experiment().analysis.survey.masks[0], 20)
    entry = small.ENTRY | {"unit": "uK", "file": write("sky.fits", taper * hl.simulate(small.experiment(), seed=1))}
    settings = {"lmax": 20, "bins": 6, "qml": False, "probes": "none", "mask": write("mask.fits", taper)}

    def exit_status(command, *options, **map_keys):
        (tmp_path / "e.yaml").write_text(yaml.safe_dump(settings | {"maps": [entry | map_keys]}))
        with pytest.raises(SystemExit) as stopped:
            main([command, "e.yaml", *options])
        return stopped.value.code

    assert exit_status("precompute") == 0
    assert exit_status("check") == 1
    assert exit_status("estimate", "--operators", "operators.h5") == 1
    assert "'premasked: false'" in capsys.readouterr().err
    assert exit_status("estimate", "--operators", "operators.h5", premasked=False) == 0


def test_a_quantity_is_read_in_its_unit():
    operators = small.operators()
    sky = hl.simulate(small.experiment(), seed=1)
    thermodynamic = u.def_unit("mK_CMB", 1e-3 * u.def_unit("K_CMB"))
    for quantity in (sky * 1e-6 * u.K, sky * 1e-3 * u.mK, sky * 1e-3 * thermodynamic):
        np.testing.assert_allclose(operators.estimate(quantity).vector, operators.estimate(sky).vector, rtol=1e-5)
    masked = operators.estimate(np.ma.array(sky * 1e-3 * u.mK))
    np.testing.assert_allclose(masked.vector, operators.estimate(sky).vector, rtol=1e-5)
    with pytest.raises(hl.InputError, match="The vector is in mK2"):
        masked.with_vector(masked.vector * u.mK**2)
    with pytest.raises(hl.InputError, match="Map 0 has the unit 'MJy / sr'"):
        operators.estimate(sky * u.MJy / u.sr)
    np.testing.assert_allclose(experiment({"file": SKY[0] * 1e-3 * u.mK}).read_maps(), SKY[0])
    with pytest.raises(hl.InputError, match="unit is K, but the array is in mK"):
        experiment({"file": SKY[0] * u.mK, "unit": "K"})
    for entry in ({"noise": {"rms": 3 * u.mK}}, {"noise": {"variance": MASK * u.K**2}}):
        with pytest.raises(hl.InputError, match=r"noise\..*it has the unit"):
            experiment(entry)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bins": 1e30}, "bins: 1e.30 will not do"),
        ({"bins": [2, 10**400]}, "bins: .* will not do"),
        ({"maps": [{"noise": {"rms": 1e100}}]}, r"noise.rms: 1e.100 is out of range"),
        ({"maps": [{"noise": {"rms": 1e-200}}]}, r"noise.rms: 1e-200 is out of range"),
        ({"maps": [{"noise": {"rms": 1, "knee": 1e15, "slope": -8}}]}, r"noise: its power reaches"),
        ({"maps": [{"tracer": "counts", "noise": {"per_arcmin2": 1e15}}]}, "objects a pixel"),
    ],
)
def test_a_number_that_no_map_could_have_is_refused(keys, message):
    with pytest.raises(hl.InputError, match=message):
        experiment(**keys)
