"""The triangle plot of Gaussian forecasts."""

import numpy as np

from hybrid_likelihood.forecasting.files import write_triangle
from hybrid_likelihood.forecasting.result import Forecast
from hybrid_likelihood.forecasting.triangle import triangle_figure

CHI2_OF_CONTOURS = (5.991, 2.279)  # that hold 95% and 68% in two dimensions


def gaussian_forecast(covariance):
    """A forecast about p_0 = 1, p_1 = 2, and so on."""
    values = {f"p_{number}": 1.0 + number for number in range(len(covariance))}
    return Forecast(values, covariance, covariance, None, None, None)


def scale_from_ticks(axis):
    """The function from a position in the first panel along an axis to the value that its tick labels give."""
    positions = axis.get_ticklocs()
    values = np.array([float(label.get_text()) for label in axis.get_ticklabels()])
    return np.polynomial.Polynomial.fit(positions[positions < 1], values[positions < 1], 1)


def test_the_contours_are_those_of_the_gaussian_as_the_ticks_read():
    covariance = np.array([[0.04, -0.9], [-0.9, 25]])
    axes = triangle_figure({"a": gaussian_forecast(covariance)}, ["p_0", "p_1"]).axes[0]
    to_p0 = scale_from_ticks(axes.xaxis)
    to_p1 = scale_from_ticks(axes.yaxis)
    for contours, chi2 in zip(axes.collections[:2], CHI2_OF_CONTOURS, strict=True):
        x, y = contours.get_paths()[0].vertices.T
        offsets = np.column_stack([to_p0(x) - 1, to_p1(y) - 2])
        np.testing.assert_allclose(np.sum(offsets @ np.linalg.inv(covariance) * offsets, axis=1), chi2, rtol=1e-3)


def test_thirty_parameters_are_drawn_in_one_pair_of_axes():
    """Matplotlib is very slow to lay out a pair of axes for each of hundreds of panels."""
    result = gaussian_forecast(np.eye(30) + 0.5)
    (axes,) = triangle_figure({"a": result}, list(result.values)).axes
    assert len(axes.collections[0].get_paths()) == 30 * 29 // 2


def test_the_file_shows_only_the_parameters_that_the_forecasts_share(tmp_path):
    results = {"two": gaussian_forecast(np.eye(2)), "three": gaussian_forecast(np.eye(3))}
    drawing = write_triangle(results, tmp_path / "triangle.svg").read_text()
    assert "<!-- p_1 -->" in drawing
    assert "<!-- p_2 -->" not in drawing
