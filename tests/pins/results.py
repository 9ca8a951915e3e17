"""The results that are kept of each pinned experiment.

Where a change is meant to move them, write them again with `python -m tests.pins.results [CASE ...]`, and give the
reason and the size of the move in the commit.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import hybrid_likelihood as hl
from tests.pins.cases import CASES, settings_of

STORED = Path(__file__).with_name("results.npz")
FORMS_OF_ONE_PAIR = ("hamimeche_lewis", "gaussian", "rescaled", "offset_lognormal", "wmap")
FORMS_OF_CHANNELS = ("hamimeche_lewis", "gaussian")


def tilted(fiducial):
    """Return spectra that differ from the fiducial's in amplitude and in slope."""
    return {name: 1.1 * cl * (np.arange(len(cl)) / 10 + 0.1) ** 0.1 for name, cl in fiducial.items()}


def band_powers(name, estimate, theory):
    """Return an estimate's band powers, its prediction for a theory, and its errors."""
    predicted = np.concatenate(list(estimate.predict(theory).values()))
    return {
        f"{name}: measured": estimate.vector,
        f"{name}: predicted": predicted[np.isfinite(predicted)],
        f"{name}: errors": np.sqrt(estimate.covariance.diagonal()),
    }


def hybrid_results(estimate, theory):
    """Return the results that involve all pairs of channels."""
    results = band_powers("hybrid", estimate, theory)
    sigma = results["hybrid: errors"]
    correlation = estimate.covariance / np.outer(sigma, sigma)
    results["sums of correlations: absolute"] = correlation.sum(axis=1)
    forms = FORMS_OF_ONE_PAIR if len(estimate.channels) == 1 else FORMS_OF_CHANNELS
    results["ln L: absolute"] = np.array([hl.SpectrumLikelihood(estimate, form)(theory) for form in forms])
    return results


def component_results(operators, sky, estimate):
    """Return the results of the hybrid's components, for the auto-spectrum of the first channel."""
    channel = estimate.channels[0]
    pair = estimate.pair(channel, channel)
    theory = tilted(pair.fiducial)
    results = {}
    for name, component in pair.components.items():
        results |= band_powers(name, component, theory)
    for name, convolved in operators.convolved(sky, pair=f"{channel} x {channel}").items():
        results |= band_powers(f"convolved {name}", convolved, theory)
    results["shares: absolute"] = np.array(list(pair.shares.values()))

    expected = operators.expected.pair(channel, channel)
    totals = [expected.cl[kind] + offset for kind, offset in pair.offset.items()]
    results["signal plus offset: relative"] = np.concatenate(totals)
    if "qml" in pair.components:
        results["Fisher matrix: relative"] = operators.fisher_matrix.diagonal()
    return results


def results_of(settings):
    """Run an experiment, and return arrays by name. The word after a name's colon says how to compare the array."""
    experiment = hl.Experiment.from_dict(settings)
    operators = hl.precompute(experiment)
    sky = hl.simulate(experiment, seed=1)
    estimate = operators.estimate(sky, check=False)
    return hybrid_results(estimate, tilted(experiment.fiducial)) | component_results(operators, sky, estimate)


def stored_results(case):
    prefix = f"{case} | "
    with np.load(STORED) as stored:
        return {key.removeprefix(prefix): stored[key] for key in stored if key.startswith(prefix)}


def write(cases):
    """Compute and store the results of these cases. The other cases keep their stored results."""
    arrays = {}
    for case in CASES:
        results = results_of(settings_of(case)) if case in cases else stored_results(case)
        arrays |= {f"{case} | {name}": values for name, values in results.items()}
    np.savez_compressed(STORED, **arrays)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hl.AnalysisWarning)
    write(sys.argv[1:] or CASES)
