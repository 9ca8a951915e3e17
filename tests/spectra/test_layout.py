"""The order of band powers in a vector."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hybrid_likelihood.spectra.bands import Bands
from hybrid_likelihood.spectra.layout import Layout

BANDS = Bands(np.array([2, 3, 5, 9, 14, 20, 30]))
BOUNDS = st.integers(0, len(BANDS))
SPAN = st.tuples(BOUNDS, BOUNDS).map(lambda bounds: range(min(bounds), max(bounds)))
SPANS = st.fixed_dictionaries({"tt": SPAN, "te": SPAN, "ee": SPAN})


def row_labels(layout):
    """List each row as its spectrum's name and its band's first multipole."""
    return [(name, layout.bands.edges[band]) for name, span in layout.spans.items() for band in span]


@given(SPANS)
def test_splitting_puts_each_row_in_its_band_and_joining_undoes_it(spans):
    layout = Layout(BANDS, spans)
    vector = np.arange(len(layout), dtype=float)
    spectra = layout.split(vector)
    for name, span in spans.items():
        assert np.flatnonzero(np.isfinite(spectra[name])).tolist() == list(span)
    np.testing.assert_array_equal(layout.join(spectra), vector)


@given(SPANS, SPAN, SPAN)
def test_a_narrowed_layout_is_located_at_the_rows_with_the_same_labels(spans, ee_span, tt_span):
    layout = Layout(BANDS, spans)
    part = layout.narrowed({"ee": ee_span, "tt": tt_span})
    assert set(part.spans["ee"]) == set(ee_span) & set(spans["ee"])
    labels = row_labels(layout)
    assert [labels[row] for row in layout.locate(part)] == row_labels(part)


def test_joined_layouts_keep_their_multipoles():
    low = Layout(BANDS.select(range(4)), {"tt": range(1, 4)})
    high = Layout(BANDS.select(range(2, 6)), {"tt": range(2), "te": range(0)})
    layout = Layout.joined([(low, ["a"]), (high, ["b", "c"])])
    assert row_labels(layout) == [("a", 3), ("a", 5), ("a", 9), ("b", 5), ("b", 9)]
    assert layout.held == ["a", "b"]
