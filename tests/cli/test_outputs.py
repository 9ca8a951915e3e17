"""No command replaces an input or a file that it did not write, and each replaces its own earlier output."""

import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
import yaml
from astropy.io import fits
from matplotlib.figure import Figure

import hybrid_likelihood as hl
from hybrid_likelihood.cli import main
from hybrid_likelihood.plotting.figures import FORMATS, save_figure

MAP = {"file": "sky.fits", "beam": "none", "noise": {"rms": 5}}
SETTINGS = {"nside": 4, "lmax": 7, "signal_lmax": 7, "mask": "none", "qml": False, "probes": "none", "maps": [MAP]}


def write_experiment(name, **keys):
    Path(name).write_text(yaml.safe_dump(SETTINGS | keys))


@pytest.fixture(scope="module")
def template_folder(tmp_path_factory):
    """A tiny e.yaml, with its sky.fits and operators.h5."""
    path = tmp_path_factory.mktemp("template")
    with chdir(path):
        write_experiment("e.yaml")
        with pytest.raises(SystemExit):
            main(["simulate", "e.yaml", "-o", "sky.fits"])
        hl.precompute(hl.Experiment.from_yaml("e.yaml")).save("operators.h5")
    return path


@pytest.fixture
def folder(template_folder, tmp_path, monkeypatch):
    """A current folder that holds a copy of those files."""
    shutil.copytree(template_folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def assert_refused(run, line, message):
    """Check that a command fails with a message, and changes no file."""
    before = contents()
    assert message in run(line, status=1)
    assert contents() == before


@pytest.mark.parametrize(
    "line",
    [
        "check e.yaml -o out",
        "precompute e.yaml -o out/o.h5",
        "estimate e.yaml -o out/e.h5 --operators operators.h5",
        "simulate e.yaml -o out -n 2",
        "simulate e.yaml -o out/powers.h5 -n 2 --operators operators.h5",
        "validate e.yaml -o out -n 20 --operators operators.h5",
        "forecast e.yaml -o out --parameters A_planck --operators operators.h5",
        "plot operators.h5 -o out --format svg",
        "export operators.h5 -o out/bands.txt",
        "export operators.h5 -o out/bands.fits",
    ],
)
@pytest.mark.usefixtures("blank_plots")
def test_a_command_replaces_its_own_files_and_none_of_the_user_s(run, line):
    run(line)
    run(line)
    for path in sorted(Path("out").iterdir()):
        shutil.rmtree("out")
        path.parent.mkdir()
        path.write_text("# x y\n1 2\n3 4\n")
        assert_refused(run, line, f"{path} exists and is not")


@pytest.mark.parametrize("suffix", FORMATS)
def test_our_plots_are_told_from_the_user_s(tmp_path, suffix):
    for _ in range(2):
        save_figure(Figure(), tmp_path / f"ours.{suffix}")
    Figure().savefig(tmp_path / f"theirs.{suffix}")
    with pytest.raises(hl.InputError, match="is not marked as a plot of hybrid-likelihood"):
        save_figure(Figure(), tmp_path / f"theirs.{suffix}")


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("powers.h5.resume", "simulate e.yaml -o powers.h5"),
        ("powers.h5.resume-operators", "estimate e.yaml --maps sky.fits -o powers.h5"),
        ("skies.resume", "simulate e.yaml -o ."),
        ("cobaya.log", "demo -o ."),
        ("chains/demo.1.txt", "demo -o ."),
    ],
)
def test_working_files_replace_none_of_the_user_s(run, name, line):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text("one line\n")
    assert_refused(run, line, f"{name} exists and is not")


def test_tidying_up_deletes_no_input_and_no_file_of_the_user_s(run):
    Path("sky.fits.resume").write_text("one line\n")
    shutil.copy("operators.h5", "powers.h5.resume-operators")
    run("simulate e.yaml -o sky.fits")
    run("simulate e.yaml -o powers.h5 --operators powers.h5.resume-operators")
    assert Path("sky.fits.resume").exists()
    assert Path("powers.h5.resume-operators").exists()


def test_our_own_files_are_kept_while_they_are_inputs(run):
    run("simulate e.yaml -o noise -n 40 --no-signal")
    run("simulate e.yaml -o template.fits --seed 3")
    Path("link.fits").symlink_to("template.fits")
    write_experiment("n.yaml", templates=["link.fits"], maps=[MAP | {"noise": {"simulations": "noise"}}])
    for output in ("noise", "noise/another.fits", "template.fits"):
        assert_refused(run, f"simulate n.yaml -o {output}", "is also an input")
    before = Path("sky.fits").read_bytes()
    run("simulate n.yaml -o sky.fits --seed 2")
    assert Path("sky.fits").read_bytes() != before


def test_an_export_that_became_the_fiducial_is_kept(run):
    run("export operators.h5 -o estimate.txt")
    write_experiment("f.yaml", fiducial="estimate.txt")
    run("estimate f.yaml")
    assert_refused(run, "export estimate.h5", "is also an input")
    assert_refused(run, "export estimate.h5 -o operators.h5 --format text", "is not an exported table")


@pytest.mark.parametrize("change", ["--no-signal", "--noise-scale 2", "--seed 1"])
def test_the_skies_of_two_runs_in_one_folder_are_not_mixed(run, change):
    run("simulate e.yaml -n 12")
    assert "two runs of 'simulate'" in run(f"simulate e.yaml -n 2 {change}")
    line = "estimate e.yaml --operators operators.h5 -o powers.h5 --maps"
    assert_refused(run, f"{line} skies", "skies/sky_00000.fits and skies/sky_00002.fits are from two runs")
    with pytest.raises(hl.InputError, match="two runs"):
        hl.Experiment.from_dict(SETTINGS | {"maps": [MAP | {"noise": {"simulations": "skies"}}]})
    run(f"{line} skies/sky_0000[01].fits")
    assert len(hl.BandPowers.load("powers.h5")) == 2


def test_skies_that_were_made_alike_one_by_one_are_one_set(run):
    for seed in range(3):
        run(f"simulate e.yaml -o skies/sky_{seed:05d}.fits --seed {seed}")
    run("estimate e.yaml --operators operators.h5 -o powers.h5 --maps skies")
    experiment = hl.Experiment.from_yaml("e.yaml")
    operators = hl.Operators.load("operators.h5")
    expected = [operators.estimate(hl.simulate(experiment, seed=seed), check=False).vector for seed in range(3)]
    np.testing.assert_allclose(hl.BandPowers.load("powers.h5").vectors, expected)


def test_the_maps_of_one_sky_hold_one_signal(run):
    write_experiment("splits.yaml", maps=[MAP | {"file": None}] * 2)
    for name, options in {"a": "--seed 1", "b": "--seed 2", "c": "--no-signal", "d": "--no-signal --seed 3"}.items():
        run(f"simulate splits.yaml -n 2 -o {name} {options}")
    line = "estimate splits.yaml -o powers.h5 --maps {}/map0 --maps {}/map1"
    for other in "bc":
        assert_refused(run, line.format("a", other), "with different signals")
    run(line.format("c", "d"))


def test_a_map_that_was_made_from_a_simulation_is_the_user_s(run):
    run("simulate e.yaml -o first.fits")
    with fits.open("first.fits") as hdus:
        hdus[1].data.field(0)[0] += 1
        hdus.writeto("mine.fits")
    assert_refused(run, "simulate e.yaml -o mine.fits", "is not a simulation")
    run("simulate e.yaml -o first.fits")


@pytest.mark.parametrize("output", ["skies", "powers.h5"])
def test_more_skies_than_a_run_can_hold_are_refused(run, output):
    assert "the limit is 1000000" in run(f"simulate e.yaml -n 1000000000 -o {output}", status=1)
