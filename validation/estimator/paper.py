"""The figures of Efstathiou (2004), redrawn into docs/figures. HEALPix pixels stand in for its igloo ones."""

from collections import defaultdict
from typing import NamedTuple

import healpy
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import hybrid_likelihood as hl
from benchmarks.inputs import paper_settings
from hybrid_likelihood.noise.scan import planck_like_hits, scan_rings
from hybrid_likelihood.plotting.estimate import draw_spectrum
from hybrid_likelihood.plotting.figures import multipole_axis, new_figure
from hybrid_likelihood.spectra.theory import dl_factor
from hybrid_likelihood.sphere.coupling.matrices import xi_matrix
from validation.estimator.calibration import summarise
from validation.tools import cases
from validation.tools.cases import NOISY, operators_for, redraw
from validation.tools.scorecard import Scorecard
from validation.tools.statistics import correlation_matrix, simulations, standard_deviations

SEED = 2004
N_SIMULATIONS = 1000
N_LOW_RESOLUTION_SIMULATIONS = 5000
#: The quadrupole D_2 of the paper's theory, in uK^2.
PAPER_QUADRUPOLE = 1123

ELL_LABEL = r"multipole $\ell$"


class ComponentSpectra(NamedTuple):
    """The spectra of many simulations by the name of the component, each with shape (n_simulations, n_ell)."""

    deconvolved: dict[str, np.ndarray]  # which also holds "hybrid"
    convolved: dict[str, np.ndarray]
    convolved_models: dict[str, hl.Estimate]  # one estimate of each, for its windows and its covariance


def write(figure: Figure, name: str) -> None:
    redraw(figure, f"paper_{name}", dpi=90)


def simulate_components(experiment: hl.Experiment, operators: hl.Operators, count: int) -> ComponentSpectra:
    deconvolved = defaultdict(list)
    convolved = defaultdict(list)
    for sky in simulations(experiment, count, SEED):
        estimate = operators.estimate(sky, check=False)
        deconvolved["hybrid"].append(estimate.vector)
        convolved_estimates = operators.convolved(sky)
        for name, convolved_estimate in convolved_estimates.items():
            deconvolved[name].append(estimate.components[name].vector)
            convolved[name].append(convolved_estimate.vector)
    return ComponentSpectra(
        deconvolved={name: np.array(vectors) for name, vectors in deconvolved.items()},
        convolved={name: np.array(vectors) for name, vectors in convolved.items()},
        convolved_models=convolved_estimates,
    )


def sharp_mask_covariance(experiment: hl.Experiment) -> np.ndarray:
    """Return the paper's equation 15a, 2 C_l C_l' Xi(l, l'), from l = 2.

    It approximates the covariance of the convolved spectrum, for a sharp mask and no noise.
    """
    lmax = experiment.lmax
    (observed,) = experiment.analysis.survey
    cl = experiment.analysis.fiducial.signal_level(observed, lmax)[:, 0]
    mask_spectrum = healpy.anafast(observed.masks[0], iter=0)
    covariance = 2 * np.outer(cl, cl) * xi_matrix(mask_spectrum, lmax, lmax)
    return covariance[2:, 2:]


def three_columns() -> tuple[Figure, np.ndarray]:
    """Return a new figure, and its three columns of two panels."""
    figure = new_figure(13, 6)
    return figure, np.transpose(figure.subplots(2, 3))


def draw_covariances(
    column: np.ndarray, ell: np.ndarray, vectors: np.ndarray, models: dict[str, np.ndarray], title: str
) -> None:
    """Draw the simulations' scatter over each model's error, and below it the correlation of l with l + 2."""
    upper, lower = column
    sample_covariance = np.cov(vectors.T)
    scatter = standard_deviations(sample_covariance)
    lower.plot(ell[:-2], correlation_matrix(sample_covariance).diagonal(2), ".", ms=3, label="simulations", color="0.5")
    for name, covariance in models.items():
        upper.plot(ell, scatter / standard_deviations(covariance), ".-", ms=3, lw=0.6, label=name)
        lower.plot(ell[:-2], correlation_matrix(covariance).diagonal(2), "-", ms=3, label=name)

    upper.axhline(1, color="0.3", lw=0.7)
    upper.set(title=title, ylabel="scatter / model's error", ylim=(0.7, 1.3))
    lower.set(ylabel=r"correlation of $\ell$ and $\ell + 2$", xlabel=ELL_LABEL)
    for axes in column:
        multipole_axis(axes, ell[-1])
        axes.legend(frameon=False, fontsize="small")


def draw_mean(axes: Axes, ell: np.ndarray, vectors: np.ndarray, expected_cl: np.ndarray, title: str) -> None:
    axes.plot(ell, dl_factor(ell) * vectors.mean(axis=0), ".", ms=3, label=f"mean of {len(vectors)} skies")
    axes.plot(ell, dl_factor(ell) * expected_cl, lw=1, label="expected")
    axes.set(title=title, xlabel=ELL_LABEL, ylabel=r"$D_\ell$ [$\mu$K$^2$]")
    axes.legend(frameon=False)
    multipole_axis(axes, 200)


def degree_beam() -> None:
    """Draw figures 1, 2, 12 and 13: the means and covariances of PCL estimates, with a beam of one degree."""
    clean = cases.experiment(10, "none", weights=["equal"], qml=False)
    operators = operators_for("paper_clean", clean)
    ell = operators.expected.ell
    spectra = simulate_components(clean, operators, N_SIMULATIONS)
    convolved_model = spectra.convolved_models["equal"]

    figure = new_figure(10, 3.6)
    left, right = figure.subplots(1, 2)
    draw_mean(left, ell, spectra.convolved["equal"], convolved_model.predict(clean.fiducial)["tt"], "convolved")
    draw_mean(right, ell, spectra.deconvolved["equal"], operators.expected.predict(clean.fiducial)["tt"], "deconvolved")
    write(figure, "01_means")

    figure, columns = three_columns()
    models = {"ours": convolved_model.covariance, "equation 15a": sharp_mask_covariance(clean)}
    draw_covariances(columns[0], ell, spectra.convolved["equal"], models, "Figure 2: no noise")

    noisy = cases.experiment(10, NOISY, weights=["equal", {"inverse_variance": 0}], qml=False)
    spectra = simulate_components(noisy, operators_for("paper_noisy", noisy), N_SIMULATIONS)
    titles = ("Figure 12: noisy, equal weights", "Figure 13: noisy, inverse variance")
    for column, name, title in zip(columns[1:], spectra.convolved, titles, strict=True):
        models = {"ours": spectra.convolved_models[name].covariance}
        draw_covariances(column, ell, spectra.convolved[name], models, title)
    write(figure, "02_covariances")


def quadrupole(card: Scorecard, experiment: hl.Experiment, spectra: ComponentSpectra) -> None:
    """Draw figure 6: the estimates of the quadrupole, against that of each simulation's whole sky."""
    (observed,) = experiment.analysis.survey
    transfer = observed.fields[0].transfer[2]
    whole_skies = simulations(experiment, N_LOW_RESOLUTION_SIMULATIONS, SEED)
    smoothed_cl = np.array([healpy.anafast(sky, lmax=2)[2] for sky in whole_skies])
    true_dl = dl_factor(2) * smoothed_cl / transfer**2

    def draw(axes: Axes, name: str, title: str, paper_rms: float, target: tuple[float, float]) -> None:
        estimated_dl = dl_factor(2) * spectra.deconvolved[name][:, 0]
        scatter = np.std(estimated_dl - true_dl)
        axes.plot(true_dl[:2000], estimated_dl[:2000], ".", ms=2)
        axes.set_title(f"{title}: rms {scatter:.0f} (paper: {paper_rms})")
        axes.set(xlabel=r"the sky's own $D_2$ [$\mu$K$^2$]", ylabel="estimate")
        card.check(f"quadrupole, {name}: rms {scatter:.0f} uK^2; over the paper's", scatter / paper_rms, *target)

    figure = new_figure(8, 3.9)
    left, right = figure.subplots(1, 2)
    draw(left, "equal", "PCL", paper_rms=262, target=(0.9, 1.1))
    draw(right, "qml", "QML", paper_rms=68, target=(0, 1))
    write(figure, "06_quadrupole")


def low_resolution(card: Scorecard) -> None:
    """Draw figures 3 to 6, with a beam of seven degrees. The fiducial is scaled to the paper's quadrupole.

    The nside is 32. At 16 the pixels would widen the cut to 10.8 degrees, and the scatter with it.
    """
    unscaled = cases.experiment(10, "none", nside=32, signal_lmax=60, lmax=30, fwhm_arcmin=420, weights=["equal"])
    cl = unscaled.fiducial["tt"]
    experiment = unscaled.replace(fiducial={"tt": cl * PAPER_QUADRUPOLE / (dl_factor(2) * cl[2])})
    operators = hl.precompute(experiment)
    spectra = simulate_components(experiment, operators, N_LOW_RESOLUTION_SIMULATIONS)
    ell = operators.expected.ell
    components = operators.expected.components

    figure, columns = three_columns()
    models = {"exact": spectra.convolved_models["equal"].covariance, "equation 15a": sharp_mask_covariance(experiment)}
    draw_covariances(columns[0], ell, spectra.convolved["equal"], models, "Figure 3: convolved PCL")
    models = {"exact": components["equal"].covariance}
    draw_covariances(columns[1], ell, spectra.deconvolved["equal"], models, "Figure 4: deconvolved PCL")
    models = {"exact": components["qml"].covariance}
    draw_covariances(columns[2], ell, spectra.deconvolved["qml"], models, "Figure 5: QML")
    write(figure, "03_low_multipoles")

    quadrupole(card, experiment, spectra)


def noise_free_hybrid() -> None:
    """Draw figures 8 to 10: the hybrid of one PCL estimate and the QML."""
    experiment = cases.experiment(10, "none", weights=["equal"], qml={"lmax": 20})
    operators = operators_for("paper_hybrid", experiment)
    expected = operators.expected
    vectors = simulate_components(experiment, operators, N_SIMULATIONS).deconvolved

    figure, columns = three_columns()
    upper, lower = columns[0]
    draw_spectrum(upper, lower, expected.with_vector(vectors["hybrid"][0]), "tt", experiment.fiducial, label="theory")
    upper.set_title("Figure 8: one sky")
    models = {"ours": expected.components["equal"].covariance}
    draw_covariances(columns[1], expected.ell, vectors["equal"], models, "Figure 9: PCL alone")
    draw_covariances(columns[2], expected.ell, vectors["hybrid"], {"ours": expected.covariance}, "Figure 10: hybrid")
    write(figure, "08_hybrid")


def scan(card: Scorecard) -> None:
    """Draw figure 11, the hit counts, and show how counting discrete samples lowers their least value."""
    nside = 128
    hits = planck_like_hits(nside)
    longitude, latitude = np.meshgrid(np.linspace(-np.pi, np.pi, 720), np.linspace(-np.pi / 2, np.pi / 2, 360))
    pixels = healpy.ang2pix(nside, np.pi / 2 - latitude, -longitude)
    figure = new_figure(7, 3.6)
    axes = figure.add_subplot(projection="mollweide", xticks=[], yticks=[])
    image = axes.pcolormesh(longitude, latitude, hits[pixels], norm="log")
    figure.colorbar(image, label="hits over their mean", shrink=0.8)
    write(figure, "11_hits")

    card.note(f"hits of the continuous scan: {hits.min():.3f} to {hits.max():.1f}")
    for samples in (2000, 3000, 4000):
        x, y, z = scan_rings(samples, samples).reshape(-1, 3).T
        counts = np.bincount(healpy.vec2pix(nside, x, y, z), minlength=hits.size)
        card.note(f"counted from {samples} rings of {samples} samples: least {counts.min() / counts.mean():.3f}")


def last_example(card: Scorecard) -> None:
    """Draw figures 14 and 15: the hybrid of two PCL estimates and the QML, at nside 512."""
    experiment = hl.Experiment.from_dict(paper_settings())
    operators = operators_for("paper_last", experiment)
    estimate = operators.estimate(hl.simulate(experiment, seed=SEED))

    figure = new_figure(13, 5)
    (error_axes, spectrum_axes), (share_axes, residual_axes) = figure.subplots(2, 2, height_ratios=[2, 1])
    for name, component in estimate.components.items():
        hybrid_errors = estimate.errors["tt"][: len(component.ell)]
        error_axes.plot(component.ell, component.errors["tt"] / hybrid_errors, label=name)
        share_axes.plot(estimate.ell, estimate.shares[name])
    error_axes.set(title="Figure 14: the weights", ylabel="error over the hybrid's")
    error_axes.legend(frameon=False)
    share_axes.set(ylabel="share", xlabel=ELL_LABEL)
    multipole_axis(error_axes, 1000)
    multipole_axis(share_axes, 1000)
    draw_spectrum(spectrum_axes, residual_axes, estimate, "tt", experiment.fiducial, label="theory")
    spectrum_axes.set(title="Figure 15: one sky", ylim=(-500, 7500))
    write(figure, "14_last_example")

    summarise(card, "nside 512", hl.validate(experiment, operators, count=200, seed=1))


def main() -> None:
    card = Scorecard("paper")
    degree_beam()
    low_resolution(card)
    noise_free_hybrid()
    scan(card)
    last_example(card)
    card.finish()


if __name__ == "__main__":
    main()
