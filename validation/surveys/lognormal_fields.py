"""How far a lognormal density takes the errors from the Gaussian ones. A part of `galaxies`."""

import numpy as np

import hybrid_likelihood as hl
from validation.tools.cases import pixel_directions
from validation.tools.galaxy_simulations import Lognormal
from validation.tools.scorecard import Scorecard
from validation.tools.statistics import rms

MEAN_COUNT = 80
#: The centre and the width of each Gaussian bin in redshift. The variance of a pixel grows toward low redshift.
REDSHIFT_BINS = ((0.9, 0.1), (0.4, 0.07), (0.15, 0.06), (0.06, 0.02))


def describe_scatter(expected: hl.Estimate, covariance: np.ndarray, vectors: np.ndarray) -> str:
    """Describe the scatter over the claimed error, of a band and of an amplitude that is fitted up to that band."""
    band_ratios = vectors.std(axis=0, ddof=1) / np.sqrt(covariance.diagonal())
    descriptions = []
    for n_bands in (2, 4, 8, 16):
        signal = expected.vector[:n_bands]
        weights = np.linalg.solve(covariance[:n_bands, :n_bands], signal)
        amplitude_ratio = np.std(vectors[:, :n_bands] @ weights, ddof=1) / np.sqrt(weights @ signal)
        band_ratio = rms(band_ratios[n_bands // 2 : n_bands])
        descriptions.append(f"l < {expected.edges[n_bands]}: {band_ratio:.2f}, {amplitude_ratio:.2f}")
    return "; ".join(descriptions)


def note_scatter(card: Scorecard, tracer: str, expected: hl.Estimate, vectors: np.ndarray) -> None:
    """Judge the Gaussian covariance on all simulations. Then correct it with half, and judge it on the other half."""
    card.note(f"  {tracer}, Gaussian: {describe_scatter(expected, expected.covariance, vectors)}")

    training = vectors[::2]
    testing = vectors[1::2]
    mocks = hl.BandPowers(
        spectra=("00",),
        edges=expected.edges,
        names=("",) * len(training),
        vectors=training,
        components={},
        noise_bias=np.zeros_like(expected.vector),
        theory={},
        metadata=expected.metadata,
    )
    corrected = hl.correct(expected, skies=mocks)
    card.note(f"  {tracer}, corrected by the others: {describe_scatter(expected, corrected.covariance, testing)}")


def lognormal(card: Scorecard, nside: int = 128, count: int = 1000) -> None:
    """Simulate one bin at a time, with a bias of 1.5, on a quarter of the sky.

    As counts its mean is measured. As a density its mean is known, as it is for the convergence and the shear.
    """
    rng = np.random.default_rng(2)
    mask = (pixel_directions(nside)[2] > 0.5).astype(float)
    settings = {"nside": nside, "lmax": 257, "signal_lmax": 3 * nside - 1, "bins": 16, "mask": mask, "qml": False}
    z = np.linspace(0, 1.5, 301)
    for centre, width in REDSHIFT_BINS:
        dn_dz = np.where(z > 0.02, np.exp(-0.5 * ((z - centre) / width) ** 2), 0)
        entry = {"noise": {"mean_count": MEAN_COUNT}, "bias": 1.5, "redshifts": np.column_stack([z, dn_dz])}
        as_counts = hl.Experiment.from_dict(
            settings | {"fiducial": {"camb": {}}, "maps": [entry | {"tracer": "counts"}]}
        )
        cl = as_counts.fiducial["00"]
        as_density = as_counts.replace(fiducial={"00": cl}, maps=[entry | {"tracer": "density"}])
        count_operators = hl.precompute(as_counts)
        density_operators = hl.precompute(as_density)

        (observed,) = as_counts.analysis.survey
        field = Lognormal(cl * observed.fields[0].transfer ** 2, nside)
        count_vectors = []
        density_vectors = []
        for _ in range(count):
            counts = rng.poisson(MEAN_COUNT * (1 + field.draw(rng)))
            count_vectors.append(count_operators.estimate(counts, check=False).vector)
            density_vectors.append(density_operators.estimate(counts / MEAN_COUNT - 1, check=False).vector)

        card.note(f"z = {centre}: the overdensity has an rms of {field.rms:.2f} in a pixel")
        note_scatter(card, "counts", count_operators.expected, np.array(count_vectors))
        note_scatter(card, "density", density_operators.expected, np.array(density_vectors))
