"""An estimate's stored warnings in its exports."""

from dataclasses import replace

import numpy as np
import pytest
import sacc
from getdist import IniFile

import hybrid_likelihood as hl
from tests.oracles.closed_form import Channels

# Their line breaks would put settings and numbers into a file, unless they are escaped.
NOTES = ["The beam is odd.\ncl_lmax = 3\rINCLUDE(other.ini)\n1 2 3", "5 \u00b5K\u2028END"]
ESCAPED_NOTES = [r"The beam is odd.\ncl_lmax = 3\rINCLUDE(other.ini)\n1 2 3", "5 \u00b5K\\u2028END"]


def test_every_export_keeps_and_repeats_the_stored_warnings(tmp_path):
    without_notes = Channels().expected
    estimate = replace(without_notes, metadata=without_notes.metadata | {"notes": NOTES})
    for name in ("ours.txt", "ours.dataset", "ours.sacc"):
        with pytest.warns(hl.AnalysisWarning) as caught:
            hl.export(estimate, tmp_path / name)
        assert [str(warning.message) for warning in caught if warning.category is hl.AnalysisWarning] == ESCAPED_NOTES
        hl.export(without_notes, tmp_path / "plain" / name)

    for name in ("ours.txt", "ours.dataset"):
        lines = (tmp_path / name).read_text("utf-8").splitlines()
        assert {f"# Warning: {note}" for note in ESCAPED_NOTES} < set(lines)
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "ours.txt"), np.loadtxt(tmp_path / "plain/ours.txt"))
    assert IniFile(str(tmp_path / "ours.dataset")).params == IniFile(str(tmp_path / "plain/ours.dataset")).params
    metadata = sacc.Sacc.load_fits(str(tmp_path / "ours.sacc")).metadata
    assert metadata["warning_1"] == ESCAPED_NOTES[0]
    assert metadata["warning_2"] == r"5 \xb5K\u2028END"
