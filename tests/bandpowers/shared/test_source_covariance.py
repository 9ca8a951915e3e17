"""The factored covariance against the traces of explicit quadratic forms."""

from itertools import product

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hybrid_likelihood.bandpowers.shared.source_covariance import Loadings, SourceCovariance, term_pairs

NVALUES = 5  # in one map
NLETTERS = 2


@given(st.integers(1, 3), st.integers(1, 3), st.integers(0, 2**32))
def test_the_covariance_is_that_of_the_maps_quadratic_forms(nmaps, nterms, seed):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(nterms, NVALUES, NVALUES))
    term_covariances = roots @ roots.swapaxes(1, 2)
    filters = rng.normal(size=(NLETTERS, 3, NVALUES))
    forms = [first.T @ second for first, second in product(filters, repeat=2)]  # Q of each cell, with one band
    tensors = [
        [[np.trace(left @ term_covariances[h] @ right.T @ term_covariances[g]) for right in forms] for left in forms]
        for g, h in term_pairs(nterms)
    ]
    terms = np.r_[np.arange(nterms), rng.integers(nterms, size=2)]
    amplitudes = rng.normal(size=(nmaps, len(terms)))
    sources = SourceCovariance(
        amplitudes=np.broadcast_to(amplitudes, (1, NLETTERS, *amplitudes.shape)),
        terms=terms,
        is_noise=np.zeros(nterms, bool),
        unit_powers=np.ones((nterms, 1, NLETTERS)),
        tensors=np.array(tensors),
    )

    all_shares = rng.normal(size=(2, nmaps, nmaps))
    first_letters, second_letters = np.divmod(np.arange(len(forms)), NLETTERS)
    bands = np.zeros(len(forms), int)
    rows = Loadings.joined([sources.loadings(shares, first_letters, second_letters, bands) for shares in all_shares])

    between_maps = sum(np.kron(np.outer(a, a), term_covariances[g]) for a, g in zip(amplitudes.T, terms, strict=True))
    whole_forms = [np.kron(shares, form) for shares in all_shares for form in forms]
    products = [(form + form.T) / 2 @ between_maps for form in whole_forms]
    expected = np.array([[2 * np.trace(left @ right) for right in products] for left in products])
    tolerance = 1e-10 * np.abs(expected).max()
    np.testing.assert_allclose(sources.between(rows, rows), expected, atol=tolerance)
    np.testing.assert_allclose(sources.variances(rows), expected.diagonal(), atol=tolerance)
    np.testing.assert_allclose(sources.between(sources.in_order(rows), rows), expected, atol=tolerance)
