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
from hybrid_likelihood.hybrid.outline import Outline
from hybrid_likelihood.io.text import read_yaml
from hybrid_likelihood.validation.checks import assess

ROOT = Path(__file__).parents[1]


def example_case(path):
    is_long = path.name.startswith(("catwise", "galaxies"))
    return pytest.param(path, id=path.stem, marks=[pytest.mark.long] if is_long else [])


def assert_errors_are_right(experiment):
    """Validate an experiment, and check that errors 10% too small or a bias of 0.15 sigma would have failed."""
    report = hl.validate(experiment, count=600)
    assert report.failures == []
    expected = report.expected
    vectors = report.band_powers.vectors
    checks_of_small_errors = assess(replace(expected, covariance=expected.covariance / 1.1**2), vectors)
    assert checks_of_small_errors[-1].passed is False
    checks_of_bias = assess(expected, vectors + 0.15 * np.sqrt(expected.covariance.diagonal()))
    assert any(row.passed is False for row in checks_of_bias if row.check == "bias")


@pytest.mark.long
@pytest.mark.parametrize("path", [example_case(path) for path in sorted(ROOT.glob("example_yaml/*_experiment.yaml"))])
def test_every_example_experiment_loads_and_runs_at_a_small_size(path, request):
    settings = read_yaml(path)
    has_real_maps = "file" in settings["maps"][0] and not path.name.startswith(("galaxies", "litebird"))
    needs_real_data = has_real_maps or "ground" in path.name
    folder = request.getfixturevalue("data") if needs_real_data else path.parent
    experiment = hl.Experiment.from_dict(settings, folder=folder)
    assert Outline.of(experiment.analysis).plan.lmax >= settings["lmax"]
    assert set(experiment.forecast_options) == set(settings.get("forecast", {}))
    if "nside" in settings:  # the examples of real maps are run at full size beside the published spectra
        small = {"signal_lmax": None, "nside": 8, "lmax": 12, "qml": True, "bins": "auto", "weights": "auto"}
        assert_errors_are_right(experiment.replace(**small, probes=0))


@pytest.fixture(scope="module")
def wheel_path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], cwd=ROOT, check=True)
    return next(folder.glob("*.whl"))


def test_the_wheel_holds_every_module_and_data_file(wheel_path):
    suffixes = (".py", ".yaml", ".txt", ".bibtex", ".typed")
    sources = [path for path in (ROOT / "hybrid_likelihood").rglob("*") if path.suffix in suffixes]
    with zipfile.ZipFile(wheel_path) as wheel:
        names = {name for name in wheel.namelist() if name.startswith("hybrid_likelihood/")}
    assert "hybrid_likelihood/likelihood/HybridLikelihood.bibtex" in names
    assert names == {path.relative_to(ROOT).as_posix() for path in sources}


@pytest.mark.long
def test_the_demo_runs_from_a_built_wheel_in_another_folder(wheel_path, tmp_path):
    with zipfile.ZipFile(wheel_path) as wheel:
        wheel.extractall(tmp_path / "site")
    script = "import hybrid_likelihood.cli as cli; print(cli.__file__); cli.main(['demo'])"
    environment = {"PYTHONPATH": str(tmp_path / "site"), "HOME": str(tmp_path), "OMP_NUM_THREADS": "1"}
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True)
    assert output.startswith(str(tmp_path / "site"))
    shifts_in_sigma = [float(shift) for shift in re.findall(r"\((\S+) sigma\)", output)]
    assert len(shifts_in_sigma) == 2
    assert np.abs(shifts_in_sigma).max() < 3.5
    assert len(list((tmp_path / "hybrid_demo").glob("*.png"))) == 4


def test_the_site_builds_with_no_broken_link_and_documents_every_public_name(tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "-d", tmp_path], cwd=ROOT, check=True)
    headings = re.findall(r'<h3 id="hybrid_likelihood[\w.]*\.(\w+)"', (tmp_path / "reference/api.html").read_text())
    assert {*headings, "__version__"} == set(hl.__all__)


def test_the_manual_names_every_setting_and_public_name():
    reference_pages = [path for path in (ROOT / "docs").rglob("*.md") if path.parent.name != "tutorials"]
    text = "".join(path.read_text() for path in reference_pages if path.name != "api.md")
    classes = [value for value in vars(schema).values() if isinstance(value, type)]
    sections = [section for section in classes if issubclass(section, schema.Section)]
    names = {key for section in sections for key in section.model_fields} | set(hl.__all__)
    assert {name for name in names if not re.search(rf"\b{name}\b", text)} == {"__version__", "enabled"}
