"""A stored foreground model can neither load code nor open a file."""

from dataclasses import replace

import numpy as np
import pytest

import hybrid_likelihood as hl
from tests.oracles.closed_form import Channels

CHANNELS = Channels(masks=[(0, 1)] * 2, names=("100", "217"))
FREQUENCIES = {"100": 100, "217": 217}


def estimate_with(model):
    estimate = CHANNELS.expected
    return replace(estimate, metadata=estimate.metadata | {"foreground_model": model})


@pytest.mark.parametrize(
    "model",
    [
        {"x": {"class": "mine.py:Line"}},
        {"x": {"CLASS": "mine.py:Line"}},
        [{"x": {"Class": "mine.py:Line"}}],
    ],
)
def test_a_stored_class_is_not_loaded_however_it_is_spelled(tmp_path, monkeypatch, model):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text("open('loaded', 'w').close()\n")
    for use in (hl.SpectrumLikelihood, hl.cmb_only, hl.null_tests):
        with pytest.raises(hl.InputError, match="a data file may not load"):
            use(estimate_with(model), frequencies=FREQUENCIES)
    assert not (tmp_path / "loaded").exists()
    with pytest.raises(hl.InputError, match="cannot be loaded"):
        hl.SpectrumLikelihood(CHANNELS.expected, foreground_model=model)
    assert (tmp_path / "loaded").exists()


@pytest.mark.parametrize(
    "model",
    [
        {"x": {"table": "table.txt", "pair": "100 x 100"}},
        {"x": {"table": {"tt": [1] * 99}, "SED": "table.txt", "pivot_GHz": 100}},
        {"ksz": {"template": "table.txt", "pivot_ell": 10}},
    ],
)
def test_a_file_is_opened_only_if_the_user_names_it(tmp_path, monkeypatch, model):
    monkeypatch.chdir(tmp_path)
    np.savetxt("table.txt", np.column_stack([np.arange(2, 300), np.ones(298)]))
    hl.SpectrumLikelihood(CHANNELS.expected, foreground_model=model, frequencies=FREQUENCIES)
    settings_that_use_stored_model = [None, "ksz"] if "ksz" in model else [None]
    for setting in settings_that_use_stored_model:
        with pytest.raises(hl.InputError, match=r"has no spectrum|will not do"):
            hl.SpectrumLikelihood(estimate_with(model), foreground_model=setting, frequencies=FREQUENCIES)
