"""The example experiments, the demo, and the package as a wheel."""

import re
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.config import schema
from hybrid_likelihood.io.text import read_yaml
from hybrid_likelihood.plan.plan import make_plan
from hybrid_likelihood.validation.checks import assess

ROOT = Path(__file__).parents[1]


EXPERIMENTS = [
    pytest.param(path, id=path.stem, marks=[pytest.mark.long] * path.name.startswith(("catwise", "galaxies")))
    for path in sorted((ROOT / "example_yaml").glob("*_experiment.yaml"))
]


@pytest.mark.parametrize("path", EXPERIMENTS)
def test_every_example_experiment_loads_and_runs_at_a_small_size(path, request):
    settings = read_yaml(path)
    is_real = ("file" in settings["maps"][0] and "galaxies" not in path.name) or "ground" in path.name
    folder = request.getfixturevalue("data") if is_real else path.parent
    experiment = hl.Experiment.from_dict(settings, folder=folder)
    assert max(plan.solved.lmax for plan in make_plan(experiment.analysis).pairs.values()) >= settings["lmax"]
    assert set(experiment.forecast_options) == set(settings.get("forecast", {}))
    if "nside" in settings:  # those of real maps are run at full size beside the published spectra
        small = experiment.replace(signal_lmax=None, nside=8, lmax=12, qml=True, bins="auto", weights="auto", probes=0)
        report = hl.validate(small, count=600)
        expected, vectors = report.expected, report.band_powers.vectors
        assert report.failures == []
        too_small = assess(replace(expected, covariance=expected.covariance / 1.1**2), vectors)
        shifted = assess(expected, vectors + 0.15 * np.sqrt(expected.covariance.diagonal()))
        assert too_small[-1].passed is False
        assert any(row.passed is False for row in shifted if row.check == "bias")


def test_the_demo_runs_from_a_built_wheel_in_another_folder(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert "hybrid_likelihood/likelihood/HybridLikelihood.bibtex" in wheel.namelist()
        wheel.extractall(tmp_path / "site")
    script = "import hybrid_likelihood.cli as cli; print(cli.__file__); cli.main(['demo'])"
    environment = {"PYTHONPATH": str(tmp_path / "site"), "HOME": str(tmp_path), "OMP_NUM_THREADS": "1"}
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True)
    assert output.startswith(str(tmp_path / "site"))
    assert [abs(float(shift)) < 3.5 for shift in re.findall(r"\((\S+) sigma\)", output)] == [True, True]
    assert len(list((tmp_path / "hybrid_demo").glob("*.png"))) == 4


def test_the_site_builds_with_no_broken_link_and_documents_every_public_name(tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "-q", "-d", tmp_path], cwd=ROOT, check=True)
    headings = re.findall(r'<h3 id="hybrid_likelihood[\w.]*\.(\w+)"', (tmp_path / "api.html").read_text())
    assert {*headings, "__version__"} == set(hl.__all__)


def test_the_manual_names_every_setting_and_public_name():
    text = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md") if path.name != "api.md")
    sections = [
        value for value in vars(schema).values() if isinstance(value, type) and issubclass(value, schema.Section)
    ]
    names = {key for section in sections for key in section.model_fields} | set(hl.__all__)
    assert {name for name in names if not re.search(rf"\b{name}\b", text)} == {"__version__", "enabled"}
