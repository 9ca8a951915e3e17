"""Galaxy counts and shear: the CatWISE quasars, Poisson-sampled skies beside NaMaster, lognormal skies and a chain."""

import time

import cobaya
import healpy
import numpy as np
from cobaya.yaml import yaml_load_file

import hybrid_likelihood as hl
from hybrid_likelihood.config.fiducial.fiducial import camb_results
from hybrid_likelihood.io.text import read_yaml
from hybrid_likelihood.validation.checks import assess, ranges
from validation.estimator.real_sky import EXAMPLES, example
from validation.tools.cases import OUTPUT, data_folder, operators_for
from validation.tools.galaxy_skies import Lognormal, NaMaster, gaussian_fields
from validation.tools.scorecard import Scorecard, run_parts

SKIES = 2000
PUBLISHED = 0.0155, 238.0, 29.0  # Secrest et al. (2021)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def overdensity(counts: np.ndarray, selection: np.ndarray) -> tuple[np.ndarray, float]:
    """And the mean count."""
    mean = counts[selection > 0].sum() / selection.sum()
    return np.divide(counts, mean * selection, out=np.ones(len(counts)), where=selection > 0) - 1, mean


def catwise(card: Scorecard) -> None:
    made, start = example("catwise", data_folder()), time.process_time()
    estimate = (operators := hl.precompute(made)).estimate(counts := made.read_maps())
    card.note(f"{operators}, in {time.process_time() - start:.0f} s; notes: {estimate.metadata['notes']}")
    estimate.save(OUTPUT / "catwise.h5")
    card.note(f"The dipole is {(dipole := estimate.dipoles['counts'])}")
    offset = dipole.vector - PUBLISHED[0] * healpy.ang2vec(*PUBLISHED[1:], lonlat=True)
    card.check(
        "  its distance from the published one, in sigma",
        np.sqrt(offset @ np.linalg.solve(dipole.covariance, offset)),
        high=1,
    )

    edges, one = np.r_[2, np.arange(11, 130, 10)], made.analysis.survey[0]
    mask, lowest = one.masks[0].astype(float), healpy.pix2vec(64, np.arange(len(counts)))
    delta, mean = overdensity(counts, mask)
    peer = NaMaster([mask], [0], edges, np.array([mask**0, *lowest, one.templates[0, 0]])[:, None])
    theirs = peer([delta], [mask.mean() * 4 * np.pi / len(mask) / mean])[0]
    for label, keys in (("with folding", {}), ("with none, as NaMaster", {"signal_lmax": 191})):
        ours = hl.precompute(made.replace(bins=edges.tolist(), **keys)).estimate(counts)
        shifts = ((ours.cl["00"] - theirs) / ours.errors["00"])[edges[:-1] > 30]
        card.note(f"Ours less NaMaster's above l = 30, in sigma, {label}: {shifts.round(2).tolist()}")
        card.check("  rms", rms(shifts), high=0.3)


def survey() -> tuple[hl.Experiment, list[np.ndarray]]:
    """The example's tracers under the CatWISE mask; and their uneven expected counts and weights."""
    settings, mask = (
        read_yaml(EXAMPLES / "galaxies_experiment.yaml"),
        example("catwise", data_folder()).analysis.survey[0].masks[0],
    )
    x, y, z = healpy.pix2vec(64, np.arange(mask.size))
    depths = [
        150 * (0.75 + 0.25 * np.sin(3 * x + z)),
        60 * (0.7 + 0.3 * np.cos(4 * y)),
        6000 * (1 + 0.6 * np.sin(5 * z + x)),
    ]
    own = [{"selection": depth, "noise": {"mean_count": 1}} for depth in depths[:2]]
    own.append({"weight": depths[2], "noise": {"sigma_e": 0.26}})
    maps = [entry | more | {"file": None} for entry, more in zip(settings["maps"], own, strict=True)]
    return hl.Experiment.from_dict(settings | {"mask": mask, "maps": maps}, folder=EXAMPLES), [mask * d for d in depths]


def poisson(card: Scorecard) -> None:
    (made, depths), rng, start = survey(), np.random.default_rng(1), time.process_time()
    expected = (operators := operators_for("galaxies", made)).expected
    card.note(f"{operators}, in {time.process_time() - start:.0f} s; QML to l = {expected.metadata['qml_lmax']}")
    card.note(f"  {expected.metadata.get('sampling')}; notes: {expected.metadata['notes']}")
    kept, area = depths[0] > 0, 4 * np.pi / len(depths[0])
    choices = [[1.0 * kept] * 3, [depth / depth.max() for depth in depths]]
    lowest = np.array([np.ones(len(kept)), *healpy.pix2vec(64, np.arange(len(kept)))])[:, None]
    peers, ours, theirs = [NaMaster(weights, [0, 0, 2], expected.edges, lowest) for weights in choices], [], []
    for _ in range(SKIES):
        *deltas, shear = gaussian_fields(made, rng)
        counts = [rng.poisson(depth * (1 + delta).clip(0)) for depth, delta in zip(depths, deltas, strict=False)]
        shear += 0.26 * rng.standard_normal(shear.shape) / np.sqrt(depths[2].clip(1))
        ours.append(operators.estimate([*counts, shear], check=False).vector)
        fields, means = zip(*map(overdensity, counts, depths), strict=True)
        variances = [
            level / depth.clip(1) for level, depth in zip([*(1 / np.array(means)), 0.26**2], depths, strict=True)
        ]
        noises = [[area * np.mean(w**2 * v) for w, v in zip(weights, variances, strict=True)] for weights in choices]
        theirs.append([peer([*fields, shear], own) for peer, own in zip(peers, noises, strict=True)])
    names = [name for name in expected.cl if "b" not in name[-2:]]
    mixing = np.array([peer.mixing([*fields, shear]) for peer in peers])
    card.note(
        f"NaMaster's response to the first channel's lowest bands: {mixing[0, 0].diagonal()[:4].round(2).tolist()}"
    )
    np.savez(OUTPUT / "galaxies.npz", ours=ours, theirs=theirs, mixing=mixing)
    judge(card, expected, np.array(ours))
    for label, undone in (("unmixed", np.linalg.inv(mixing)), ("as it comes", np.eye(mixing.shape[-1]))):
        scatter = (undone @ np.array(theirs)[..., None])[..., 0].std(axis=0)
        compare(card, expected, np.array(ours), dict(zip(names, scatter.swapaxes(0, 1), strict=True)), label)


def judge(card: Scorecard, expected: hl.Estimate, ours: np.ndarray) -> None:
    rows, layout = assess(expected, ours), expected.layout
    card.require(
        f"All of {sum(row.passed is not None for row in rows)} checks of `validate`",
        all(row.passed is not False for row in rows),
    )
    for row in (row for row in rows if row.passed is False):
        card.note(f"  {row}")
    pulls = (ours - expected.vector) / np.sqrt(expected.covariance.diagonal())
    biases = np.abs(pulls.mean(axis=0))
    card.note(f"The biases of {len(layout)} bands reach {biases.max():.3f} sigma, with an rms of {rms(biases):.3f}")
    card.note(f"chi^2 / dof is {rows[-1].value:.4f} +- {rows[-1].error:.4f}")
    for name, own in layout.split(pulls.std(axis=0, ddof=1)).items():
        card.check(
            f"{name}: scatter over the claim ({own.min():.3f} to {own.max():.3f} by band)",
            rms(own),
            0.97,
            1.03,
        )


def compare(
    card: Scorecard, expected: hl.Estimate, ours: np.ndarray, theirs: dict[str, np.ndarray], label: str
) -> None:
    """NaMaster's coupling leaves out the removed modes, so its bands are like ours only once unmixed."""
    groups, scatter = ranges(expected.layout.bands), expected.layout.split(ours.std(axis=0))
    starts = [int(expected.edges[own[0]]) for own in groups]
    card.note(f"Our scatter over that of NaMaster's better weight, {label}, from l = {starts}:")
    for name, peers in theirs.items():
        ratios = np.round([max(rms((scatter[name] / one)[own]) for one in peers) for own in groups], 3)
        if label == "unmixed":
            card.check(f"  {name}: {ratios.tolist()}; at most", ratios.max(), high=1)
        else:
            card.note(f"  {name}: {ratios.tolist()}")


def lognormal(card: Scorecard, nside: int = 128, count: int = 1000) -> None:
    """One bin with a bias of 1.5 on a quarter of the sky. The variance of its pixels grows toward low z.

    As counts its mean is measured, and as a density it is known, as it is for the convergence and the shear.
    """
    mask, z = 1.0 * (healpy.pix2vec(nside, np.arange(12 * nside**2))[2] > 0.5), np.linspace(0, 1.5, 301)
    settings = {"nside": nside, "lmax": 257, "signal_lmax": 3 * nside - 1, "bins": 16, "mask": mask, "qml": False}
    mean, rng = 80, np.random.default_rng(2)
    for centre, width in ((0.9, 0.1), (0.4, 0.07), (0.15, 0.06), (0.06, 0.02)):
        entry = {"noise": {"mean_count": mean}, "bias": 1.5}
        entry["redshifts"] = np.c_[z, np.exp(-0.5 * ((z - centre) / width) ** 2) * (z > 0.02)]
        made = hl.Experiment.from_dict(settings | {"fiducial": {"camb": {}}, "maps": [entry | {"tracer": "counts"}]})
        known = made.replace(fiducial={"00": made.fiducial["00"]}, maps=[entry | {"tracer": "density"}])
        both = hl.precompute(made), hl.precompute(known)
        field = Lognormal(made.fiducial["00"] * made.analysis.survey[0].fields[0].transfer ** 2, nside)
        skies = (rng.poisson(mean * (1 + field(rng))) for _ in range(count))
        vectors = [
            [o.estimate(x, check=False).vector for o, x in zip(both, (n, n / mean - 1), strict=True)] for n in skies
        ]
        card.note(f"z = {centre}: the overdensity has an rms of {field.rms:.2f} in a pixel")
        for tracer, operators, own in zip(("counts", "density"), both, np.swapaxes(vectors, 0, 1), strict=True):
            beyond_gaussian(card, tracer, operators.expected, own)


def beyond_gaussian(card: Scorecard, tracer: str, expected: hl.Estimate, vectors: np.ndarray) -> None:
    """The scatter over the claim of a band, and of an amplitude that is fitted up to it."""
    mocks = vectors[::2]
    powers = hl.BandPowers(("00",), expected.edges, ("",) * len(mocks), mocks, {}, 0 * mocks[0], {}, expected.metadata)
    corrected = hl.correct(expected, skies=powers)
    for label, model, own in (("Gaussian", expected, vectors), ("corrected by the others", corrected, vectors[1::2])):
        bands, figures = own.std(axis=0, ddof=1) / model.errors["00"], []
        for last in (2, 4, 8, 16):
            weights = np.linalg.solve(model.covariance[:last, :last], expected.vector[:last])
            fit = np.std(own[:, :last] @ weights, ddof=1) / np.sqrt(weights @ expected.vector[:last])
            figures.append(f"l < {expected.edges[last]}: {rms(bands[last // 2 : last]):.2f}, {fit:.2f}")
        card.note(f"  {tracer}, {label}: {'; '.join(figures)}")


def chain(card: Scorecard) -> None:
    """The maps have other biases and another sigma_8 than the fiducial."""
    made = hl.Experiment.from_yaml(EXAMPLES / "galaxies_experiment.yaml")
    maps = [entry | own for entry, own in zip(made.settings["maps"], ({"bias": 1.55}, {"bias": 1.9}, {}), strict=True)]
    sigma8 = 0.95 * camb_results({"WantTransfer": True}, 400).get_sigma8_0()
    theory = made.replace(
        maps=maps, fiducial={"camb": {"logA": 3.0448 + 2 * np.log(0.95), "lens_potential_accuracy": 0}}
    ).fiducial
    operators, truth = operators_for("galaxies_example", made), {"sigma8": sigma8, "b_near": 1.55, "b_far": 1.9}
    operators.estimate(hl.simulate(made, seed=1, theory=theory)).save(path := OUTPUT / "galaxies.h5")
    info = yaml_load_file(str(EXAMPLES / "galaxies_chain.yaml")) | {"output": None}
    info["likelihood"]["hybrid_likelihood.HybridLikelihood"]["data_file"] = str(path)
    info["sampler"]["mcmc"]["seed"] = 1
    start, sampler = time.process_time(), cobaya.run(info, debug=30)[1]
    samples = sampler.samples(skip_samples=0.2, to_getdist=True)
    card.check(f"{time.process_time() - start:.0f} s of processor time; R - 1", sampler.Rminus1_last, high=0.05)
    for name, value in truth.items():
        mean, error = samples.mean(name), samples.std(name)
        card.check(f"{name} = {mean:.4f} +- {error:.4f}, for {value:.4f}; in sigma", (mean - value) / error, -3, 3)


if __name__ == "__main__":
    run_parts("galaxies", catwise, poisson, lognormal, chain)
