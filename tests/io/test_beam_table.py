"""Tables of beams."""

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from tests.config.files import LMAX, experiment, first_map
from tests.io.text_tables import ELL, save_columns

BEAM = hp.gauss_beam(np.radians(5), 100)


@pytest.mark.parametrize("lmin", [0, 1, 2])
def test_beam_tables_equal_the_gaussian(tmp_path, lmin):
    np.savetxt(tmp_path / "wmap.txt", np.c_[ELL, BEAM, 1e-3 * ELL][lmin : LMAX + 1], header="l, b_l and its error")
    np.savetxt(tmp_path / "plain.txt", BEAM)
    hp.write_cl(tmp_path / "beam.fits", BEAM)
    files = [{"file": path} for path in tmp_path.iterdir()]
    for beam in ({"fwhm_arcmin": 300}, BEAM, *files):
        transfer = first_map({"beam": beam, "pixel_window": False}).transfer(23)
        np.testing.assert_allclose(transfer[2:, 0], BEAM[2:24], rtol=2e-3)


def test_the_polarised_beam_is_healpy_s():
    transfer = first_map({"beam": {"fwhm_arcmin": 300}, "pixel_window": False}, fields="TQU").transfer(23).T
    np.testing.assert_allclose(transfer[:, 2:], hp.gauss_beam(np.radians(5), 23, pol=True).T[:3, 2:])


@pytest.mark.parametrize(
    ("beam", "message"), [(BEAM[:10], "ends at l = 9"), (100 * BEAM, "peaks at"), ({"fwhm_arcmin": 3600}, "falls to")]
)
def test_a_bad_beam_is_named(beam, message):
    with pytest.raises(hl.InputError, match=rf"maps\[0\].beam: .*{message}"):
        first_map({"beam": beam})


def test_a_beam_that_is_headed_as_a_square_or_by_spin(tmp_path):
    ell = ELL[:30]
    scalar = np.exp(-(ell**2) / 2000)
    tensor = np.exp(-(ell**2) / 900)
    with pytest.raises(hl.InputError, match="holds: wl"):
        experiment({"beam": save_columns(tmp_path, "Columns: l, b_l^2", ell, scalar**2)})
    entry = {"beam": save_columns(tmp_path, "l beam beam_spin2", ell, scalar, tensor), "pixel_window": False}
    fields = first_map(entry, fields="TQU").fields
    np.testing.assert_allclose([field.transfer[16] for field in fields], [scalar[16], tensor[16]])
