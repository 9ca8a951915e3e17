"""The export as a text table."""

import numpy as np

import hybrid_likelihood as hl
from tests.experiments import small
from tests.oracles.closed_form import Channels


def test_it_holds_d_l_and_its_errors(tmp_path):
    estimate = small.estimate()
    ell, dl, lower_error, upper_error = np.loadtxt(hl.export(estimate, tmp_path / "ours.txt")).T
    to_dl = ell * (ell + 1) / (2 * np.pi)
    np.testing.assert_allclose(dl, to_dl * estimate.cl["tt"], rtol=1e-8)
    np.testing.assert_allclose(lower_error, to_dl * estimate.errors["tt"], rtol=1e-8)
    np.testing.assert_array_equal(upper_error, lower_error)


def test_it_names_each_pair_and_is_nan_outside_a_range(tmp_path):
    estimate = Channels(masks=[(0, 1)] * 2, names=("090", "143")).estimate(1)
    path = hl.export(estimate, tmp_path / "ours.txt", ranges={"090 x 143": {"lmax": 10}})
    comments = [line for line in path.read_text().splitlines() if line.startswith("#")]
    headings = comments[-1].removeprefix("#").split()
    columns = dict(zip(headings, np.loadtxt(path).T, strict=True))
    ell = columns["l"]
    to_dl = np.where(ell <= 10, ell * (ell + 1) / (2 * np.pi), np.nan)
    np.testing.assert_allclose(columns["090x143_TT"], to_dl * estimate.cl["090 x 143 tt"], rtol=1e-8)
    np.testing.assert_allclose(columns["+d090x143_TT"], to_dl * estimate.errors["090 x 143 tt"], rtol=1e-8)
    assert np.isfinite(columns["143x143_TT"]).all()
