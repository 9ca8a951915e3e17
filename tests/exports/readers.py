"""Cobaya's reader of CMBlikes data sets, as the tests of the exports use it."""

import numpy as np
from cobaya.likelihoods.base_classes import CMBlikes


class Exported(CMBlikes):
    """A likelihood that is nothing but a data set."""


def read_dataset(path):
    return Exported({"dataset_file": str(path)})


def cmblikes_chi2(dataset, theory):
    """The chi^2 that CMBlikes gives for some C_l. Past the theory's end they are made huge, which no window may see."""
    ell = np.arange(dataset.pcl_lmax + 1)
    padded = {kind: np.pad(cl, (0, len(ell) - len(cl)), constant_values=1e9) for kind, cl in theory.items()}
    dl = {kind: cl * ell * (ell + 1) / (2 * np.pi) for kind, cl in padded.items()}
    return -2 * dataset.log_likelihood(dl, A_planck=1.0)


def chi2_changes(dataset, likelihood, theories):
    """How chi^2 changes from each theory to the next: in our likelihood, and in CMBlikes."""
    our_changes = np.diff([-2 * likelihood(theory) for theory in theories])
    return our_changes, np.diff([cmblikes_chi2(dataset, theory) for theory in theories])
