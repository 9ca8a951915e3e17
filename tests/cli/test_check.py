"""The check command."""

import re

import healpy as hp
import matplotlib.image
import numpy as np
import pytest
import yaml

import hybrid_likelihood as hl
from hybrid_likelihood.plotting.projection import View
from hybrid_likelihood.sphere.pixels.grids import healpix
from tests.config.files import completed, write
from tests.experiments import small


def write_experiment(folder, maps, **keys):
    (folder / "e.yaml").write_text(yaml.safe_dump(small.SETTINGS | {"maps": maps} | keys))


def test_check_says_what_it_understood_and_draws_it(run, folder):
    sky = hl.simulate(small.experiment(), seed=1)
    mask = np.arange(3072) >= 768
    options = dict(nest=True, coord="G", column_names=["N_OBS", "TEMPERATURE"], column_units=["counts", "mK"])
    write(folder / "sky.fits", [np.ones_like(sky), hp.reorder(sky, r2n=True) / 1e3], **options)
    entry = small.ENTRY | {"file": "sky.fits", "noise": {"uK_arcmin": 5000}}
    write_experiment(folder, [entry], mask=write(folder / "mask.fits", mask))
    report = run("check e.yaml -o pictures")
    for words in (
        "sky.fits: column TEMPERATURE as T; nside 16, NESTED, galactic coordinates",
        "unit: mK",
        "75.0% of the sky is kept",
        "FWHM 240 arcmin",
        "T: 5000 uK arcmin",
        "QML: to l = 10",
        "time: roughly",
        "memory: about",
        "Found no fault",
    ):
        assert words in report
    images = {path.name: matplotlib.image.imread(path) for path in (folder / "pictures").iterdir()}
    assert {name for name, image in images.items() if image.std() > 0.05} == {"check_maps_0.png", "check_weights_0.png"}


@pytest.mark.usefixtures("blank_plots")
def test_check_shows_every_fault_and_warning_after_all_that_it_could_read(run, folder):
    write(folder / "sky.fits", hl.simulate(small.experiment(), seed=1))
    files = [{"file": "sky.fits", "unit": "mK"}, {"file": "sky.fits"}, {"file": "later.fits"}]
    write_experiment(folder, [*map(completed, files), {}])
    report = run("check e.yaml -o pictures", status=1)
    for words in (
        "maps[0]: ",
        "read in mK, has an rms",
        "maps[1]: ",
        "does not give its unit",
        "later.fits does not exist yet",
        "Aliasing",
        "Plan",
    ):
        assert words in report
    assert report.count("free of noise") == 1
    write_experiment(folder, [{"beam": "absent.txt"}], mask=write(folder / "mask.fits", np.ones(3072)))
    report = run("check e.yaml", status=1)
    assert "mask.fits: column T" in report
    assert "absent.txt is not a file" in report


def test_noise_that_is_to_be_measured_gets_a_rough_level(run, folder):
    noisy_entry = small.ENTRY | {"noise": {"uK_arcmin": 5000}}
    splits = hl.simulate(small.experiment().replace(maps=[noisy_entry] * 2), seed=1)
    files = [write(folder / f"{number}.fits", split, column_units="uK") for number, split in enumerate(splits)]
    write_experiment(folder, [small.ENTRY | {"file": file, "noise": "auto"} for file in files])
    level = re.search(r"T: (\S+) uK arcmin", run("check e.yaml"))[1]
    assert float(level) == pytest.approx(5000, rel=3 / np.sqrt(2 * 2500))


@pytest.mark.usefixtures("blank_plots")
def test_check_takes_channels_and_polarisation(run, channels):
    run("simulate c.yaml -o sky.fits")
    assert "for 3 pairs of channels" in run("check c.yaml -o pictures")
    assert len(list((channels / "pictures").iterdir())) == 4


def test_the_pictures_are_oriented_as_healpy_s():
    values = np.arange(3072.0)
    theirs = hp.projector.MollweideProj(xsize=600).projmap(values, lambda *v: hp.vec2pix(16, *v))[::-1]
    ours = View.of(healpix(16), np.ones(3072))(values)
    assert np.mean(ours == theirs, where=np.isfinite(theirs)) > 0.75
    assert np.mean(ours[:, ::-1] == theirs) < 0.1


def test_a_patch_fills_its_picture_with_north_up_and_east_to_the_left():
    lon, lat = hp.pix2ang(64, np.arange(49152), lonlat=True)
    mask = hp.ang2vec(lon, lat, lonlat=True) @ hp.ang2vec(50, -40, lonlat=True) > np.cos(np.radians(10))
    view = View.of(healpix(64), mask)
    assert np.isfinite(view(lon, mask)).mean() > 0.6
    assert np.nanmean(np.diff(view(lon, mask), axis=1)) < -0.02
    assert np.nanmean(np.diff(view(lat, mask), axis=0)) < -0.02
