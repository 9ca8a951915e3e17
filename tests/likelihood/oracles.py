"""Finite differences and closed forms that the likelihood's tests share."""

import numpy as np

EVERY_KIND = "tt te ee bb tb eb"
UNEQUAL_MASKS = ((0, 0.9), (0.1, 1), (0.15, 0.85))  # for `closed_form.Channels`


def off_fiducial(estimate):
    """The fiducial that all pairs share, with a smooth ripple of 2%."""
    common = {key: cl for key, cl in estimate.fiducial.items() if " " not in key}
    return {key: cl * (1 + 0.02 * np.cos(np.arange(len(cl)) / 70)) for key, cl in common.items()}


def gradient_errors(likelihood, theory, step=1e-3):
    """The relative error of the gradient along every parameter, and along a rough and a smooth change of each spectrum.

    It is taken against central differences, at a point where no parameter has its default value.
    """
    rng = np.random.default_rng(0)
    parameters = {name: likelihood._observation.parameters[name] for name in likelihood.parameters}
    values = {name: parameter.value + parameter.step * rng.uniform(-1, 1) for name, parameter in parameters.items()}
    gradient = likelihood.gradient(theory, **values)
    assert gradient.value == likelihood(theory, **values) > -np.inf

    def relative_error(slope, raised, lowered):
        difference = (raised - lowered) / (2 * step)
        return abs(slope - difference) / (abs(difference) + 1e-3)

    errors = {}
    for name, parameter in parameters.items():
        raised = likelihood(theory, **values | {name: values[name] + step * parameter.step})
        lowered = likelihood(theory, **values | {name: values[name] - step * parameter.step})
        errors[name] = relative_error(parameter.step * gradient.parameters[name], raised, lowered)
    for key, cl in theory.items():
        shapes = {"rough": rng.standard_normal(len(cl)), "smooth": np.cos(np.arange(len(cl)) / 90)}
        for label, shape in shapes.items():
            change = 0.01 * shape * np.abs(cl)
            raised = likelihood(theory | {key: cl + step * change}, **values)
            lowered = likelihood(theory | {key: cl - step * change}, **values)
            errors[f"{label} {key}"] = relative_error(gradient.theory[key] @ change, raised, lowered)
    return errors


def assert_gradient_is_right(likelihood, theory, tolerance, step=1e-3):
    errors = gradient_errors(likelihood, theory, step)
    failures = {direction: error for direction, error in errors.items() if not error < tolerance}
    assert not failures, failures


def gaussian_log_likelihood(residual, covariance):
    return -0.5 * residual @ np.linalg.solve(covariance, residual)


def wishart_log_likelihood(channels, seed, theory, fields=slice(None), bands=slice(None)):
    """The exact ln L on the full sky of some of the `fields` of `closed_form.Channels`, in some bands."""
    model = channels.total(theory)
    data = np.zeros_like(model)
    data[:, channels.x, channels.y] = data[:, channels.y, channels.x] = channels.measured(seed)
    ratio = np.linalg.solve(model[:, fields][:, :, fields], data[:, fields][:, :, fields])
    _, log_determinant = np.linalg.slogdet(ratio)
    terms = (2 * channels.ell + 1) * (np.trace(ratio, 0, 1, 2) - log_determinant - ratio.shape[1])
    return -0.5 * terms[bands].sum()


def rotation_matrix(degrees):
    """What a rotation of the polarisation does to (T, E, B)."""
    cosine = np.cos(np.radians(2 * degrees))
    sine = np.sin(np.radians(2 * degrees))
    return np.array([[1, 0, 0], [0, cosine, -sine], [0, sine, cosine]])
