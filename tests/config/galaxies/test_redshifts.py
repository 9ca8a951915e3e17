"""Tables of dN / dz: their columns, histograms, and values below zero."""

import numpy as np
import pandas as pd
import pytest
import sacc
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

import hybrid_likelihood as hl
from hybrid_likelihood.theory.redshift_distribution import RedshiftDistribution, histogram_points
from tests.experiments.galaxies import COUNTS, experiment

Z = np.arange(0.025, 1.5, 0.05)
N = np.exp(-0.5 * ((Z - 0.7) / 0.15) ** 2)
COLUMNS = {"low": Z - 0.025, "high": Z + 0.025, "z": Z, "n": N, "row": np.arange(len(Z)), "other": N * Z**3}


def read_tracer(redshifts):
    return experiment(COUNTS | {"redshifts": redshifts}).analysis.fiducial.tracers[0]


def write(path, header, columns):
    if path.suffix == ".fits":
        Table(columns, names=header.split(",")).write(path)
    else:
        np.savetxt(path, np.transpose(columns), delimiter=",", header=header, comments="")
    return path


@pytest.mark.parametrize("suffix", [".csv", ".fits"])
@pytest.mark.parametrize(
    ("header", "contents", "column"),
    [
        ("z_lower,z_upper,n", "low high n", None),
        ("z_lo,z_up,nz", "low high n", None),
        ("dNdz,zmax,zmin", "n high low", None),
        ("n,z_phot", "n z", None),
        ("lenses,redshift", "n z", None),
        ("bin,z_phot,n", "row z n", None),
        ("z,n_err,n", "z other n", None),
        ("Z_LOW,Z_MID,Z_HIGH,BIN1,BIN2", "low z high other n", "bin2"),
    ],
)
def test_columns_are_found_by_their_names(tmp_path, suffix, header, contents, column):
    path = write(tmp_path / f"nz{suffix}", header, [COLUMNS[name] for name in contents.split()])
    tracer = read_tracer({"file": path, "column": column})
    np.testing.assert_allclose([tracer.z, tracer.n], [Z, N])


def test_the_row_numbers_of_pandas_are_left_out(tmp_path):
    pd.DataFrame({"z": Z, "lenses": N}).to_csv(tmp_path / "nz.csv")
    tracer = read_tracer(tmp_path / "nz.csv")
    np.testing.assert_allclose([tracer.z, tracer.n], [Z, N])


@pytest.mark.parametrize(
    ("header", "contents", "column", "message"),
    [
        ("Z_LOW,Z_MID,Z_HIGH,BIN1,BIN2", "low z high other n", None, "choose a 'column'"),
        ("a,b,c", "z other n", None, "choose a 'column'"),
        ("a,b,n", "other z n", None, "none is known as the redshift"),
        ("a,b,c", "low high n", 2, "edges of bins"),
        ("z_low,n", "low n", None, "only one edge"),
        ("z_phot,z_spec,n", "z high n", None, "several are a redshift"),
        ("z_low,z_high,n", "high low n", None, "do not overlap"),
        ("z,n", "z n", "z", "holds the redshifts"),
    ],
)
def test_columns_that_cannot_be_told_are_refused(tmp_path, header, contents, column, message):
    path = write(tmp_path / "nz.fits", header, [COLUMNS[name] for name in contents.split()])
    with pytest.raises(hl.InputError, match=message):
        read_tracer({"file": path, "column": column})


@pytest.mark.parametrize("dip", [-1e-17, -0.02])
def test_noise_below_zero_is_kept(dip):
    n = np.where(Z > 1.3, dip, N)
    np.testing.assert_array_equal(read_tracer(np.c_[Z, n]).n, n)


def test_a_distribution_that_is_largely_negative_is_refused():
    with pytest.raises(hl.InputError, match="negative values sum to"):
        read_tracer(np.c_[Z, N - 0.2])


@pytest.mark.parametrize(("name", "mean"), [("dndz", 0.7), ("count", 0.6)])
def test_numbers_of_objects_are_divided_by_the_widths_of_their_bins(tmp_path, name, mean):
    path = write(tmp_path / "nz.fits", f"z_min,z_max,{name}", [[0.4, 0.5], [0.5, 1.0], [1.0, 1.0]])
    assert read_tracer(path).mean_redshift == pytest.approx(mean, abs=0.002)


@pytest.mark.parametrize("header", ["z_low,z_high,n", "z_mid,n"])
def test_a_histogram_keeps_its_edges_in_the_estimate_and_in_sacc(tmp_path, header):
    edges = np.linspace(0.4, 0.65, 6)
    redshifts = [edges[:-1], edges[1:]] if "low" in header else [edges[:-1] + 0.025]
    path = write(tmp_path / "nz.fits", header, [*redshifts, np.ones(5)])
    survey = experiment(COUNTS | {"redshifts": path}, qml=False, weights=["equal"], probes="none")
    hl.precompute(survey).expected.save(tmp_path / "e.h5")
    exported = hl.export(hl.Estimate.load(tmp_path / "e.h5"), tmp_path / "e.fits")
    tracer = sacc.Sacc.load_fits(str(exported)).tracers["counts"]
    np.testing.assert_allclose(tracer.z[[0, -1]], [0.4, 0.65], atol=1e-3)
    assert (tracer.nz == 1).all()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.floats(0.01, 0.2), st.floats(0.1, 1), st.sampled_from([0, 0.05])), min_size=1, max_size=8))
def test_the_points_of_any_histogram_put_the_same_objects_into_each_bin(bins):
    widths, heights, gaps = np.transpose(bins)
    upper = 0.1 + np.cumsum(widths + gaps)
    lower = upper - widths
    distribution = RedshiftDistribution(*histogram_points(lower, upper, upper - widths / 2, heights))
    fractions = distribution.fractions(np.c_[lower, upper].ravel())[::2]
    np.testing.assert_allclose(fractions, widths * heights / (widths @ heights), atol=0.01)
