"""Headers and cells that are not one plain word for each column."""

import numpy as np
import pytest
from astropy.table import Table

import hybrid_likelihood as hl
from tests.config.files import SKY, experiment, first_map
from tests.experiments import galaxies

GHZ = np.linspace(200, 260, 61)
RESPONSE = np.exp(-(((GHZ - 225) / 18) ** 4))
ELL = np.arange(30.0)


def saved(folder, header, *columns):
    np.savetxt(folder / "table.txt", np.transpose(columns), header=header)
    return str(folder / "table.txt")


def converted(bandpass):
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
    bandpass = saved(tmp_path, header, GHZ / ghz_per_unit, RESPONSE)
    np.testing.assert_allclose(converted(bandpass), converted(np.c_[GHZ, RESPONSE]))


def test_a_bandpass_that_may_be_in_terahertz_must_say_so(tmp_path):
    with pytest.raises(hl.InputError, match=r"up to only 0\.26, and no unit"):
        converted(saved(tmp_path, "", GHZ / 1e3, RESPONSE))


def test_a_beam_that_is_headed_as_a_square_or_by_spin(tmp_path):
    scalar = np.exp(-(ELL**2) / 2000)
    tensor = np.exp(-(ELL**2) / 900)
    with pytest.raises(hl.InputError, match="holds: wl"):
        experiment({"beam": saved(tmp_path, "Columns: l, b_l^2", ELL, scalar**2)})
    entry = {"beam": saved(tmp_path, "l beam beam_spin2", ELL, scalar, tensor), "pixel_window": False}
    fields = first_map(entry, fields="TQU").fields
    np.testing.assert_allclose([field.transfer[16] for field in fields], [scalar[16], tensor[16]])


def test_the_noise_of_the_lensing_potential_is_not_the_convergences(tmp_path):
    entry = {"tracer": "convergence", "noise": {"spectrum": saved(tmp_path, "L nl_pp", ELL, 1e-7 + 0 * ELL)}}
    with pytest.raises(hl.InputError, match="lensing potential"):
        galaxies.experiment(entry)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("zlow zhigh n(z) Nbin", "choose a 'column'"),
        ("zlow zhigh nbar Vol", "comoving volume"),
        ("zlow zhigh N Vol", "could be a count or dN / dz"),
    ],
)
def test_a_number_in_a_volume_or_in_a_bin_is_not_dndz(header, message, tmp_path):
    edges = np.array([0.1, 0.2, 0.3, 0.5, 0.8, 1.2])
    table = saved(tmp_path, header, edges[:-1], edges[1:], [5, 9, 4, 2, 0.5], [1, 4, 9, 30, 80])
    redshifts = {"file": table, "column": "nbar"} if "nbar" in header else table
    with pytest.raises(hl.InputError, match=message):
        galaxies.experiment(galaxies.COUNTS | {"redshifts": redshifts})


def used(path, **keys):
    entry = {"tracer": "counts", "catalogue": {"file": path, **keys}, "pixel_window": False}
    return galaxies.experiment(entry, mask="none").read_maps().sum()


def objects(labels):
    return Table({"ra": np.linspace(30, 300, len(labels)), "label": labels, "dec": np.linspace(-50, 50, len(labels))})


def test_a_mark_within_a_cell_starts_no_comment(tmp_path):
    objects(["Field 1 #a", "Field 1", "50 % sure", "3 ! check"]).write(tmp_path / "c.csv")
    assert used(tmp_path / "c.csv") == 4
    assert used(tmp_path / "c.csv", select={"label": "Field 1"}) == 1


def test_words_that_spell_numbers_stay_words(tmp_path):
    objects(["01", "1", "1", "2", "3", "3", "3", "3"]).write(tmp_path / "c.fits")
    assert used(tmp_path / "c.fits", select={"label": "01"}) == 1
    assert used(tmp_path / "c.fits", select={"label": ["1", "3"]}) == 6


def test_positions_of_another_equinox_are_refused(tmp_path):
    rows = objects(["a", "b"])
    rows.meta["EQUINOX"] = 1950.0
    rows.write(tmp_path / "c.fits")
    with pytest.raises(hl.InputError, match="equinox 1950"):
        used(tmp_path / "c.fits")
