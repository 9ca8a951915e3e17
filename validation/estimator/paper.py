"""The figures of Efstathiou (2004), redrawn into docs/figures. HEALPix pixels stand in for its igloo ones."""

import healpy
import numpy as np

import hybrid_likelihood as hl
from benchmarks.inputs import paper_settings
from hybrid_likelihood.noise.scan import planck_like_hits, scan_rings
from hybrid_likelihood.plotting.estimate import draw_spectrum
from hybrid_likelihood.plotting.figures import multipole_axis, new_figure
from hybrid_likelihood.spectra.theory import dl_factor
from hybrid_likelihood.sphere.coupling.matrices import xi_matrix
from validation.estimator.calibration import summarise
from validation.tools.cases import NOISY, experiment, operators_for, redraw
from validation.tools.scorecard import Scorecard

SKIES = 1000


def write(figure, name: str) -> None:
    redraw(figure, f"paper_{name}", dpi=90)


def simulate_components(made, operators, count):
    """For each component, its deconvolved and its convolved spectra, (skies, l)."""
    skies = (hl.simulate(made, seed=2004, index=k) for k in range(count))
    rows = [(operators.estimate(sky, check=False), operators.convolved(sky)) for sky in skies]
    solved = {name: np.array([r[0].components[name].vector for r in rows]) for name in rows[0][1]}
    solved["hybrid"] = np.array([r[0].vector for r in rows])
    return solved, {name: np.array([r[1][name].vector for r in rows]) for name in rows[0][1]}, rows[0][1]


def sharp_mask_covariance(made) -> np.ndarray:
    """The paper's covariance of the convolved spectrum, 2 C_l C_l' Xi(l, l'), for a sharp mask and no noise."""
    survey, lmax = made.analysis.survey, made.lmax
    cl = made.analysis.fiducial.signal_level(survey[0], lmax)[:, 0]
    return (2 * np.outer(cl, cl) * xi_matrix(healpy.anafast(survey.masks[0], iter=0), lmax, lmax))[2:, 2:]


def compare_covariances(axes, ell, vectors, models: dict, title: str) -> None:
    """The diagonal, and the correlation of l with l + 2, from simulations and from each model."""
    sample = np.cov(vectors.T)
    for name, matrix in {"simulations": sample, **models}.items():
        sigma, style = np.sqrt(matrix.diagonal()), "." if name == "simulations" else "-"
        if name != "simulations":
            axes[0].plot(ell, np.sqrt(sample.diagonal()) / sigma, ".-", ms=3, lw=0.6, label=name)
        axes[1].plot(
            ell[:-2],
            matrix.diagonal(2) / sigma[2:] / sigma[:-2],
            style,
            ms=3,
            label=name,
            **({"color": "0.5"} if style == "." else {}),
        )
    axes[0].axhline(1, color="0.3", lw=0.7)
    axes[0].set(title=title, ylabel="scatter / model's error", ylim=(0.7, 1.3))
    axes[1].set(ylabel=r"correlation of $\ell$ and $\ell + 2$", xlabel=r"multipole $\ell$")
    for one in axes:
        multipole_axis(one, ell[-1])
        one.legend(frameon=False, fontsize="small")


def degree_beam() -> None:
    """Figures 1, 2, 12 and 13."""
    clean = experiment(10, "none", weights=["equal"], qml=False)
    operators = operators_for("paper_clean", clean)
    solved, convolved, claimed = simulate_components(clean, operators, SKIES)
    ell, figure = operators.expected.ell, new_figure(10, 3.6)
    for axes, values, model, title in zip(
        figure.subplots(1, 2),
        (convolved, solved),
        (claimed["equal"], operators.expected),
        ("convolved", "deconvolved"),
        strict=True,
    ):
        axes.plot(ell, dl_factor(ell) * values["equal"].mean(axis=0), ".", ms=3, label=f"mean of {SKIES} skies")
        axes.plot(ell, dl_factor(ell) * model.predict(clean.fiducial)["tt"], lw=1, label="expected")
        axes.set(title=title, xlabel=r"multipole $\ell$", ylabel=r"$D_\ell$ [$\mu$K$^2$]")
        axes.legend(frameon=False)
        multipole_axis(axes, 200)
    write(figure, "01_means")
    figure = new_figure(13, 6)
    panels = figure.subplots(2, 3).T
    compare_covariances(
        panels[0],
        ell,
        convolved["equal"],
        {"ours": claimed["equal"].covariance, "equation 15a": sharp_mask_covariance(clean)},
        "Figure 2: no noise",
    )
    noisy = experiment(10, NOISY, weights=["equal", {"inverse_variance": 0}], qml=False)
    _, convolved, claimed = simulate_components(noisy, operators_for("paper_noisy", noisy), SKIES)
    for axes, name, title in zip(
        panels[1:], convolved, ("Figure 12: noisy, equal weights", "Figure 13: noisy, inverse variance"), strict=True
    ):
        compare_covariances(axes, ell, convolved[name], {"ours": claimed[name].covariance}, title)
    write(figure, "02_covariances")


def low_resolution(card: Scorecard) -> None:
    """Figures 3 to 6. The fiducial's quadrupole is scaled to the paper's 1123 uK^2.

    At nside 16 the pixels would widen the cut to 10.8 degrees, and the scatter with it.
    """
    made = experiment(10, "none", nside=32, signal_lmax=60, lmax=30, fwhm_arcmin=420, weights=["equal"])
    made = made.replace(fiducial={"tt": made.fiducial["tt"] * 1123 / (dl_factor(2) * made.fiducial["tt"][2])})
    operators, count = hl.precompute(made), 5000
    solved, convolved, claimed = simulate_components(made, operators, count)
    ell, parts, figure = operators.expected.ell, operators.expected.components, new_figure(13, 6)
    panels = figure.subplots(2, 3).T
    compare_covariances(
        panels[0],
        ell,
        convolved["equal"],
        {"exact": claimed["equal"].covariance, "equation 15a": sharp_mask_covariance(made)},
        "Figure 3: convolved PCL",
    )
    compare_covariances(
        panels[1], ell, solved["equal"], {"exact": parts["equal"].covariance}, "Figure 4: deconvolved PCL"
    )
    compare_covariances(panels[2], ell, solved["qml"], {"exact": parts["qml"].covariance}, "Figure 5: QML")
    write(figure, "03_low_multipoles")
    transfer = made.analysis.survey[0].fields[0].transfer[2]
    truth = (
        dl_factor(2)
        * np.array([healpy.anafast(hl.simulate(made, seed=2004, index=k), lmax=2)[2] for k in range(count)])
        / transfer**2
    )
    figure = new_figure(8, 3.9)
    for axes, name, paper in zip(figure.subplots(1, 2), ("equal", "qml"), (262, 68), strict=True):
        values = dl_factor(2) * solved[name][:, 0]
        rms = np.std(values - truth)
        axes.plot(truth[:2000], values[:2000], ".", ms=2)
        axes.set(
            title=f"{'PCL' if name == 'equal' else 'QML'}: rms {rms:.0f} (paper: {paper})",
            xlabel=r"the sky's own $D_2$ [$\mu$K$^2$]",
            ylabel="estimate",
        )
        card.check(
            f"quadrupole, {name}: rms {rms:.0f} uK^2; over the paper's",
            rms / paper,
            *((0.9, 1.1) if name == "equal" else (0, 1)),
        )
    write(figure, "06_quadrupole")


def noise_free_hybrid() -> None:
    """Figures 8 to 10."""
    made = experiment(10, "none", weights=["equal"], qml={"lmax": 20})
    operators = operators_for("paper_hybrid", made)
    solved, expected = simulate_components(made, operators, SKIES)[0], operators.expected
    figure = new_figure(13, 6)
    panels = figure.subplots(2, 3).T
    draw_spectrum(*panels[0], expected.with_vector(solved["hybrid"][0]), "tt", made.fiducial, label="theory")
    panels[0, 0].set_title("Figure 8: one sky")
    compare_covariances(
        panels[1],
        expected.ell,
        solved["equal"],
        {"ours": expected.components["equal"].covariance},
        "Figure 9: PCL alone",
    )
    compare_covariances(panels[2], expected.ell, solved["hybrid"], {"ours": expected.covariance}, "Figure 10: hybrid")
    write(figure, "08_hybrid")


def scan(card: Scorecard) -> None:
    """Figure 11."""
    hits, figure = planck_like_hits(128), new_figure(7, 3.6)
    longitude, latitude = np.meshgrid(np.linspace(-np.pi, np.pi, 720), np.linspace(-np.pi / 2, np.pi / 2, 360))
    axes = figure.add_subplot(projection="mollweide", xticks=[], yticks=[])
    image = axes.pcolormesh(
        longitude, latitude, hits[healpy.ang2pix(128, np.pi / 2 - latitude, -longitude)], norm="log"
    )
    figure.colorbar(image, label="hits over their mean", shrink=0.8)
    write(figure, "11_hits")
    card.note(f"hits of the continuous scan: {hits.min():.3f} to {hits.max():.1f}")
    for samples in (2000, 3000, 4000):
        counts = np.bincount(healpy.vec2pix(128, *scan_rings(samples, samples).reshape(-1, 3).T), minlength=hits.size)
        card.note(f"counted from {samples} rings of {samples} samples: least {counts.min() / counts.mean():.3f}")


def last_example(card: Scorecard) -> None:
    """Figures 14 and 15."""
    made = hl.Experiment.from_dict(paper_settings())
    operators = operators_for("paper_last", made)
    estimate, figure = operators.estimate(hl.simulate(made, seed=2004)), new_figure(13, 5)
    panels = figure.subplots(2, 2, height_ratios=[2, 1]).T
    for name, part in estimate.components.items():
        panels[0, 0].plot(part.ell, part.errors["tt"] / estimate.errors["tt"][: len(part.ell)], label=name)
        panels[0, 1].plot(estimate.ell, estimate.shares[name])
    panels[0, 0].set(title="Figure 14: the weights", ylabel="error over the hybrid's")
    panels[0, 1].set(ylabel="share", xlabel=r"multipole $\ell$")
    panels[0, 0].legend(frameon=False)
    for axes in panels[0]:
        multipole_axis(axes, 1000)
    draw_spectrum(*panels[1], estimate, "tt", made.fiducial, label="theory")
    panels[1, 0].set(title="Figure 15: one sky", ylim=(-500, 7500))
    write(figure, "14_last_example")
    summarise(card, "nside 512", hl.validate(made, operators, count=200, seed=1))


if __name__ == "__main__":
    scorecard = Scorecard("paper")
    degree_beam()
    low_resolution(scorecard)
    noise_free_hybrid()
    scan(scorecard)
    last_example(scorecard)
    scorecard.finish()
